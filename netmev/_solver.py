"""The linear systems of a network, (I - P) x = b and (I - P') x = b."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ._arrays import Floats
from ._errors import require_option
from ._kernels import _core

SOLVERS = ("sweep", "splu")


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
