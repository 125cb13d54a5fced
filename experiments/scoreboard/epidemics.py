"""Infections, and the cells within a host."""

from experiments.scoreboard.case import Case

CASES = (
    Case(
        "measles",
        'Earn, Rohani, Bolker and Grenfell, "A simple model for complex dynamical transitions in epidemics"',
        {"S": "mu - beta*S*I - mu*S", "E": "beta*S*I - (sigma + mu)*E", "I": "sigma*E - (gamma + mu)*I"},
        {"mu": 0.02, "b0": 1250, "b1": 0.08, "sigma": 45.6, "gamma": 73},
        {"S": (0.05, 0.065), "E": (1e-4, 5e-4), "I": (1e-4, 5e-4)},
        None,
        horizon=150,
        helpers={"beta": "b0*(1 + b1*cos(2*pi*t))"},
        forcing_period=1,
    ),
    Case(
        "tumour",
        'Kuznetsov, Makalkin, Taylor and Perelson, "Nonlinear dynamics of immunogenic tumors"',
        {"E": "s + rho*E*T/(eta + T) - mu*E*T - d*E", "T": "a*T*(1 - b*T) - E*T"},
        {"s": 0.1181, "rho": 1.131, "eta": 20.19, "mu": 0.00311, "d": 0.3743, "a": 1.636, "b": 0.002},
        {"E": (0, 3.5), "T": (1, 450)},
        "point point",
        horizon=400,
    ),
    Case(
        "host_extinction",
        'Hwang and Kuang, "Deterministic extinction effect of parasites on host populations"',
        {"S": "a*(S + theta*I)*(1 - S - I) - d*S - cases", "I": "cases - (d + alpha)*I"},
        {"a": 0.5, "theta": 0.1, "d": 0.1, "alpha": 0.3, "beta": 2},
        {"S": (0.01, 0.5), "I": (0.01, 0.5)},
        "point",
        horizon=200,
        helpers={"cases": "beta*S*I/(S + I)"},
    ),
)
