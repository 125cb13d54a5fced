"""Bounds on where a predator-prey community ends up, without simulating it.

Both algorithms are from Gámez and López, "An iterative scheme to approach the asymptotic behaviour of a
Kolmogorov system".
"""

from jaxpop.analyses.bounds.block import block_bounds
from jaxpop.analyses.bounds.general import kolmogorov_bounds

__all__ = ["block_bounds", "kolmogorov_bounds"]
