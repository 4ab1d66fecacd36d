"""A search for likelihoods whose exact Hessian costs many gradients, as with hundreds of parameters
and thousands of choice sets. It takes the curvature seldom, and updates it by BFGS in between."""

import numpy as np
from scipy.linalg import eigh

from .._ground.arrays import Floats
from .._likelihood.objective import Objective
from .search import Iterate, Search
from .secant import SecantSearch, updated

_SAMPLE = 6  # far from the maximum, one situation in up to so many gives the curvature
_FAR = 0.2  # and gives it again once the parameters have moved by this part of their size
_STEPS = 24  # near the maximum, the Hessian serves so many steps


class LazySearch(SecantSearch):
    """Set `near` to go over from a sample's scores to the Hessian, and `exact` to take that at
    every step."""

    near = False

    _last: Iterate | None = None
    _taken: Floats | None = None  # where the curvature was last taken
    _age = _STEPS

    def at(self, x: Floats, curvature: bool = True) -> Iterate:
        if self.exact:
            return super().at(x, curvature)
        self._age += self.near and curvature
        if curvature and self.near and self._age >= _STEPS:
            if not (point := Search.at(self, x)).finite:
                return point
            self._age, matrix = 0, _reflected(point.curvature)
        elif not (point := Search.at(self, x, False)).finite:
            return point
        elif self._last is None or (curvature and not self.near and self._has_moved(x)):
            matrix = self._from_sample(x)
        else:
            matrix = self._carried(self._last, point)
        self._last = Iterate(x, point.value, point.gradient, matrix)
        return self._last

    def trial(self, likelihood: Objective, iterations: int) -> Search:
        other = LazySearch(likelihood, min(iterations, self.max_iterations))
        other.near = self.near
        return other

    def _carried(self, last: Iterate, point: Iterate) -> Floats:
        """The last curvature, updated. Near the maximum the likelihood is more nearly quadratic in
        1 / mu than in mu, so a scale's row also changes as 1 / mu^2: half of that before the
        update, which sees the middle of the step, and half after."""
        scales = self.constraints.is_scale & self.near
        ratio = np.divide(last.x, point.x, out=np.ones(len(scales)), where=scales)
        half, step = np.outer(ratio, ratio), point.x - last.x
        return half * updated(half * last.curvature, step, last.gradient - point.gradient)

    def _has_moved(self, x: Floats) -> bool:
        return bool(np.mean(np.square((x - self._taken) / self.size(x))) > _FAR**2)

    def _from_sample(self, x: Floats) -> Floats:
        self._taken = x
        for every in range(_SAMPLE, 1, -1):
            if (sample := self.likelihood.thinned(every)) is not None:
                return every * sample.score_products(x, robust=False)
        return self.likelihood.score_products(x, robust=False)


def _reflected(curvature: Floats) -> Floats:
    """With each eigenvalue's size, in units that make the diagonal 1."""
    scale = np.sqrt(np.abs(curvature.diagonal())) + 1e-150
    values, vectors = eigh(curvature / scale / scale[:, None], driver="evd")
    vectors *= scale[:, None]
    return (vectors * np.abs(values)) @ vectors.T
