"""Maximises a likelihood under its constraints, and judges the point it reaches."""
