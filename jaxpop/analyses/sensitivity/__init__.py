"""How outcomes depend on parameters and starts."""

from jaxpop.analyses.sensitivity.pathwise import sensitivity

__all__ = ["sensitivity"]
