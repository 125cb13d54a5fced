"""How outcomes depend on parameters and initial conditions: along one run, on an attractor and over an ensemble."""
