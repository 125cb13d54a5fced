"""Observers: whatever is measured while a member moves."""

from jaxpop.core.observers.base import Observer, Several

__all__ = ["Observer", "Several"]
