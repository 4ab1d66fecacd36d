"""The `netmev` command. Nothing heavy is imported until its arguments have been read."""

from .running import main

__all__ = ["main"]
