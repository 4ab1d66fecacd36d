"""Solvers that never form a dense matrix: conjugate gradients, and projections on a polyhedron."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._ground.arrays import Bools, Floats
from .._kernels import _core

Map = Callable[[Floats], Floats]  # a symmetric matrix times some columns
_MOST_VISITS = 50_000_000  # to a polyhedron's rows, in one projection


def conjugate_gradients(
    multiply: Map,
    b: Floats,
    tolerance: float | Floats,
    most: int,
    precondition: Map = np.asarray,
    start: Floats | None = None,
    hasty: bool = False,
) -> tuple[Floats, Bools]:
    """X with A X = b, column by column but in shared products; and which columns got there.

    The tolerance is relative to b, in the preconditioner's norm. A column stops short if it meets
    a direction in which A is not positive, or after `most` products. If `hasty`, it ends with a
    step of the preconditioner alone, and expects that to gain as much as the step before.
    """
    z = precondition(b)
    size = _dots(b, z)
    x, residual, goal = np.zeros_like(b), b.copy(), tolerance**2 * size
    if start is not None and start.any():
        x, residual = start.copy(), b - multiply(start)
        size = _dots(residual, z := precondition(residual))
    direction, stuck, rate = z.copy(), np.zeros(b.shape[1], bool), np.ones(b.shape[1])
    for _ in range(most):
        if not (going := (size * rate > goal) & ~stuck).any():
            break
        image = np.zeros_like(b) if not going.all() else multiply(direction)
        if not going.all():
            image[:, going] = multiply(direction[:, going])
        curvature = _dots(direction, image)
        stuck |= going & ~(curvature > 0)
        going &= ~stuck
        length = np.divide(size, curvature, out=np.zeros(len(size)), where=going)
        x += length * direction
        residual -= length * np.where(going, image, 0) if stuck.any() else length * image
        z = precondition(residual)
        before, size = size, _dots(residual, z)
        fall = np.divide(size, before, out=np.zeros(len(size)), where=going)
        direction, rate = z + fall * direction, np.where(going & hasty, np.minimum(fall, 1), rate)
    return x + z if hasty else x, size * rate <= goal


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, b)


class Polyhedron:
    """The points with lower <= d <= upper and rows d >= floor."""

    def __init__(self, lower: Floats, upper: Floats, rows: sparse.csr_array, floor: Floats) -> None:
        self.lower, self.upper = lower, upper
        self._coupled = own = np.unique(rows.indices)
        if len(own):  # their bounds become rows too
            length = np.sqrt((rows * rows).sum(axis=1))
            length[length == 0] = np.inf
            one = sparse.eye_array(len(own), format="csr")
            general = sparse.diags_array(1 / length) @ rows[:, own]
            self._rows = sparse.vstack([general, one, -one], format="csr")
            self._floor = np.concatenate([floor / length, lower[own], -upper[own]])

    def _project(self, point: Floats, floor: Floats) -> tuple[Floats, Floats]:
        rows, x, push = self._rows, point[self._coupled], np.zeros(len(floor))
        entries = rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data
        _core.project(*entries, floor, 1e-13 * np.abs(x).max(), _MOST_VISITS // len(floor), x, push)
        return x, push

    def nearest(self, point: Floats) -> Floats:
        result = np.clip(point, self.lower, self.upper)
        if len(self._coupled):
            result[self._coupled] = self._project(point, self._floor)[0]
        return result

    def face(self, at: Floats, force: Floats | None = None, slack: float = 1e-10) -> Map:
        """The projection on the directions that keep to the constraints which hold `at` against
        `force`; or without one, to all those within `slack` of it."""
        low, high = at <= self.lower + slack, at >= self.upper - slack
        held = low | high if force is None else (low & (force <= 0)) | (high & (force >= 0))
        held[own := self._coupled] = False
        free = 1.0 * ~held[:, None]
        if len(own):
            binding = self._rows @ at[own] <= self._floor + slack
            if force is not None:
                binding &= self._project(force, np.where(binding, 0, -np.inf))[1] > 0
        if not len(own) or not binding.any():
            return lambda columns: free * columns
        normals = self._rows[binding]
        across = normals.T.tocsr()
        # The normals may be dependent. A second round takes out what the ridge lets through.
        solve = splu((normals @ across + 1e-11 * sparse.eye_array(binding.sum())).tocsc()).solve

        def project(columns: Floats) -> Floats:
            result = free * columns
            for _ in range(2):
                result[own] -= across @ solve(normals @ result[own])
            return result

        return project
