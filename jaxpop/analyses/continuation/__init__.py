"""Branches of equilibria along one parameter, and their bifurcations."""

from jaxpop.analyses.continuation.analysis import continuation

__all__ = ["continuation"]
