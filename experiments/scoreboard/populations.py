"""One species, with its stages, its patches or its environment."""

import numpy as np

from experiments.scoreboard.case import Case

_RING = np.roll(np.eye(20), 1, axis=0) + np.roll(np.eye(20), -1, axis=0) - 2 * np.eye(20)

CASES = (
    Case(
        "allee",
        'Courchamp, Clutton-Brock and Grenfell, "Inverse density dependence and the Allee effect"',
        {"N": "r*N*(1 - N/K)*(N/A - 1)"},
        {"r": 0.3, "K": 500, "A": 380},
        {"N": (1, 500)},
        "point point",
        horizon=500,
    ),
    Case(
        "allee_ring",
        'Keitt, Lewis and Holt, "Allee effects, invasion pinning, and species\' borders"',
        {"N": "N*(1 - N)*(N - a) + D*(L @ N)"},
        {"a": 0.4, "D": 0.15, "L": _RING},
        {"N": (np.zeros(20), 0.75)},
        "point point",
        horizon=1500,
    ),
    Case(
        "allee_pinned",
        'Keitt, Lewis and Holt, "Allee effects, invasion pinning, and species\' borders"',
        {"N": "N*(1 - N)*(N - a) + D*(L @ N)"},
        {"a": 0.45, "D": 0.02, "L": _RING},
        {"N": (np.zeros(20), 0.9)},
        None,
        horizon=2000,
    ),
    Case(
        "budworm",
        'Ludwig, Jones and Holling, "Qualitative analysis of insect outbreak systems"',
        {"N": "r*N*(1 - N/q) - N**2/(1 + N**2)"},
        {"r": 0.5, "q": 10},
        {"N": (0.01, 10)},
        "point point",
        horizon=300,
    ),
    Case(
        "shallow_lake",
        'Carpenter, Ludwig and Brock, "Management of eutrophication for lakes subject to potentially irreversible '
        'change"',
        {"P": "load - s*P + r*P**8/(m**8 + P**8)"},
        {"load": 0.3, "s": 0.7, "r": 1, "m": 1},
        {"P": (0, 3)},
        "point point",
        horizon=200,
    ),
    Case(
        "flour_beetle",
        'Costantino, Desharnais, Cushing and Dennis, "Chaotic dynamics in an insect population"',
        {"L": "b*A*exp(-cel*L - cea*A)", "P": "(1 - ml)*L", "A": "P*exp(-cpa*A) + (1 - ma)*A"},
        {"b": 6.598, "cel": 0.01209, "cea": 0.01155, "cpa": 0.35, "ml": 0.2055, "ma": 0.96},
        {"L": (1, 300), "P": (1, 100), "A": (1, 150)},
        "chaos",
        horizon=20_000,
        kind="map",
    ),
    Case(
        "mate_limited_ricker",
        'Schreiber, "Allee effects, extinctions, and chaotic transients in simple population models"',
        {"N": "N*exp(r*(1 - N))*s*N/(1 + s*N)"},
        {"r": 4.5, "s": 2},
        {"N": (0.01, 3)},
        "point",
        horizon=20_000,
        kind="map",
    ),
    Case(
        "two_sexes",
        'Caswell and Weeks, "Two-sex models: chaos, extinction, and other dynamic consequences of sex"',
        {"M": "births*rho + sm*M", "F": "births*(1 - rho) + sf*F"},
        {"k": 0.9, "rho": 0.5, "sm": 0.3, "sf": 0.5},
        {"M": (1, 100), "F": (1, 100)},
        "point",
        horizon=300,
        kind="map",
        helpers={"births": "2*k*M*F/(M + F)"},
    ),
)
