"""The layer below the analyses: models, solvers, observers and the one time loop."""
