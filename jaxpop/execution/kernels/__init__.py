"""The ways to run a function of one member on many. `execution.kernel` chooses among them."""
