"""Branches of equilibria along one parameter, and their bifurcations."""
