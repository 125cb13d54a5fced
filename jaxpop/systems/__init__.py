"""Maps and flows: a rule with named state and parameters, checked and made ready for the time loop."""
