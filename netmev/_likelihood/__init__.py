"""A model bound to data: its parameters, constraints and compiled log-likelihood."""
