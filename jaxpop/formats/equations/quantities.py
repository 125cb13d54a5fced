"""What an analysis is asked to measure: a function, a name or an expression."""

import math

import jax.numpy as jnp
from numpy.typing import DTypeLike

from jaxpop.compiler.layout import parse_name
from jaxpop.compiler.program import Program
from jaxpop.errors import InputError
from jaxpop.formats.equations.formula import Formula
from jaxpop.formats.equations.vocabulary import Vocabulary
from jaxpop.hints import Quantity
from jaxpop.systems.delays import DelayFound
from jaxpop.systems.model import Model


def formula_of(model: Model, text: object, title: str, timed: bool = False) -> Formula:
    """An expression of the model's state and parameters, of its helpers if it was typed, and if `timed` of `t`."""
    entries = (*model.state, *model.params)
    vocabulary = model.helpers if isinstance(model.helpers, Vocabulary) else Vocabulary(dict.fromkeys(("t", *entries)))
    return Formula(text, title, vocabulary, (*entries, *["t"] * timed))


def names_state(model: Model, of: Quantity) -> bool:
    """Whether it is a state entry, or an element of one."""
    return isinstance(of, str) and parse_name(of)[0] in model.state


def traced_quantity(model: Model, of: Quantity, dtype: DTypeLike, title: str, timed: bool | None = None) -> Program:
    """By default an expression may use `t` if the steps follow the time."""
    if not callable(of) and not isinstance(of, str):
        raise InputError(f"{title} must be a function of (s, p), a name or an expression, not {of!r:.60}.")
    timed = model.steps_follow_time if timed is None else timed
    formula = formula_of(model, of, title, timed) if isinstance(of, str) and not names_state(model, of) else of
    try:
        if not isinstance(formula, Formula):
            return model.quantity(of, dtype, title)
        if "t" not in formula.reads or "t" in (*model.state, *model.params):
            return model.quantity(formula, dtype, title)
        formula = formula_of(model, formula.__name__, title, timed)
        return model.trace(lambda s, p, t: [jnp.asarray(formula(s, p, t))], dtype, title)
    except DelayFound:
        raise InputError(
            f"{title} reads a delay, and only the rule has the past. Measure what is delayed, that much earlier."
        ) from None


def scalar_quantity(
    model: Model, of: Quantity, dtype: DTypeLike, title: str = "of=", timed: bool | None = None
) -> Program:
    quantity = traced_quantity(model, of, dtype, title, timed)
    shape = quantity.structure.shapes[0]
    if math.prod(shape) != 1:
        raise InputError(f"{title} must give one number, but gives shape {shape}. Sum it, or pick one element.")
    return quantity
