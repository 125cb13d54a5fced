"""Validation of the readers of model files."""
