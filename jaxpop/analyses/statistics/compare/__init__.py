"""Which variant of a model pays best, from the same starts."""

from jaxpop.analyses.statistics.compare.contest import compare

__all__ = ["compare"]
