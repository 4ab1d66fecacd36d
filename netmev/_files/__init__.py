"""Tables from files, as people really save them."""

from .table import read_table

__all__ = ["read_table"]
