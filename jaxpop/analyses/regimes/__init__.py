"""The kind of long-run behaviour at each parameter value."""

from jaxpop.analyses.regimes.analysis import regimes

__all__ = ["regimes"]
