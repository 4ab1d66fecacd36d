"""Outer products of the choices' scores, for the robust and BHHH covariances."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy import sparse

from .._engine.engine import Engine
from .._ground.arrays import Floats, Ints
from .._ground.memory import require_memory

_WIDE = 1000  # parameters
_SCATTER, _CALLS = 400, 1e6  # in multiplications: adding to one scattered entry, and NumPy's calls


def choice_products(engine: Engine, term: Ints, scores: Floats, robust: bool) -> Floats:
    """Where each choice that counts has the row `term` of the scores."""
    used, term = np.unique(term, return_inverse=True)
    blocks = [(slice(len(used)), scores[used])]
    return score_products(engine, blocks, robust, np.eye(scores.shape[1]), term)


def score_products(
    engine: Engine,
    blocks: Iterable[tuple[slice | Ints, Floats]],
    robust: bool,
    basis: Floats | None,
    cell: Ints | None = None,
    size: int = 0,
) -> Floats:
    """`blocks` are some cells with their scores. By default the cells are the engine's, and a
    score's `size` is the number of free parameters."""
    choices, rows = engine.tables.choices, engine.counted_choices
    cell = engine.cell_of_choice if cell is None else cell
    size = size or len(engine.parameters.free)
    if basis is not None:
        size, blocks = basis.shape[1], ((cells, scores @ basis) for cells, scores in blocks)
    assert choices is not None
    weight = choices.weighted_count[rows]
    if robust and choices.group is not None:
        persons = sparse.csc_array((weight, (choices.group[rows], cell)))
        what = f"A score for each of {persons.shape[0]:,} persons and {size:,} parameters"
        require_memory(8 * persons.shape[0] * size, what, "Use kind='hessian'.")
        sums = np.zeros((persons.shape[0], size))
        for cells, scores in blocks:
            part = persons[:, cells].tocsr()
            present = np.flatnonzero(np.diff(part.indptr))
            sums[present] += part[present] @ scores
        return sums.T @ sums
    if robust and choices.weight is not None:
        weight = weight * choices.weight[rows]
    root, result = np.sqrt(np.bincount(cell, weight)), np.zeros((size, size))
    for cells, scores in blocks:
        scores *= root[cells, None]
        if basis is None and size > _WIDE:
            assert engine.cells is not None
            situation = np.searchsorted(engine.cells.start, np.arange(len(root))[cells], "right")
            scores = _add_narrow_runs(result, scores, situation)
        if len(scores):
            result += scores.T @ scores
    return result


def _add_narrow_runs(result: Floats, scores: Floats, situation: Ints) -> Floats:
    """A situation's scores are zero in the constants of all that it does not offer. Where that
    pays, this adds their products in the other columns alone. Returns the rows that are left."""
    edges = np.flatnonzero(np.diff(situation, prepend=-1, append=-1))
    left, flat = np.ones(len(scores), bool), result.ravel()
    for first, last in pairwise(edges.tolist()):
        used, rows = np.flatnonzero(scores[first:last].any(axis=0)), last - first
        if (rows + _SCATTER) * len(used) ** 2 + _CALLS < rows * len(result) ** 2:
            own = scores[first:last].take(used, axis=1)
            flat[(used[:, None] * len(result) + used).ravel()] += (own.T @ own).ravel()
            left[first:last] = False
    return scores if left.all() else scores[left]
