"""Check what `compare` is asked to compare."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.doubts import warn
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError
from jaxpop.formats.equations.quantities import traced_quantity
from jaxpop.hints import Quantity
from jaxpop.integration.observers import Observer, Several
from jaxpop.integration.observers.moments import Average
from jaxpop.orbits.preparation import admitted
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model

Variants = Mapping[str, ArrayLike | Mapping[str, ArrayLike] | Model]
Payoffs = Quantity | Sequence[str] | Mapping[str, Quantity]

_FORMS = 'Write variants={"strategy": [1, 2, 3]}, or name each one: {"basic": {}, "bold": {"a": 2}, "other": model}.'


def checked_variants(model: Model, ensemble: Ensemble, variants: Variants) -> dict[str, Model]:
    """Each variant's model by name."""
    if not isinstance(variants, Mapping):
        raise InputError(f"variants must be a dict, not {variants!r:.60}. {_FORMS}")
    pairs: list[tuple[str, object]] = [(str(name), variant) for name, variant in variants.items()]
    if len(pairs) == 1 and not isinstance(pairs[0][1], Mapping | Model):
        key = pairs[0][0]
        values = np.atleast_1d(as_numbers(*pairs[0]))
        pairs = [(f"{key}={value:.12g}" if value.ndim == 0 else f"{key}={value}", {key: value}) for value in values]
    if len(pairs) < 2 or len(dict(pairs)) < len(pairs):
        raise InputError(f"compare needs at least two variants, each with its own name. {_FORMS}")
    models = {}
    for name, variant in pairs:
        if not isinstance(variant, Mapping | Model):
            raise InputError(f"The variant {name!r} is {variant!r:.40}, which is neither changes nor a model. {_FORMS}")
        if isinstance(variant, Mapping):
            _refuse_overlap(model, ensemble, name, variant)
            variant = model.replace(variant)
        admitted("compare", variant, ensemble)
        models[name] = variant
    _doubt_overridden({"the model": model} | {f"the variant {name!r}": each for name, each in models.items()}, ensemble)
    return models


def _doubt_overridden(models: Mapping[str, Model], ensemble: Ensemble) -> None:
    """Warn where two have the same equations, and differ in a value that the ensemble sets for both."""
    firsts: dict[str, tuple[str, Model]] = {}
    for title, model in models.items():
        other_title, other = firsts.setdefault(model.program(np.float64).fingerprint(), (title, model))
        lost = [key for key in ensemble.names if not np.array_equal(_value_of(model, key), _value_of(other, key))]
        if lost:
            warn(
                f"{title[0].upper()}{title[1:]} has another {', '.join(lost)} than {other_title}, but the ensemble "
                "overrides that, so the comparison does not show it. Set it in one of them, or multiply it by a "
                "parameter that the variants set."
            )


def _value_of(model: Model, key: str) -> np.ndarray:
    name, index = model.locate(key)
    return {**model.state, **model.params}[name][index]


def _refuse_overlap(model: Model, ensemble: Ensemble, name: str, changes: Mapping[str, ArrayLike]) -> None:
    for entry, index in map(model.locate, changes):
        for swept, swept_index in map(model.locate, ensemble.names):
            if entry == swept and all(a == b for a, b in zip(index, swept_index)):
                raise InputError(
                    f"The variant {name!r} sets {entry!r}, but so does the ensemble, which would override it. "
                    "Set it in one of them."
                )


def checked_payoffs(payoff: Payoffs) -> dict[str, Quantity]:
    """Each payoff by name."""
    named: Mapping[str, Quantity] = {}
    if isinstance(payoff, Mapping):
        named = payoff
    elif isinstance(payoff, str):
        named = {payoff: payoff}
    elif callable(payoff):
        named = {"payoff": payoff}
    elif isinstance(payoff, Sequence) and all(isinstance(name, str) for name in payoff):
        named = {name: name for name in payoff}
    if not named or not all(isinstance(quantity, str) or callable(quantity) for quantity in named.values()):
        raise InputError("payoff must be a state entry's name, a function such as lambda s, p: s.N, or a dict of them.")
    return {str(name): quantity for name, quantity in named.items()}


def averages(model: Model, payoffs: Mapping[str, Quantity], dtype: np.dtype) -> Several:
    """The observer of these payoffs. Its keys are their positions as text, so that new names compile nothing."""
    parts: dict[str, Observer] = {}
    for position, (name, quantity) in enumerate(payoffs.items()):
        program = traced_quantity(model, quantity, dtype, f"The payoff {name!r}")
        if program.structure.shapes[0] != ():
            raise InputError(
                f"The payoff {name!r} has shape {program.structure.shapes[0]}, but must be one number. Sum it, or "
                "name one element."
            )
        parts[str(position)] = Average(program)
    return Several(parts)
