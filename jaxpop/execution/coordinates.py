"""Between states and the time loop's coordinates, in which the logged variables are logarithms.

Each function takes NumPy arrays with members on the first axis, or one member's arrays inside a kernel.
"""

import numpy as np

from jaxpop.compiler.layout import Vectors, namespace_of
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Constants, Form
from jaxpop.integration.logarithms import log_of_none
from jaxpop.integration.system import System


def to_coordinates(system: System, state: np.ndarray) -> np.ndarray:
    return on_logged(system.form, "log", state)


def to_state(system: System, coordinates: Vectors) -> Vectors:
    return on_logged(system.form, "exp", coordinates)


def on_logged(form: Form, function: str, values: Vectors) -> Vectors:
    """The values, with the function of this name applied to those of the logged variables."""
    if not any(form.logged):
        return values
    xp = namespace_of(values)
    with np.errstate(all="ignore"):
        changed = getattr(xp, function)(values)
        return changed if all(form.logged) else xp.where(form.layout.per_variable(form.logged), changed, values)


def with_absent(form: Form, coordinates: Vectors, swept: PyTree, keys: PyTree) -> tuple[Constants, PyTree]:
    """As the time loop takes them: a population that is absent is marked in the constants, and is 0 in the leaves."""
    xp = namespace_of(coordinates)
    with np.errstate(over="ignore"):
        leaves = form.layout.unflatten(xp.asarray(coordinates, form.dtype))
    absent = tuple(leaf == -np.inf if logged else None for leaf, logged in zip(leaves, form.logged))
    y = tuple(leaf if gone is None else xp.where(gone, 0, leaf) for leaf, gone in zip(leaves, absent))
    own: PyTree = ({name: xp.asarray(value, form.dtype) for name, value in (swept or {}).items()}, absent, keys)
    return Constants(*own), y


def coordinates_of(form: Form, y: PyTree, absent: PyTree) -> PyTree:
    """The inverse of `with_absent`. The leaves may have an axis of times, just before their own axes."""
    xp = namespace_of(*y)
    leaves = list(y)
    for place, vanishes in enumerate(form.vanishing):
        if vanishes and form.logged[place]:
            leaves[place] = xp.where(leaves[place] <= log_of_none(form.dtype), -np.inf, leaves[place])
    for place, gone in enumerate(absent):
        if gone is not None and (xp is not np or gone.any()):
            leaf = leaves[place]
            gone = gone if gone.ndim == leaf.ndim else xp.expand_dims(gone, -1 - len(form.layout.leaf_shapes[place]))
            with np.errstate(divide="ignore", invalid="ignore"):
                leaves[place] = xp.where(gone, xp.log(leaf), leaf)
    return form.layout.flatten(leaves)
