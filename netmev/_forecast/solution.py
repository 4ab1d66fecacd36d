"""One situation, solved and open to inspection."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from .._engine.matrices import solve_arcs
from .._ground.errors import InputError, show
from .._ground.labels import as_index, locate, positions
from .._solvers.sparse import FlowSystem
from .demand import Demand
from .market import Market


@dataclass(frozen=True, eq=False)
class Solution:
    """Nodes are the nests in topological order from the root, then the available alternatives.

    values: V. A nest's is its logsum, and an alternative's is its utility.
    flows: F, which solves (I - P')F = e_root. An alternative's is its probability.
    transition: P, the probability of each arc, with rows and columns in the order of `nodes`.
    """

    values: pd.Series
    flows: pd.Series
    transition: sparse.csr_array

    @property
    def nodes(self) -> pd.Index:
        """The nodes' labels, in the order of `values`."""
        return self.values.index


def solve_situation(demand: Demand, situation: Hashable | None, solver: str) -> Solution:
    """In the part that has it."""
    wanted = None if situation is None else as_index([situation], "`situation`")
    counts, firsts, found = zip(*demand.everyone.ask(_look_for, wanted), strict=True)
    if situation is None and sum(counts) > 1:
        raise InputError(
            f"These data have {sum(counts):,} situations. Name one, such as {show(firsts[0])}."
        )
    return demand.everyone.only(int(np.argmax(found))).ask_one(_solve, wanted, solver)


def _look_for(market: Market, wanted: pd.Index | None) -> tuple[int, Hashable, bool]:
    """How many situations it has, the first, and whether the wanted one is among them."""
    known = market.population.labels
    found = wanted is None or positions(wanted, known, "`situation`", "the data")[0] >= 0
    return len(known), known[0], found


def _solve(market: Market, wanted: pd.Index | None, solver: str) -> Solution:
    engine, known = market.engine, market.population.labels
    if engine.draws:
        raise InputError(
            "A mixed model has a different network solution for each draw. Solve a model without"
            " `random` or `classes`."
        )
    [case] = [0] if wanted is None else locate(wanted, known, "`situation`", "the data")
    situation = int(engine.arrangement.solved_as[case])
    arcs = solve_arcs(engine, market.point, situation, market.offset)
    engine.check(arcs.flags, market.point)
    if arcs.flags:
        raise InputError("No alternative is available in this situation.")
    first = engine.layout.rows.offer_start[situation]
    offered = engine.layout.offer_alternative[first : first + engine.layout.sizes[situation]]
    nests, alternatives = engine.structure.nests[arcs.nests], engine.tables.alternatives[offered]
    keep = np.flatnonzero(arcs.value > -np.inf)
    nodes = nests.astype(object).append(alternatives.astype(object))[keep].rename("node")
    transition = arcs.transition[keep][:, keep]
    flows = FlowSystem(transition, solver).solve(np.eye(1, len(keep))[0], transpose=True)
    return Solution(
        pd.Series(arcs.value[keep], nodes, name="value"),
        pd.Series(flows, nodes, name="flow"),
        transition,
    )
