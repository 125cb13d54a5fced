"""Basins of attraction: maps, basin stability, sweeps, boundaries and shocks."""
