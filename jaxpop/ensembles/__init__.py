"""Lazy ensembles: member i is a function of i, so any chunk can be made anywhere."""

from jaxpop.ensembles.base import Ensemble
from jaxpop.ensembles.explicit import grid, table
from jaxpop.ensembles.sampled import sample

__all__ = ["Ensemble", "grid", "sample", "table"]
