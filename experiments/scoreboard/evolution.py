"""Games, genes and replicators."""

import numpy as np

from experiments.scoreboard.case import Case

_REPLICATOR = {"x": "x*(A @ x - sum(x*(A @ x)))"}

CASES = (
    Case(
        "rock_paper_scissors",
        'Hofbauer and Sigmund, "Evolutionary games and population dynamics"',
        _REPLICATOR,
        {"A": np.array([[0, -1.5, 1], [1, 0, -1], [-1.2, 0.8, 0]]) + 2},
        {"x": (np.full(3, 0.01), 1)},
        "heteroclinic",
        horizon=500,
        simplex=True,
    ),
    Case(
        "tragedy_of_the_commons",
        'Weitz, Eksin, Paarporn, Brown and Ratcliff, "An oscillating tragedy of the commons in replicator dynamics '
        'with game-environment feedback"',
        {"x": "x*(1 - x)*((1 - n)*(3*x + (1 - x)) - n*(2*x + (1 - x)))", "n": "eps*n*(1 - n)*(-1 + 3*x)"},
        {"eps": 0.5},
        {"x": (0.02, 0.98), "n": (0.02, 0.98)},
        "heteroclinic",
        horizon=60,
    ),
    Case(
        "hypercycle",
        'Eigen and Schuster, "The hypercycle: a principle of natural self-organization"',
        _REPLICATOR,
        {"A": np.roll(np.eye(5), 1, axis=0)},
        {"x": (np.full(5, 0.05), 1)},
        "cycle",
        horizon=3000,
        simplex=True,
    ),
    Case(
        "battle_of_the_sexes",
        'Maynard Smith and Hofbauer, "The battle of the sexes: a genetic model with limit cycle behavior", as a game',
        {"x": "x*(1 + (1 - y))/(1 + x*(1 - y) + (1 - x)*y)", "y": "y*(1 + x)/(1 + y*x + (1 - y)*(1 - x))"},
        {},
        {"x": (0.05, 0.95), "y": (0.05, 0.95)},
        "heteroclinic",
        horizon=200,
        kind="map",
    ),
    Case(
        "grammars",
        'Nowak, Komarova and Niyogi, "Evolution of universal grammar"',
        {"x": "Q @ (x*f) - x*sum(x*f)"},
        {"Q": 0.002 + 0.98 * np.eye(10), "F": 0.5 + 0.5 * np.eye(10)},
        {"x": (np.full(10, 0.001), 1)},
        "point " * 10,
        horizon=2500,
        helpers={"f": "F @ x"},
        simplex=True,
    ),
    Case(
        "rapid_evolution",
        'Jones and Ellner, "Effects of rapid prey evolution on predator-prey cycles"',
        {"x": "x*(m*s/(k + s) - p*g*y/(0.21 + Q) - 1)", "y": "y*(g*Q/(0.21 + Q) - 1)"},
        {"m": 3.3, "g": 2.55, "k": [0.08, 0.054], "p": [0.1, 1]},
        {"x": (np.full(2, 0.01), 0.3), "y": (0.01, 0.3)},
        None,
        horizon=4000,
        helpers={"s": "1 - sum(x) - y", "Q": "sum(p*x)"},
    ),
)
