"""Where an initial condition ends up. Every analysis takes its verdicts from here."""
