"""Models from typed equations. The text is parsed against a list of allowed forms, and never run as Python."""

from jaxpop.formats.equations.rule import from_equations

__all__ = ["from_equations"]
