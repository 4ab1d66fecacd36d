"""Coordinates for columns that are nearly dependent, such as a year and its square.

The Hessian squares that nearness, and rounding then hides it. But along such a direction v the
gradient still changes measurably. So one parameter y_p is made to move along v:

    x = T y,    T = I, except that its column p is v, with v_p = 1

and that row of the Hessian in y comes from differences of the gradient. Since x_p = y_p, the
parameter p may have bounds; the others that v moves may not.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._ground.arrays import Floats, Ints
from .._kernels.tables import Mode
from .._likelihood.objective import Derived, Objective, Traits
from .diagnosis import Diagnosis, is_copy
from .search import Iterate, Search

_MOST_DIRECTIONS = 20
_LONGEST = 1e11  # in natural units: further out, rounding alone would move the utilities
_STEP = 1e-3  # in natural units


@dataclass(frozen=True)
class Dependency:
    parameter: int
    group: Ints  # all that its direction moves
    residual: float  # the part of its column that the others' do not explain
    unit: float  # the change along its direction that moves a utility by about 1


class Sheared(Derived):
    """`inner` in the coordinates y."""

    def __init__(self, inner: Objective, basis: Floats, dependencies: list[Dependency]) -> None:
        super().__init__(inner)
        self.basis, self.dependencies = basis, dependencies
        self.start = self.position(inner.start)

    @cached_property
    def traits(self) -> Traits:
        unit = self.inner.traits.unit.copy()
        for own in self.dependencies:
            unit[own.parameter] = own.unit
        return replace(self.inner.traits, unit=unit)

    def original(self, y: Floats) -> Floats:
        return self.basis @ y

    def position(self, x: Floats) -> Floats:
        weak = [own.parameter for own in self.dependencies]
        y = x - self.basis[:, weak] @ x[weak]
        y[weak] = x[weak]
        return y

    def unsheared(self, diagnosis: Diagnosis) -> Diagnosis:
        """For x, with the dependencies that are copies."""
        variation = self.variation()
        near = ((own.group, own.residual) for own in self.dependencies)
        copies = diagnosis.copies + [x for x in near if is_copy(x[1], variation[x[0]])]
        assert diagnosis.root is not None
        return replace(diagnosis, root=self.basis @ diagnosis.root, copies=copies)

    def centred_at(self, x: Floats, count: int, warm: bool = False) -> Objective:
        return self.but(inner=self.inner.centred_at(self.original(x), count, warm))

    def value(self, x: Floats) -> float:
        return self.inner.value(self.original(x))

    def derivatives(self, x: Floats, mode: Mode = Mode.HESSIAN) -> tuple[float, Floats, Floats]:
        value, gradient, hessian = self.inner.derivatives(self.original(x), mode)
        if hessian.size:
            hessian = self.basis.T @ hessian @ self.basis
            for p in (own.parameter for own in self.dependencies):
                step = _STEP * self.traits.unit[p] * np.eye(1, len(x), p)[0]
                above, below = (self.derivatives(x + d, Mode.GRADIENT)[1] for d in (step, -step))
                hessian[p] = hessian[:, p] = (above - below) / (2 * step[p])
        return value, gradient @ self.basis, hessian

    def score_products(self, x: Floats, robust: bool, basis: Floats | None = None) -> Floats:
        basis = self.basis if basis is None else self.basis @ basis
        return self.inner.score_products(self.original(x), robust, basis)


def shear(search: Search, point: Iterate, curvature: Floats) -> Sheared | None:
    """None unless the likelihood curves along a direction in which the Hessian is too flat."""
    constraints, tolerance = search.constraints, 100 * search.traits.flat
    diagonal = np.diag(curvature)
    loose = diagonal > 0
    loose[constraints.jacobian(point.x).indices] = False
    free = np.flatnonzero(loose)
    if not len(free):
        return None
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = curvature / np.outer(scale, scale)
    factor, order, rank, _ = lapack.dpstrf(scaled[np.ix_(free, free)], tolerance)
    independent, factor = free[order[:rank] - 1], factor[:rank, :rank]
    bounded = np.flatnonzero(search.traits.linear & (diagonal > 0) & ~loose)
    others = np.concatenate([free[order[rank:] - 1], bounded])
    explained = solve_triangular(factor, scaled[np.ix_(independent, others)], trans="T")
    dependent = np.flatnonzero(np.abs(1 - np.square(explained).sum(axis=0)) <= tolerance)
    if not 0 < len(dependent) <= _MOST_DIRECTIONS:
        return None

    # Each dependent parameter, less its regression on the independent ones.
    basis, weak = np.eye(len(diagonal)), []
    regression = solve_triangular(factor, explained[:, dependent])
    for p, slopes in zip(others[dependent], regression.T, strict=True):
        direction = np.zeros(len(diagonal))
        direction[independent], direction[p] = -slopes / scale[independent], 1 / scale[p]
        if 0 < (felt := _curvature(search, point, direction)) < 10 * tolerance:
            basis[:, p] = direction / direction[p]
            group = np.flatnonzero(np.abs(direction) * scale > 1e-2)
            unit = np.sqrt(search.total_weight / felt) / scale[p]
            weak.append(Dependency(int(p), group, float(np.sqrt(felt)), float(unit)))
    return Sheared(search.likelihood, basis, weak) if weak else None


def _curvature(search: Search, point: Iterate, direction: Floats) -> float:
    """Along a direction of unit scaled length; 0 if the likelihood is level, or not quadratic."""

    def measured(length: float) -> float:
        ends = (search.likelihood.value(point.x + d * direction) for d in (length, -length))
        return (2 * point.value - sum(ends)) / length**2

    # A nest's scale magnifies that rounding, which would then pass for a curve.
    largest = point.x[search.constraints.is_scale].max(initial=1)
    longest = _LONGEST / largest / np.abs(direction / search.unit).max()
    length = np.sqrt(search.mean_weight / (100 * search.traits.flat))
    while length < longest:
        if (found := measured(length)) * length**2 > 0.03 * search.mean_weight:
            return found if 0.7 * found < measured(length / 3) < 1.4 * found else 0.0
        length *= 10
    return 0.0
