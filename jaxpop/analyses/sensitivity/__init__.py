"""How outcomes depend on parameters and starts: along one run, on an attractor, and over an ensemble."""

from jaxpop.analyses.sensitivity.attractor import attractor_sensitivity
from jaxpop.analyses.sensitivity.bifurcation import bifurcation_sensitivity
from jaxpop.analyses.sensitivity.ensemble_response import response
from jaxpop.analyses.sensitivity.pathwise import sensitivity

__all__ = ["attractor_sensitivity", "bifurcation_sensitivity", "response", "sensitivity"]
