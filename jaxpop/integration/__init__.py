"""The time loop of one member, its solvers, and the observers that measure on the way."""
