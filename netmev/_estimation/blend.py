"""Steps between EM's and Newton's, for latent classes far from a maximum.

There minus the Hessian, N, has negative directions, and Newton steps crawl. The information C that
the data would hold if each person's class were known has none: with it, a step is one of EM, which
is safe but slow near the end. So the curvature is (1 - s) N + s C, and the share s of EM halves
after each step that gains what it promised.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._ground.arrays import Floats, dense_if_small
from .._solvers.quadratic import solve_quadratic
from .search import Iterate, Search

_MARGIN = 0.3  # the blend must be positive without this part of its EM
_NEAR = 0.05  # a step that promises less is left to Newton's method
_MOST_REJECTIONS = 12


@dataclass
class Blend:
    """One run."""

    search: Search
    point: Iterate
    complete: Floats  # at the point
    damping: float
    share: float = 1.0
    is_near: bool = False  # or else it can get no further
    top: float = np.nan  # if it is near a maximum: the value that it expects there

    @classmethod
    def at(cls, search: Search, x: Floats) -> "Blend | None":
        """None unless the likelihood has classes alone. The search goes over to the Hessian."""
        if (complete := search.likelihood.complete_information(x)) is None:
            return None
        search.exact = True
        return cls(search, search.at(x), complete, 1e-3 * search.total_weight)

    def climb(self) -> Iterate:
        """Until it is near a maximum, or the search is exhausted."""
        while not (self.is_near or self.search.exhausted):
            if any(self._try_step() for _ in range(_MOST_REJECTIONS)) and not self.is_near:
                self.search.count("newton")
            else:
                self.is_near = True
        return self.point

    def _curvature(self, damping: Floats) -> tuple[Floats, Floats | None]:
        """The blend, with as much EM as makes it safely positive; and its damped factor."""
        exact, complete = self.point.curvature, self.complete
        while True:
            blend = exact + self.share * (complete - exact)
            damped = blend + damping
            if self.share == 1:
                break
            if not lapack.dpotrf(damped - _MARGIN * self.share * complete, lower=True)[1]:
                break
            self.share = min(1, max(1.5 * self.share, 0.02))
        factor, failed = lapack.dpotrf(damped, lower=True, clean=True)
        return blend, None if failed else factor

    def _try_step(self) -> bool:
        """Whether it has moved, or need not."""
        search, point, constraints = self.search, self.point, self.search.constraints
        size = search.size(point.x)
        blend, factor = self._curvature(np.diag(self.damping / size**2))
        step = None
        if factor is not None:
            rows, gaps = constraints.jacobian(point.x), np.maximum(constraints.gaps(point.x), 0)
            step = solve_quadratic(factor, point.gradient, dense_if_small(rows), -gaps)
        if step is None:  # a utility that is not linear can make even C indefinite
            self.damping = max(10 * self.damping, 1e-3 * search.total_weight)
            return False
        gain = float(step @ (point.gradient - blend @ step / 2))
        if gain < _NEAR * search.mean_weight:
            self.is_near, self.top = True, point.value + gain
            return True

        x = constraints.project(point.x + step, search.unit)
        trial = None if x is None else search.at(x)
        ratio = (trial.value - point.value) / gain if trial and trial.finite else -np.inf
        if ratio > 0.75:
            self.damping, self.share = min(self.damping / 10, 10 * gain), self.share / 2
        elif ratio > 0.25:
            self.damping /= 2
        else:  # enough to halve this step
            self.damping = max(3 * self.damping, 2 * gain / np.square(step / size).sum())
            self.share = min(1, max(2 * self.share, 0.05))
        if trial is None or ratio < 1e-4:
            return False
        complete = search.likelihood.complete_information(trial.x)
        assert complete is not None
        self.point, self.complete = trial, complete
        return True
