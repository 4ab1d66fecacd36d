"""Sparse linear systems: a network's (I - P) x = b, and symmetric ones over its nests."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from ._arrays import Floats
from ._errors import InputError, require_option
from ._kernels import _core

SOLVERS = ("sweep", "splu")
SYMMETRIC_SOLVERS = ("cholmod", "splu")
_DIRECT_LIMIT = 2000


class FlowSystem:
    """I - P for a transition matrix whose nodes are in topological order.

    It is triangular, so "sweep" substitutes through it as it stands. "splu" has SciPy factorise it.
    """

    def __init__(self, transition: sparse.csr_array, solver: str = "sweep") -> None:
        require_option(solver, SOLVERS, "solver")
        self._factors = None
        if solver == "splu":
            identity = sparse.eye_array(transition.shape[0], format="csc")
            self._factors = splu((identity - transition).tocsc(), permc_spec="NATURAL")
        else:
            self._csr = (
                transition.indptr.astype(np.int64),
                transition.indices.astype(np.int32),
                transition.data,
            )

    def solve(self, b: Floats, transpose: bool = False) -> Floats:
        """b is (nodes) or (nodes, columns)."""
        x = np.array(b, np.float64, order="C")
        if self._factors is not None:
            return self._factors.solve(x, "T" if transpose else "N")
        _core.sweep(*self._csr, transpose, x.reshape(len(x), -1))
        return x


def symmetric_solver(
    matrix: sparse.sparray, solver: str | None = None
) -> Callable[[Floats], Floats]:
    """For a matrix with eigenvalues in (0, 1]. By default it is factorised, with CHOLMOD if that
    is installed, unless it is so large that the fill could cost more than iterating."""
    if solver is not None:
        require_option(solver, SYMMETRIC_SOLVERS, "solver")
    matrix = sparse.csc_matrix(matrix)
    if matrix.shape[0] == 0:
        return lambda b: b
    if solver is None and matrix.shape[0] > _DIRECT_LIMIT:
        return partial(_iterate, matrix.tocsr())
    if solver != "splu":
        try:
            from sksparse.cholmod import CholmodNotPositiveDefiniteError, cholesky
        except ImportError:
            if solver:
                raise InputError(
                    "solver='cholmod' needs scikit-sparse: install the `suitesparse` extra."
                ) from None
        else:
            matrix.indices, matrix.indptr = (
                x.astype(np.int32) for x in (matrix.indices, matrix.indptr)
            )
            with suppress(CholmodNotPositiveDefiniteError):  # by rounding; LU copes with that
                return cholesky(matrix).solve_A
    options = {"SymmetricMode": True}
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def _iterate(matrix: sparse.csr_matrix, b: Floats) -> Floats:
    """Conjugate gradients, then plain sweeps for the entries too small for their norm to see."""
    x = cg(matrix, b, rtol=1e-12, maxiter=1000)[0]
    for _ in range(10):
        x += b - matrix @ x
    return x
