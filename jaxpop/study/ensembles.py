"""The sections [grid], [sample], [table] and [derive]. Together they give every combination."""

import functools
import operator
from collections.abc import Callable

from jaxpop.ensembles import Ensemble, grid, sample, table
from jaxpop.ensembles.distributions import Distribution
from jaxpop.ensembles.sampled import METHODS, member_count
from jaxpop.errors import InputError, whole_number
from jaxpop.formats.equations.quantities import formula_of
from jaxpop.study import values
from jaxpop.study.document import Section
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model

# Each one's settings, and how SciPy's `stats` makes it from them.
_DISTRIBUTIONS: dict[str, tuple[tuple[str, ...], Callable[..., Distribution]]] = {
    "normal": (("mean", "sd"), lambda stats, mean, sd: stats.norm(mean, sd)),
    "lognormal": (("median", "sigma"), lambda stats, median, sigma: stats.lognorm(sigma, scale=median)),
    "loguniform": (("from", "to"), lambda stats, low, high: stats.loguniform(low, high)),
    "gamma": (("shape", "scale"), lambda stats, shape, scale: stats.gamma(shape, scale=scale)),
    "beta": (("a", "b"), lambda stats, a, b: stats.beta(a, b)),
}


def build_ensemble(top: Section, model: Model) -> Ensemble | None:
    """The sections' dimensions come in the order in which they were written."""
    parts = []
    for key in top.data:
        if key in _BUILDERS:
            section = top.section(key)
            with section.at():
                parts.append(_BUILDERS[key](section, model))
                parts[-1].check(model)
    if not parts and "derive" not in top:
        return None
    section = top.section("derive").rename(values.names_of(model))
    with section.at():
        derived = {k: formula_of(model, text, f"The expression for {k!r}") for k, text in section.data.items()}
        ensemble = functools.reduce(operator.mul, parts, Ensemble())
        ensemble = ensemble.derive({name: formula.for_members for name, formula in derived.items()})
        ensemble.check(model)
    return ensemble


def _grid(section: Section, model: Model) -> Ensemble:
    if not section.rename(values.names_of(model)).data:
        raise InputError("[grid] is empty. Add a line such as x = { from = 0, to = 1, n = 100 }.")
    return grid({name: values.spaced(section, name) for name in section.data})


def _sample(section: Section, model: Model) -> Ensemble:
    # Settings are single values and ranges never are, so a model may have an entry called N or method.
    ranged = {key: value for key, value in section.data.items() if isinstance(value, dict | list)}
    ranges = Section(section.document, section.path, dict(ranged)).rename(values.names_of(model))
    settings = Section(section.document, section.path, {k: v for k, v in section.data.items() if k not in ranged})
    settings.only(("n", "members", "seed", "method"), "A name to sample needs a range: { from = 0, to = 1 }.")
    if "members" not in settings:
        settings.require("n", "n = 1000")
    return sample(
        member_count(values.number(settings, "members" if "members" in settings else "n")),
        {name: _distribution(ranges, name) for name in ranges.data},
        seed=whole_number("seed", values.number(settings, "seed"), 0) if "seed" in settings else 0,
        method=settings.choice("method", METHODS, "sampling method", "random"),
    )


def _distribution(section: Section, name: str) -> Distribution:
    if isinstance(section.data[name], list) or "distribution" not in section.section(name).rename(["distribution"]):
        return values.ends(section, name)
    from scipy import stats

    inner = section.section(name)
    kind = inner.choice("distribution", _DISTRIBUTIONS, "distribution")
    keys, make = _DISTRIBUTIONS[kind]
    inner.only(("distribution", *keys))
    for key in keys:
        inner.require(key, f'{name} = {{ distribution = "{kind}", {" = ..., ".join(keys)} = ... }}')
    settings = [as_numbers(key, values.number(inner, key)) for key in keys]
    if any((value <= 0).any() for key, value in zip(keys, settings) if key != "mean"):
        raise inner.error(f"{' and '.join(key for key in keys if key != 'mean')} of {name!r} must be above 0.")
    return make(stats, *settings)


def table_of_members(section: Section, model: Model) -> Ensemble:
    columns = values.table(section, values.names_of(model))
    for name in columns.keys() - columns.passed_over.keys():
        try:
            model.locate(name)
        except InputError as error:
            hint = 'Rename the column, or choose those to read, as in columns = { N = "hares" }.'
            raise section.error(f"a column of the table is not in the model. {error} {hint}", "file") from None
    return table(columns)


_BUILDERS = {"grid": _grid, "sample": _sample, "table": table_of_members}
