"""Probabilities, and what follows from them, at given parameters."""
