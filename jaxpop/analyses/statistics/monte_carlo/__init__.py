"""Statistics across any number of members, in memory that does not grow with them."""

from jaxpop.analyses.statistics.monte_carlo.analysis import monte_carlo

__all__ = ["monte_carlo"]
