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
    Case(
        "backward_bifurcation",
        'Kribs-Zaleta and Velasco-Hernández, "A simple vaccination model with multiple endemic states"',
        {"I": "beta*(S + sigma*V)*I - (mu + c)*I", "V": "phi*S - sigma*beta*V*I - (mu + theta)*V"},
        {"beta": 6, "sigma": 0.02, "mu": 0.01, "c": 1, "phi": 0.3, "theta": 0.01},
        {"I": (0.001, 0.2), "V": (0, 0.8)},
        None,
        horizon=3000,
        helpers={"S": "1 - I - V"},
    ),
    Case(
        "dengue_strains",
        'Ferguson, Anderson and Gupta, "The effect of antibody-dependent enhancement on the transmission dynamics and '
        'persistence of multiple-strain pathogens"',
        {
            "s": "mu - s*(f + g) - mu*s",
            "x": "s*f - x*g - mu*x",
            "y": "s*g - y*f - mu*y",
            "i": "(s + phi*y)*f - sigma*i",
            "j": "(s + phi*x)*g - sigma*j",
        },
        {"mu": 0.02, "beta": 200, "sigma": 100, "phi": 2.5},
        {"s": (0.2, 0.3), "x": (0.08, 0.12), "y": (0.08, 0.12), "i": (1e-5, 1e-3), "j": (1e-5, 1e-3)},
        None,
        horizon=1500,
        helpers={"f": "beta*i", "g": "beta*j"},
        sensitive=True,
    ),
    Case(
        "virus_and_immunity",
        'Nowak and Bangham, "Population dynamics of immune responses to persistent viruses"',
        {"x": "10 - 0.1*x - beta*x*v", "y": "beta*x*v - 0.5*y - y*z", "v": "100*y - 5*v", "z": "0.2*y*z - 0.1*z"},
        {"beta": 0.002},
        {"x": (10, 100), "y": (0, 10), "v": (1, 100), "z": (0.01, 1)},
        "point",
        horizon=800,
    ),
)
