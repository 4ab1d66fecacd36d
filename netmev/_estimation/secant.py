"""A search for likelihoods whose Hessian is dear: the scores' outer product, corrected by the
latest changes in the gradient."""

from collections import deque
from functools import cached_property

import numpy as np

from .._arrays import Floats
from .._kernels.tables import Mode
from .search import Iterate, Search


class SecantSearch(Search):
    """Set `exact` to go over to the likelihood's own Hessian."""

    exact = False

    @cached_property
    def _trail(self) -> deque[tuple[Floats, Floats]]:
        return deque(maxlen=len(self.unit) + 8)

    def at(self, x: Floats, curvature: bool = True) -> Iterate:
        if self.exact or not curvature:
            return super().at(x, curvature)
        value, gradient, _ = self.likelihood._derivatives(x, Mode.GRADIENT)
        self._note(x, value)
        matrix = self.likelihood._score_products(x, robust=False)
        trail = self._trail
        if np.isfinite(value) and not (trail and np.array_equal(trail[-1][0], x)):
            trail.append((x, gradient))
        for (old_x, old_gradient), (new_x, new_gradient) in zip(
            trail, list(trail)[1:], strict=False
        ):
            step, fall = new_x - old_x, old_gradient - new_gradient
            image = matrix @ step
            if step @ fall > 1e-3 * (step @ image) > 0:  # BFGS
                matrix = (
                    matrix
                    + np.outer(fall, fall) / (step @ fall)
                    - np.outer(image, image) / (step @ image)
                )
        return Iterate(x, value, gradient, matrix)
