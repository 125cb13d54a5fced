"""Import a package's names on first use, so that the command line starts without JAX or Matplotlib."""

import importlib
from collections.abc import Mapping
from typing import Any


def resolve(package: str, homes: Mapping[str, str], name: str) -> Any:
    """`name`, from its module in `homes`. A name whose home is "" is a subpackage."""
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    module = importlib.import_module(f"{package}.{homes[name] or name}")
    return getattr(module, name) if homes[name] else module
