"""Where initial conditions end up, by NumPy and SciPy alone."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from experiments.scoreboard.case import Case

_LOOKS = 20_000  # in the later half of a run
_TOLERANCE = 1e-9
_SENSITIVE_TOLERANCE = 1e-5  # where no tolerance would follow the same trajectory
_FLOOR = -330  # of a logarithm, so that the product of two rare populations is still a normal number
_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "pi", "where", "abs")},
    "min": lambda *values: functools.reduce(np.minimum, values),
    "max": lambda *values: functools.reduce(np.maximum, values),
    "sum": lambda values: values.sum(axis=0),
}


class Ranges(NamedTuple):
    """Of each variable in the long run. All are (initial conditions, variables)."""

    low: np.ndarray
    high: np.ndarray
    last: np.ndarray


class _Rule:
    """The equations, on states of shape (variables, initial conditions)."""

    def __init__(self, case: Case) -> None:
        self.helpers = {name: compile(text, name, "eval") for name, text in case.helpers.items()}
        self.equations = [compile(text, name, "eval") for name, text in case.equations.items()]
        self.params = {name: np.c_[value] if np.ndim(value) == 1 else value for name, value in case.params.items()}
        sizes = {name: values[0].size for name, values in case.starts().items()}
        self.rows = {name: slice(end - sizes[name], end) for name, end in zip(sizes, np.cumsum(list(sizes.values())))}

    def __call__(self, t: float, state: np.ndarray) -> np.ndarray:
        names = {**_FUNCTIONS, **self.params, "t": t, **{name: state[rows] for name, rows in self.rows.items()}}
        for name, helper in self.helpers.items():
            names[name] = eval(helper, names)
        return np.vstack([eval(equation, names) for equation in self.equations])


@np.errstate(all="ignore")
def long_run(case: Case, starts: np.ndarray) -> Ranges:
    """`starts` is (initial conditions, variables)."""
    path = (_iterated if case.kind == "map" else _integrated)(case, _Rule(case), starts.T)
    return Ranges(np.nanmin(path, axis=0).T, np.nanmax(path, axis=0).T, path[-1].T)


def _iterated(case: Case, rule: _Rule, state: np.ndarray) -> np.ndarray:
    path = []
    for t in range(2 * int(case.horizon)):
        moved = rule(t, state)
        state = np.where(np.isnan(moved) & (state == 0), 0, moved)  # what has died out stays so, even at 0/0
        path.append(state)
    return np.array(path[int(case.horizon) :])


def _integrated(case: Case, rule: _Rule, state: np.ndarray) -> np.ndarray:
    """All the initial conditions as one system, with the populations in logarithms."""
    logged = np.c_[case.positive & (state > 0).all(axis=1)]

    def field(t: float, y: np.ndarray) -> np.ndarray:
        y = y.reshape(state.shape, order="F")
        lift = np.maximum(_FLOOR / 3 - np.where(logged, y, -np.inf).max(axis=0), 0)  # which keeps the ratios
        x = np.where(logged, np.exp(np.maximum(y + lift, _FLOOR)), y)
        return (rule(t, x) / np.where(logged, x, 1)).ravel("F")

    start = np.where(logged, np.log(state), state)
    least = np.where(logged, 1, 1e-3 * np.abs(state).max(axis=1, keepdims=True) + 1e-9) * np.ones_like(state)
    times = case.horizon * (1 + np.sort(np.random.default_rng(0).random(_LOOKS)))
    tolerance = _SENSITIVE_TOLERANCE if case.sensitive else _TOLERANCE
    run = solve_ivp(
        field,
        (0, times[-1]),
        start.ravel("F"),
        "LSODA",
        times,
        rtol=tolerance,
        atol=tolerance * least.ravel("F"),
        max_step=(case.forcing_period or np.inf) / 8,
        lband=len(state) - 1,
        uband=len(state) - 1,
    )
    path = run.y.T.reshape(_LOOKS, *state.shape[::-1]).mT
    return np.where(logged, np.exp(path), path)
