"""Saved fits and checkpoints. docs/saving.md defines the format."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    # Results import the writers in this package, and `load` imports the results.
    if name != "load":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(".loading", __name__).load
