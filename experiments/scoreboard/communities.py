"""Predators, parasitoids and competitors."""

import numpy as np

from experiments.scoreboard.case import Case

_MAY_LEONARD = 'May and Leonard, "Nonlinear aspects of competition between three species"'
_CYCLIC = {"x": "1 - x - a*y - b*z", "y": "1 - y - a*z - b*x", "z": "1 - z - a*x - b*y"}
_NESTED = np.tri(15)[::-1]  # who visits whom
_THREE = dict.fromkeys("xyz", (0.01, 1))


def random_competition(species: int, mean: float, spread: float) -> np.ndarray:
    """Symmetric, with 1 on the diagonal."""
    upper = np.triu(np.random.default_rng(7).normal(mean, spread, (species, species)).clip(0), 1)
    return upper + upper.T + np.eye(species)


def _plankton() -> Case:
    half_saturation = [[0.2, 0.05, 1, 0.05, 1.2], [0.25, 0.1, 0.05, 1, 0.4], [0.15, 0.95, 0.35, 0.1, 0.05]]
    content = [[0.2, 0.1, 0.1, 0.1, 0.1], [0.1, 0.2, 0.1, 0.1, 0.2], [0.1, 0.1, 0.2, 0.2, 0.1]]
    return Case(
        "plankton",
        'Huisman and Weissing, "Fundamental unpredictability in multispecies competition"',
        {"N": "N*(mu - D)", **{f"R{j}": f"D*(10 - R{j}) - sum(c{j}*mu*N)" for j in range(3)}},
        {"D": 0.25, **{f"K{j}": half_saturation[j] for j in range(3)}, **{f"c{j}": content[j] for j in range(3)}},
        {"N": (np.full(5, 0.05), 2), "R0": 10, "R1": 10, "R2": 10},
        "cycle cycle",
        horizon=2500,
        helpers={"mu": "min(R0/(K0 + R0), R1/(K1 + R1), R2/(K2 + R2))"},
        sensitive=True,
    )


CASES = (
    Case(
        "enrichment",
        'Rosenzweig, "Paradox of enrichment"',
        {"N": "r*N*(1 - N/K) - a*N*P/(h + N)", "P": "e*a*N*P/(h + N) - m*P"},
        {"r": 0.5, "K": 6, "a": 0.4, "h": 0.6, "e": 0.6, "m": 0.15},
        {"N": (0.1, 6), "P": (0.1, 4)},
        "cycle",
        horizon=1500,
    ),
    Case(
        "food_chain",
        'Hastings and Powell, "Chaos in a three-species food chain"',
        {"x": "x*(1 - x) - f*y", "y": "f*y - g*z - 0.4*y", "z": "g*z - 0.01*z"},
        {"b1": 3},
        {"x": (0.1, 1), "y": (0.01, 0.5), "z": (5, 11)},
        "chaos",
        horizon=4000,
        helpers={"f": "5*x/(1 + b1*x)", "g": "0.1*y/(1 + 2*y)"},
    ),
    Case(
        "ratio_dependence",
        'Berezovskaya, Karev and Arditi, "Parametric analysis of the ratio-dependent predator-prey model"',
        {"N": "N*(1 - N) - nu*N*P/(N + P)", "P": "mu*N*P/(N + P) - gamma*P"},
        {"nu": 3, "mu": 2, "gamma": 1.58},
        {"N": (0.01, 1), "P": (0.01, 1)},
        "point point",
        horizon=300,
    ),
    Case(
        "ratio_dependent_chain",
        'Hsu, Hwang and Kuang, "A ratio-dependent food chain model and its applications to biological control"',
        {"x": "x*(1 - x) - c1*f", "y": "m1*f - d1*y - c2*g", "z": "m2*g - d2*z"},
        {"c1": 0.8, "m1": 2, "d1": 1, "c2": 2.5, "m2": 1.5, "d2": 0.5},
        _THREE,
        "point",
        horizon=200,
        helpers={"f": "x*y/(x + y)", "g": "y*z/(y + z)"},
    ),
    Case(
        "may_leonard",
        _MAY_LEONARD,
        {name: f"{name}*({rate})" for name, rate in _CYCLIC.items()},
        {"a": 0.6, "b": 1.7},
        _THREE,
        "heteroclinic",
        horizon=1000,
    ),
    Case(
        "may_leonard_seasonal",
        _MAY_LEONARD + ", with seasons",
        {name: f"{name}*({rate} + 0.5*sin(t))" for name, rate in _CYCLIC.items()},
        {"a": 0.8, "b": 1.4},
        _THREE,
        "heteroclinic",
        horizon=1000,
        forcing_period=2 * np.pi,
    ),
    Case(
        "may_leonard_map",
        'Hofbauer, Hutson and Jansen, "Coexistence for systems governed by difference equations of Lotka-Volterra '
        'type"',
        {name: f"{name}*exp(r*({rate}))" for name, rate in _CYCLIC.items()},
        {"r": 1.2, "a": 0.7, "b": 1.6},
        _THREE,
        "heteroclinic",
        horizon=200,
        kind="map",
    ),
    Case(
        "random_competitors",
        'Bunin, "Ecological communities with Lotka-Volterra dynamics"',
        {"N": "N*(1 - A @ N)"},
        {"A": random_competition(12, 0.9, 0.3)},
        {"N": (np.full(12, 0.01), 1)},
        None,
        horizon=5000,
    ),
    _plankton(),
    Case(
        "host_parasitoid",
        'Beddington, Free and Lawton, "Dynamic complexity in predator-prey models framed in difference equations"',
        {"H": "H*exp(r*(1 - H/K) - a*P)", "P": "H*(1 - exp(-a*P))"},
        {"r": 0.5, "K": 21, "a": 0.2},
        {"H": (1, 20), "P": (1, 10)},
        "torus",
        horizon=5000,
        kind="map",
    ),
    Case(
        "coral_reef",
        'Mumby, Hastings and Edwards, "Thresholds and the resilience of Caribbean coral reefs"',
        {"M": "a*M*C - g*M/(M + T) + gamma*M*T", "C": "r*T*C - d*C - a*M*C"},
        {"a": 0.1, "g": 0.3, "gamma": 0.8, "r": 1, "d": 0.44},
        {"M": (0.01, 0.49), "C": (0.01, 0.49)},
        "point point",
        horizon=1000,
        helpers={"T": "1 - M - C"},
    ),
    Case(
        "four_competitors",
        'Vano, Wildenberg, Anderson, Noel and Sprott, "Chaos in low-dimensional Lotka-Volterra models of competition"',
        {"x": "r*x*(1 - A @ x)"},
        {
            "r": [1, 0.72, 1.53, 1.27],
            "A": np.array([[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]),
        },
        {"x": (np.full(4, 0.05), 0.6)},
        "chaos",
        horizon=5000,
    ),
    Case(
        "spiral_chaos",
        'Gilpin, "Spiral chaos in a predator-prey model"',
        {"x": "x*(r - A @ x)"},
        {"r": [1, 1, -1], "A": np.array([[1, 1, 10], [1.5, 1, 1], [-5, -0.5, 0]]) / 1000},
        {"x": (np.full(3, 10), 300)},
        "chaos",
        horizon=4000,
    ),
    Case(
        "bioenergetic_chain",
        'McCann and Yodzis, "Nonlinear dynamics and population disappearances"',
        {"R": "R*(1 - R/K) - 0.4*f*C", "C": "0.4*C*(f - 1) - 0.08*g*P", "P": "0.08*P*(g - 1)"},
        {"K": 0.94},
        {"R": (0.3, 1), "C": (0.1, 0.6), "P": (0.4, 1.2)},
        None,
        horizon=4000,
        helpers={"f": "2.009*R/(R + 0.16129)", "g": "2.876*C/(C + 0.5)"},
    ),
    Case(
        "seasonal_predation",
        'Rinaldi, Muratori and Kuznetsov, "Multiple attractors, catastrophes and chaos in seasonally perturbed '
        'predator-prey communities"',
        {"x": "2*pi*x*((1 + eps*sin(2*pi*t))*(1 - x) - 2*y/(b + x))", "y": "2*pi*y*(2*x/(b + x) - 1)"},
        {"eps": 0.7, "b": 0.3},
        {"x": (0.05, 1), "y": (0.05, 0.6)},
        None,
        horizon=300,
        forcing_period=1,
        sensitive=True,
    ),
    Case(
        "intraguild_predation",
        'Tanabe and Namba, "Omnivory creates chaos in simple food web models"',
        {"x": "x*(5 - 0.4*x - y - 20*z)", "y": "y*(-1 + x - z)", "z": "z*(-1.2 + 0.1*x + y)"},
        {},
        {"x": (0.5, 5), "y": (0.5, 3), "z": (0.05, 0.5)},
        "chaos",
        horizon=1500,
    ),
    Case(
        "allee_prey",
        'van Voorn, Hemerik, Boer and Kooi, "Heteroclinic orbits indicate overexploitation in predator-prey systems '
        'with a strong Allee effect"',
        {"x": "x*(x - l)*(1 - x) - x*y", "y": "c*y*(x - m)"},
        {"l": 0.5, "c": 1, "m": 0.74},
        {"x": (0.3, 1), "y": (0.005, 0.12)},
        "cycle point",
        horizon=2500,
    ),
    Case(
        "herd_defence",
        'Braza, "Predator-prey dynamics with square root functional responses"',
        {"x": "x*(1 - x) - sqrt(x)*y", "y": "c*sqrt(x)*y - s*y"},
        {"c": 1, "s": 0.7},
        {"x": (0.01, 1), "y": (0.01, 1)},
        "point point",
        horizon=200,
    ),
    Case(
        "two_resources",
        'Tilman, "Resource competition and community structure"',
        {
            "A": "A*(a - D)",
            "B": "B*(b - D)",
            "R": "D*(10 - R) - 0.1*a*A - 0.3*b*B",
            "S": "D*(10 - S) - 0.3*a*A - 0.1*b*B",
        },
        {"D": 0.25},
        {"A": (0.1, 20), "B": (0.1, 20), "R": (1, 10), "S": (1, 10)},
        "point point",
        horizon=1000,
        helpers={"a": "min(R/(3 + R), S/(1 + S))", "b": "min(R/(1 + R), S/(3 + S))"},
    ),
    Case(
        "pollinators",
        'Lever, van Nes, Scheffer and Bascompte, "The sudden collapse of pollinator communities"',
        {"P": "P*(0.1 - C @ P + gp/(1 + 0.2*gp)) + 1e-4", "A": "A*(0.1 - d - C @ A + ga/(1 + 0.2*ga)) + 1e-4"},
        {"d": 1.1, "C": 0.03 + 0.97 * np.eye(15), "G": _NESTED / _NESTED.sum(axis=1, keepdims=True) ** 0.5},
        {"P": (np.zeros(15), 1.2), "A": (np.zeros(15), 0.6)},
        None,
        horizon=1000,
        helpers={"gp": "G @ A", "ga": "G @ P"},
    ),
)
