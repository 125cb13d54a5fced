"""The attractor census: scouts discover and verify the attractors, then the bulk is assigned to them."""

from jaxpop.analyses.basins.entry import basin_fractions, basins

__all__ = ["basin_fractions", "basins"]
