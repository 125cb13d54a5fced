"""Stock models. Each is a function that takes overrides of the parameters and the initial condition.

`CATALOG` holds them by name. Beside them is what their papers derive:

- Conflict composition: `conflict_repulsive_limit`, `conflict_attractive_limit` and `conflict_eliminated`.
- Adaptive competition: `adaptive_equilibria` by name, `adaptive_lift` from a reduced model to the full one,
  `adaptive_contacts` for its memories at rest, `adaptive_loops` to count a cycle's order, and
  `adaptive_transverse` for the transverse exponent.
- Kolmogorov systems: the analyses `jp.kolmogorov_bounds` and `jp.block_bounds`.
- Reflexive migration: the analysis `jp.compare`.
"""

from collections.abc import Callable

from jaxpop.models.adaptive import (
    adaptive_competition,
    adaptive_competition_reduced,
    adaptive_competition_symmetric,
    adaptive_transverse,
)
from jaxpop.models.adaptive_structure import adaptive_contacts, adaptive_equilibria, adaptive_lift, adaptive_loops
from jaxpop.models.composition import (
    conflict_attractive_limit,
    conflict_composition,
    conflict_eliminated,
    conflict_repulsive_limit,
)
from jaxpop.models.conflict import conflict_migration, lotka_volterra, lotka_volterra_map
from jaxpop.models.defense_term import defense
from jaxpop.models.periodic_kolmogorov import kolmogorov
from jaxpop.models.reflexive import reflexive_migration
from jaxpop.models.single_species import malthus, ricker, verhulst
from jaxpop.models.standards import flour_beetle, generalised_lotka_volterra, rosenzweig_macarthur
from jaxpop.systems.model import Model

CATALOG: dict[str, Callable[..., Model]] = {
    "conflict_migration": conflict_migration,
    "conflict_composition": conflict_composition,
    "defense": defense,
    "adaptive_competition": adaptive_competition,
    "adaptive_competition_reduced": adaptive_competition_reduced,
    "adaptive_competition_symmetric": adaptive_competition_symmetric,
    "kolmogorov": kolmogorov,
    "reflexive_migration": reflexive_migration,
    "malthus": malthus,
    "verhulst": verhulst,
    "lotka_volterra": lotka_volterra,
    "lotka_volterra_map": lotka_volterra_map,
    "ricker": ricker,
    "flour_beetle": flour_beetle,
    "rosenzweig_macarthur": rosenzweig_macarthur,
    "generalised_lotka_volterra": generalised_lotka_volterra,
}

__all__ = [
    "CATALOG", "adaptive_competition", "adaptive_competition_reduced", "adaptive_competition_symmetric",
    "adaptive_contacts", "adaptive_equilibria", "adaptive_lift", "adaptive_loops", "adaptive_transverse",
    "conflict_attractive_limit", "conflict_composition", "conflict_eliminated", "conflict_migration",
    "conflict_repulsive_limit", "defense", "flour_beetle", "generalised_lotka_volterra", "kolmogorov",
    "lotka_volterra", "lotka_volterra_map", "malthus", "reflexive_migration", "ricker", "rosenzweig_macarthur",
    "verhulst",
]  # fmt: skip
