"""The three kinds of covariance, each as a matrix L with covariance L L'."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._arrays import Bools, Floats
from .._likelihood.likelihood import Likelihood

KINDS = ("hessian", "robust", "bhhh")


def score_products(likelihood: Likelihood, x: Floats, robust: bool) -> Floats:
    """The sum of s s' over choices, weighted once; or, if robust, that of (w s)(w s)' over
    independent units, which in a panel are persons."""
    engine = likelihood._engine
    choices, rows, cell = engine.tables.choices, engine.counted_choices, engine.cell_of_choice
    assert choices is not None
    noise = likelihood._noise_of_constants(x) if robust else None

    def blocks() -> Iterator[tuple[slice, Floats]]:
        for cells, scores in likelihood._scores(x):
            yield cells, scores if noise is None else scores + noise[cells]

    weight = choices.weighted_count[rows]
    if robust and choices.person is not None:
        persons = sparse.csc_array((weight, (choices.person[rows], cell)))
        sums = np.zeros((persons.shape[0], len(x)))
        for cells, scores in blocks():
            part = persons[:, cells].tocsr()
            present = np.flatnonzero(np.diff(part.indptr))
            sums[present] += part[present] @ scores
        return sums.T @ sums
    if robust and choices.weight is not None:
        weight = weight * choices.weight[rows]
    root, result = np.sqrt(np.bincount(cell, weight)), np.zeros((len(x), len(x)))
    for cells, scores in blocks():
        scores *= root[cells, None]
        result += scores.T @ scores
    return result


def covariance_root(
    likelihood: Likelihood, x: Floats, root: Floats, kind: str
) -> tuple[Floats, Bools]:
    """L, from the Hessian's own `root`; and the parameters on which this kind is silent."""
    lost = np.zeros(len(x), bool)
    if kind != "hessian":
        # In the basis `root` the curvature is the identity, so the scores' products are near it.
        values, vectors = np.linalg.eigh(
            root.T @ score_products(likelihood, x, kind == "robust") @ root
        )
        basis, known = root @ vectors, values > 1e-10 * values.max(initial=0)
        root = basis[:, known] * values[known] ** (0.5 if kind == "robust" else -0.5)
        # There are fewer independent units than parameters.
        lost = np.linalg.norm(basis[:, ~known], axis=1) > 1e-4 * np.linalg.norm(basis, axis=1)
    noise = None if kind == "robust" else likelihood._noise_of_constants(x)
    if noise is not None:  # it is uncorrelated with the scores, so the variances add
        moved = np.sqrt(likelihood._cells.weight)[:, None] * noise @ root
        root = root @ np.linalg.cholesky(np.eye(root.shape[1]) + moved.T @ moved)
    return root, lost
