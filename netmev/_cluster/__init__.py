"""Estimation and forecasting on a Dask cluster."""

from .data import PartitionedData

__all__ = ["PartitionedData"]
