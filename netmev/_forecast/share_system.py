"""The linear system J x = b, where J is the Jacobian of shares in the alternatives' constants.

In one situation J = D - S' C S. D is diagonal; S[a, j] is the probability of reaching j from nest
a; C[a] = mu_a F_a - sum_k F_k P_ka mu_k is zero or more. The root's term is F F', and only makes J
singular along a common shift, so it is left out. With Z = C^1/2 S, Woodbury's identity gives

    (D - Z'Z)^-1 = D^-1 + D^-1 Z' (I - Z D^-1 Z')^-1 Z D^-1

whose inner matrix is sparse, symmetric and only as large as the nests. Over many situations the
same matrix, built from their pooled flows, preconditions conjugate gradients on the exact J.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from .._engine.engine import Engine
from .._ground.arrays import Floats, Ints, ranges, starts
from .._solvers.sparse import symmetric_solver
from .demand import Demand
from .groups import Groups
from .market import Market


class Pooling:
    """Where the network's arcs are in the matrices: analysed once, filled at each point."""

    def __init__(self, engine: Engine, groups: Groups) -> None:
        structure, leaf = engine.structure, engine.leaf
        self.is_cyclic = structure.cycles is not None
        self.groups, self.nests = groups, len(structure.nests)
        degree = np.diff(structure.start)[leaf]
        first = structure.start[leaf]
        self.in_order = bool((first[1:] == first[:-1] + degree[:-1]).all())
        self.leaf_arcs = (
            slice(first[0], first[-1] + degree[-1]) if self.in_order else ranges(first, degree)
        )
        self.leaf_parent = structure.parent[self.leaf_arcs]
        self.leaf_start = starts(degree).astype(np.int32 if degree.sum() < 2**31 else np.int64)
        self.link_start = structure.start[: self.nests + 1]
        self.link_parent = structure.parent[: self.link_start[-1]]
        # Products that were added `like` another share its arcs, and so their sums of flows.
        self.leaf = None if engine.tables.like is None else leaf
        self.members = None
        if groups.code is not None:
            every = np.arange(len(leaf))
            self.members = sparse.csr_array(
                (np.ones(len(leaf)), (groups.code, every)), (len(groups.labels), len(leaf))
            )

    @classmethod
    def of(cls, demand: Demand, groups: Groups) -> "Pooling":
        return demand.ask_one(_pooling, groups.code, len(groups.labels))


def _pooling(market: Market, code: Ints | None, count: int) -> Pooling:
    return Pooling(market.engine, Groups(pd.RangeIndex(count), code))


_RIDGE = 1 + 1e-13
Solve = Callable[[Floats], Floats]  # on columns


def _acyclic(
    links: sparse.sparray,
    per_flow: sparse.sparray,
    c: Floats,
    gram: sparse.sparray,
    solver: str | None,
) -> Solve:
    """r -> R'(I - R gram R')^-1 R r, where Z = R leaves' and R = C^1/2 (I - P)^-1 / F."""
    between = per_flow @ links.T
    reach = term = sparse.diags_array(np.sqrt(c), format="csr")
    while (term := term @ between).nnz:
        reach = reach + term
    reach = reach @ per_flow
    solve = symmetric_solver(sparse.eye_array(len(c)) * _RIDGE - reach @ gram @ reach.T, solver)
    back = reach.T
    return lambda r: (
        back @ np.array([solve(x) for x in (reach @ r).T.copy()]).reshape(r.shape[::-1]).T
    )


def _cyclic(
    links: sparse.sparray, per_flow: sparse.sparray, c: Floats, gram: sparse.sparray
) -> Solve:
    """The same map. R is dense in a cycle, so the flows on either side of C are unknowns too."""
    one = sparse.eye_array(len(c))
    blocks = [
        [one - per_flow @ links.T, -per_flow @ gram],
        [-per_flow @ sparse.diags_array(c / _RIDGE), one - per_flow @ links],
    ]
    solve = splu(sparse.block_array(blocks, format="csc")).solve
    return lambda r: solve(np.vstack([per_flow @ r, np.zeros_like(r)]))[len(c) :]


class Pooled:
    """The inverse of the J that the pooled flows would have in one situation. `own` are the shares
    by alternative, which only alternatives that share their arcs need."""

    def __init__(
        self,
        pooling: Pooling,
        shares: Floats,
        flow: Floats,
        mu: Floats,
        own: Floats | None,
        solver: str | None = None,
    ) -> None:
        count, shape = pooling.nests, (len(pooling.leaf_start) - 1, pooling.nests)
        leaves = sparse.csr_array(
            (flow[pooling.leaf_arcs], pooling.leaf_parent, pooling.leaf_start), shape
        )
        if pooling.leaf is not None and own is not None:
            part = own / np.maximum(np.bincount(pooling.leaf, own)[pooling.leaf], 1e-300)
            leaves = sparse.diags_array(part) @ leaves
        by_group = (
            leaves if pooling.members is None else pooling.members @ leaves
        )  # (groups, nests)
        diagonal = shares + by_group @ (mu - 1)
        self.inverse_diagonal = np.divide(
            1, diagonal, out=np.zeros(len(shares)), where=diagonal > 1e-300
        )

        links = sparse.csr_array(
            (flow[: len(pooling.link_parent)], pooling.link_parent, pooling.link_start),
            (count, count),
        )
        nest_flow = links.sum(axis=1)
        per_flow = sparse.diags_array(
            np.divide(1, nest_flow, out=np.zeros(count), where=nest_flow > 1e-300)
        )
        c = np.maximum(mu * nest_flow - links @ mu, 0)
        scaled = by_group.copy()
        scaled.data *= np.repeat(self.inverse_diagonal, np.diff(scaled.indptr))
        self._scaled, self._across = scaled, by_group.T
        gram = self._across.tocsr() @ scaled
        if pooling.is_cyclic:
            self._through_nests = _cyclic(links, per_flow, c, gram)
        else:
            self._through_nests = _acyclic(links, per_flow, c, gram, solver)

    def __call__(self, b: Floats) -> Floats:
        """For a vector, or for columns."""
        x = self.inverse_diagonal[:, None] * b.reshape(len(b), -1)
        x += self._scaled @ self._through_nests(self._across @ x)
        return x.reshape(b.shape)


class ShareSystem:
    def __init__(
        self, market: Demand, pooling: Pooling, shares: Floats, flow: Floats, solver: str | None
    ) -> None:
        self._market, self._groups, self._shares = market, pooling.groups, shares
        self._is_exact = market.is_one_network and pooling.leaf is None
        own = None if pooling.leaf is None else market.shares()
        self._pooled = Pooled(pooling, shares, flow, market.mean_scales(), own, solver)

    def _exact(self, x: Floats) -> Floats:
        change = self._groups.sum(
            self._market.tangent(self._groups.spread(np.ascontiguousarray(x)))
        )
        return change + self._shares * (self._shares @ x)

    def solve(self, b: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        """b must sum to zero. The tolerance is relative, in the norm that weights by 1 / D."""
        if self._is_exact:
            return self._pooled(b)
        root = np.sqrt(self._pooled.inverse_diagonal)
        back = np.divide(1, root, out=np.zeros(len(b)), where=root > 0)
        shape = (len(b), len(b))
        operator = LinearOperator(shape, lambda y: root * self._exact(root * y), dtype=np.float64)
        guess = LinearOperator(shape, lambda y: back * self._pooled(back * y), dtype=np.float64)
        with np.errstate(all="ignore"):
            x = (
                root
                * cg(
                    operator,
                    root * b,
                    None if start is None else back * start,
                    rtol=tolerance,
                    maxiter=300,
                    M=guess,
                )[0]
            )
        if not np.isfinite(x).all():
            return self._pooled(b)
        # That norm hardly sees a tiny share, so each gets a last step of its own.
        rest = self._pooled.inverse_diagonal * (b - self._exact(x))
        return x + np.where(self._shares < 1e-6 * self._shares.max(), rest, 0)
