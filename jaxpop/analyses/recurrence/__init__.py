"""Equilibria and cycles, in bulk: when an orbit comes back, and Newton's method to make it exact.

These are building blocks of the analyses. They work inside a scope, on arrays with members on the first axis.
"""
