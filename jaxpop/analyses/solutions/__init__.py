"""What the searches for equilibria, cycles, branches and regimes share: many starts for each parameter value."""
