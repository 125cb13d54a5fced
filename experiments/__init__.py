"""Reproductions of the five papers, and what they could not compute. Run them with `python -m experiments`."""
