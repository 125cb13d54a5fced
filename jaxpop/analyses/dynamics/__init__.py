"""Long-run behaviour along parameters: exponents, orbit diagrams, regimes, equilibria, cycles and bifurcations."""
