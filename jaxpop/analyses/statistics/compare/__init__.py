"""Which variant of a model pays best, from the same initial conditions."""

from jaxpop.analyses.statistics.compare.analysis import compare

__all__ = ["compare"]
