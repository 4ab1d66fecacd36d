"""Reports on one fit or several, in five formats."""

from .report import Report

__all__ = ["Report"]
