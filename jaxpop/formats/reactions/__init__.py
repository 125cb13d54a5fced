"""Reactions typed as text, as a flow or as a stochastic process."""

from jaxpop.formats.reactions.network import from_reactions

__all__ = ["from_reactions"]
