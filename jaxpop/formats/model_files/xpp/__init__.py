"""XPPAUT's .ode files, transcribed into typed equations."""

from jaxpop.formats.model_files.xpp.reader import transcribe

__all__ = ["transcribe"]
