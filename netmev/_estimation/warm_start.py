"""Cheap ways to get near the optimum before the full search begins."""

from collections.abc import Callable

import numpy as np

from .._ground.arrays import Floats
from .._ground.errors import InputError
from .newton import newton
from .search import Iterate, Search

_SAMPLES = 16, 6  # with many situations, the warm start fits one in this many
_MOST_SIGNS = 6


def warm_start(
    search: Search,
    climb: Callable[[Search, Iterate, float], Iterate] | None = None,
    samples: tuple[int, ...] = _SAMPLES,
) -> Iterate:
    """`climb` is for the way from far off, which with many situations lies within the sample."""

    def near(search: Search) -> Iterate:
        first = _first_point(search)
        point = _choose_signs(search, first)
        return climb(search, point, point.value - first.value) if climb else point

    likelihood = search.likelihood
    if (nearly := likelihood.rough()) is not None:
        rough = search.trial(nearly, 30)
        point = _choose_signs(rough, _first_point(rough))
        end = newton(rough, point, enough=5 * rough.mean_weight)
        x = search.constraints.project(end.point.x + end.stationary * end.step, search.unit)
        point = search.at(end.point.x if x is None else x)
        if point.finite and point.value >= likelihood.start_value:
            return point
    for every in samples:
        if (sample := likelihood.thinned(every)) is None:
            continue
        rough = search.trial(sample, 30)
        rough.total_weight /= every
        found = newton(rough, near(rough), enough=1e-4 * rough.total_weight).point
        point = search.at(found.x)
        if point.finite and point.value >= likelihood.start_value:
            return point
        break
    return near(search)


def _first_point(search: Search) -> Iterate:
    point = search.at(search.likelihood.start)
    if not point.finite:
        search.likelihood.require_finite_slopes(point.x)
        raise InputError(
            "The log-likelihood's derivatives are not finite at the start. Give other start values."
        )
    return point


def _choose_signs(search: Search, point: Iterate) -> Iterate:
    """A factor or a divisor cannot pass through 0, so each one that started at 1 also tries -1."""
    likelihood = search.likelihood
    start, signs = likelihood.start, np.flatnonzero(search.traits.unknown_signs)[:_MOST_SIGNS]
    if not len(signs):
        return _fit_linear_part(search, point)

    def rough_fit(x: Floats) -> Iterate:
        rough = search.trial(likelihood, 25)
        point = rough.at(x)
        if not point.finite:
            return point
        return newton(rough, _fit_linear_part(rough, point), enough=1e-3 * rough.mean_weight).point

    best = rough_fit(start)
    for i in signs:
        flipped = start.copy()
        flipped[i] *= -1
        if search.constraints.feasible(flipped):
            other = rough_fit(flipped)
            if other.finite and other.value > best.value + 0.01 * search.mean_weight:
                start, best = flipped, other
    return search.at(best.x)


def _fit_linear_part(search: Search, point: Iterate) -> Iterate:
    """Scales and shapes say nothing until the utilities do."""
    linear = search.traits.linear
    if linear.any() and not linear.all() and search.traits.exact_hessian:
        return newton(search, point, linear, enough=0.01 * search.total_weight).point
    return point
