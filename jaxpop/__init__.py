"""jaxpop: where does a system end up, from every start and for every parameter, and how sure are we?"""

from typing import Any

from jaxpop.lazy import resolve

__version__ = "0.1.0"

_HOMES = {
    "Flow": "core.model",
    "Map": "core.model",
    "EulerMaruyama": "core.solvers",
    "RK4": "core.solvers",
    "Tsit5": "core.solvers",
    "grid": "ensembles",
    "sample": "ensembles",
    "table": "ensembles",
    "from_equations": "equations",
    "read_table": "files.tables",
    "simulate": "analyses.simulate",
    "basins": "analyses.basins",
    "basin_fractions": "analyses.basins",
    "basin_sweep": "analyses.basin_sweep",
    "tipping": "analyses.basin_sweep",
    "basin_entropy": "analyses.basin_boundaries",
    "uncertainty_exponent": "analyses.basin_boundaries",
    "minimal_shock": "analyses.minimal_shock",
    "lyapunov": "analyses.lyapunov",
    "orbit_diagram": "analyses.orbit_diagram",
    "regimes": "analyses.regimes",
    "equilibria": "analyses.equilibria",
    "periodic_orbits": "analyses.periodic_orbits",
    "continuation": "analyses.continuation",
    "compare": "analyses.compare",
    "comparison_table": "files.comparison",
    "write_comparison": "files.comparison",
    "kolmogorov_bounds": "analyses.bounds",
    "block_bounds": "analyses.bounds",
    "sensitivity": "analyses.sensitivity",
    "attractor_sensitivity": "analyses.sensitivity",
    "bifurcation_sensitivity": "analyses.sensitivity",
    "response": "analyses.sensitivity",
    "sobol_indices": "analyses.sobol_indices",
    "fit": "analyses.fit",
    "solve_for": "analyses.fit",
    "monte_carlo": "analyses.monte_carlo",
    "load": "execution.store",
    "InputError": "errors",
    "JaxpopWarning": "errors",
    "core": "",
    "models": "",
    "noise": "",
    "plot": "",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    return resolve(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
