"""Figures of results. Each function takes a Dataset and optional Matplotlib axes, and returns the axes."""

from typing import Any

from jaxpop.lazy import resolve

# No module may share a function's name, or importing it would hide the function.
_HOMES = {
    "trajectory": "series",
    "basins": "basin_figures",
    "attractors": "basin_figures",
    "basin_sweep": "basin_measures",
    "tipping": "basin_measures",
    "basin_entropy": "basin_measures",
    "uncertainty_exponent": "basin_measures",
    "minimal_shock": "basin_measures",
    "lyapunov": "dynamics",
    "orbit_diagram": "dynamics",
    "regimes": "dynamics",
    "equilibria": "solutions",
    "periodic_orbits": "solutions",
    "continuation": "solutions",
    "winners": "comparisons",
    "bounds": "comparisons",
    "elasticities": "gradients",
    "sensitivity_field": "gradients",
    "sobol_indices": "gradients",
    "fit": "gradients",
    "histogram": "distributions",
    "first_passage": "distributions",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    return resolve(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
