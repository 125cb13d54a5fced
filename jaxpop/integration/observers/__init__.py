"""Observers: whatever is measured while a member moves."""

from jaxpop.integration.observers.base import Observer, Several

__all__ = ["Observer", "Several"]
