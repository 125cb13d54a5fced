"""Find the parameters and start that match a time series, or that give a wanted outcome."""

from jaxpop.analyses.fit.series import fit
from jaxpop.analyses.fit.targets import solve_for

__all__ = ["fit", "solve_for"]
