"""Outer products of the choices' scores, for the robust and BHHH covariances."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from .._engine.engine import Engine
from .._ground.arrays import Floats, Ints
from .._ground.memory import require_memory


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
        result += scores.T @ scores
    return result
