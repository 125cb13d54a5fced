"""The attractors of one set of parameters: scouts find them, and the other initial conditions are matched to them."""
