"""Derivatives of a run, in forward and reverse mode, and of the equilibrium or cycle that it reaches."""
