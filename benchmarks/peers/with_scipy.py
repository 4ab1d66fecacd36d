"""The gradient of Mai et al. (2017, appendix D) in SciPy: two sparse solves for each parameter.

    (I - P) dV = dU + (dV_k/dmu_k at fixed children)        their (51)
    (I - P') dF = dP' F                                     their (47)

It is given every easy saving: the nodes are in topological order, so nothing fills in; one
factorisation serves all the solves; and a scale's own terms are found on its own arcs alone.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

LIBRARIES = ["scipy", "numpy"]


class Likelihood:
    """One situation of `benchmarks.designs`, whose nests have negative labels and root is -1."""

    def __init__(self, alternatives: pd.DataFrame, choices: pd.DataFrame, arcs: pd.DataFrame):
        self.nests = pd.unique(arcs.parent)  # the designs list upper nests before lower ones
        self.nests = np.r_[-1, self.nests[self.nests != -1]]
        nodes = pd.Index(np.r_[self.nests, alternatives.id])
        self.alpha = sparse.csr_array(
            (arcs.alpha, (nodes.get_indexer(arcs.parent), nodes.get_indexer(arcs.child))),
            shape=(len(nodes), len(nodes)),
        )
        self.x = {f"b_{name}": x.to_numpy() for name, x in alternatives.items() if name != "id"}
        self.chosen, self.counts = nodes.get_indexer(choices.id), choices.n.to_numpy()

    def value_and_gradient(self, params: dict[str, float]) -> tuple[float, dict[str, float]]:
        nests, size = len(self.nests), self.alpha.shape[0]
        first, child = self.alpha.indptr, self.alpha.indices
        degree = np.diff(first[: nests + 1])
        mu = np.array([1, *(params[f"mu[{nest}]"] for nest in self.nests[1:])])
        arc_mu = mu.repeat(degree)

        value = np.r_[np.zeros(nests), sum(params[name] * x for name, x in self.x.items())]
        while True:  # value iteration, which ends exactly on an acyclic graph
            weight = self.alpha.data * np.exp(arc_mu * value[child])
            total = np.add.reduceat(weight, first[:nests])
            if np.array_equal(updated := np.log(total) / mu, value[:nests], equal_nan=True):
                break
            value[:nests] = updated
        p = weight / total.repeat(degree)
        transitions = sparse.csr_array((p, child, first), shape=(size, size))
        factor = splu(
            (sparse.eye_array(size) - transitions).T.tocsc(), "NATURAL", diag_pivot_thresh=0
        )
        flow = factor.solve(np.eye(1, size)[0])
        arc_flow = flow[:nests].repeat(degree) * p
        scaled = sparse.csr_array((arc_flow * arc_mu, child, first[: nests + 1]), (nests, size)).T
        entering, by_flow = scaled @ np.ones(nests), self.counts / flow[self.chosen]

        def derivative(direct_value: np.ndarray, direct_flow: np.ndarray | float) -> float:
            """dP_ka = P_ka (mu_k (dV_a - dV_k) + dmu_k (V_a - V_k))."""
            d_value = factor.solve(direct_value, "T")
            d_flow = factor.solve(entering * d_value - scaled @ d_value[:nests] + direct_flow)
            return by_flow @ d_flow[self.chosen]

        gradient = {name: derivative(np.r_[np.zeros(nests), x], 0) for name, x in self.x.items()}
        for k in range(1, nests):
            own = slice(first[k], first[k + 1])
            gap = value[child[own]] - value[k]
            direct_value, direct_flow = np.zeros((2, size))
            direct_value[k], direct_flow[child[own]] = p[own] @ gap / mu[k], arc_flow[own] * gap
            gradient[f"mu[{self.nests[k]}]"] = derivative(direct_value, direct_flow)
        return self.counts @ np.log(flow[self.chosen]), gradient


def paper(alternatives, choices, arcs, estimates):
    """One value and gradient at netmev's estimates. Building the graph is not timed."""
    likelihood = Likelihood(alternatives, choices, arcs)
    params = dict(zip(estimates.name, estimates.value, strict=True))
    return lambda: (likelihood.value_and_gradient(params)[0], params, {})
