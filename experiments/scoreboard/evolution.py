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
)
