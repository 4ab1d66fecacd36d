"""Demand from market shares, by the generalised method of moments (GMM).

In: a model, data from `ChoiceData.from_shares`, and instruments. Out: a `ShareFit`, which is a
forecaster that keeps each product's unobserved quality in each market.

`inversion` finds the mean utilities that give the shares. `design` says which parameters enter
them linearly, and `moments` concentrates those out. `search` minimises over the rest, and
`inference` gives the errors and tests. `estimation` puts these in order. On a cluster,
`divided` leaves the inversion to the workers.
"""
