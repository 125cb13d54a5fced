"""Statistics across members: Monte Carlo, and comparisons of a model's variants."""
