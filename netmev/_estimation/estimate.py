"""The maximum of any objective: the chosen method from one start, then from others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from .._engine.noise import Noise
from .._ground.arrays import Floats
from .._ground.memory import require_memory
from .._kernels import one_blas_thread
from .._likelihood.linearisation import reusing_memory
from .._likelihood.objective import Objective
from .._likelihood.ridge import penalised
from .adaptive import AdaptiveSearch
from .blend import Blend
from .centred import SAME_MAXIMUM, maximise_centred
from .diagnosis import Diagnosis
from .em import Recursion
from .finish import Ending, Found, finish
from .lazy import LazySearch
from .maxima import SAME, SMALL_MODEL, Maximum, default_count, race, scatter, tally
from .newton import newton
from .search import Iterate, Search
from .secant import SecantSearch
from .shear import Sheared, shear
from .trust_constr import trust_constr
from .warm_start import warm_start
from .watcher import Watcher

_MANY = 400  # parameters: beyond it, steps take products with the Hessian
MOST_DENSE = 4000  # and beyond it, so do the diagnosis and the standard errors
_LAZY_ITERATIONS = 80
_NEAR = 1e-3  # Newton's caution within a few units of the maximum

Driver = Callable[[Search, Floats], Found]  # a method that takes the place of Newton's steps
METHODS: dict[str, Driver | None] = {
    "trust-constr": None,
    "newton": None,
    "adaptive": lambda search, x: AdaptiveSearch(search).run(x),
    "em": lambda search, x: Recursion(search).run(x),
}


@dataclass(frozen=True)
class Estimate:
    likelihood: Objective
    x: Floats
    loglikelihood: float
    ending: Ending
    method: str
    history: pd.DataFrame  # a row for each iteration
    maxima: list[Maximum]
    starts: int = 1
    diagnosis: Diagnosis | None = None  # None if it was interrupted
    noise: Noise | None = None  # if the method measured it


def require_room(count: int) -> None:
    require_memory(
        100 * count**2,
        f"A fit of {count:,} parameters",
        "Merge levels of b[column], get a constant for each alternative from `constants=True`, or"
        " correlate fewer tastes.",
    )


def estimate(
    likelihood: Objective,
    method: str,
    max_iterations: int,
    watcher: Watcher | None,
    starts: int | None = None,
) -> Estimate:
    """`starts` are by default as many as the likelihood needs."""
    likelihood, driver = penalised(likelihood), METHODS[method]
    search = _search(likelihood, bool(driver), max_iterations, watcher)
    # Such a method ends only within the simulation error of a maximum.
    noisy, tried = bool(driver and search.traits.mixing.random), 1
    same = SAME * (25 if noisy else 1)  # how near two values are of one maximum
    others: list[float] = []
    with one_blas_thread(), reusing_memory():
        resumed = search.resume()
        try:
            if search.traits.mixing.centred:
                climb = partial(_drive, driver=driver) if driver else _polish
                found, others, tried = maximise_centred(search, climb, bool(driver), starts)
                same = SAME_MAXIMUM
            else:
                found = _drive(search, driver) if driver else _maximise(search, method, resumed)
                if found.ending != "iteration limit":
                    count = starts or (1 if noisy else default_count(search, found.diagnosis))
                    found, others, tried = _try_other_starts(
                        search, found, driver, noisy, count, not starts
                    )
        except KeyboardInterrupt:
            search.keep(search.best_x, last=True)
            x, kept = (
                search.original(search.best_x),
                search.likelihood is likelihood and not search.traits.mixing.centred,
            )
            value = search.best_value if kept else likelihood.value(x)
            return Estimate(
                likelihood, x, value, "interrupted", method, _table(search), [Maximum(value, 1)]
            )
    likelihood, x, diagnosis = found.likelihood, found.point.x, found.diagnosis
    search.keep(x, last=True)
    if isinstance(likelihood, Sheared):
        x, diagnosis = likelihood.original(x), likelihood.unsheared(diagnosis)
        likelihood = likelihood.inner
    maxima = tally(found.value, others or [found.value], same * search.mean_weight)
    ending, history, noise = found.ending, _table(search), found.noise
    return Estimate(
        likelihood, x, found.value, ending, method, history, maxima, tried, diagnosis, noise
    )


def _search(
    likelihood: Objective, driven: bool, iterations: int, watcher: Watcher | None
) -> Search:
    """The kind that suits the cost of the Hessian."""
    traits, count = likelihood.traits, len(likelihood.start)
    plain = traits.products and not driven
    if not (plain and count > MOST_DENSE):
        require_room(count)
    kind = Search if traits.exact_hessian else SecantSearch
    if plain and count <= _MANY and traits.dear_hessian:
        kind = LazySearch
    search = kind(likelihood, iterations, watcher)
    search.dense = not (plain and count > _MANY)
    return search


def _table(search: Search) -> pd.DataFrame:
    return pd.DataFrame(search.history, pd.RangeIndex(1, len(search.history) + 1, name="iteration"))


def _try_other_starts(
    search: Search, first: Found, driver: Driver | None, noisy: bool, count: int, prune: bool
) -> tuple[Found, list[float], int]:
    """The best maximum, where each run that was followed ended, and the number of starts."""
    if count == 1 or not len(first.point.x):
        return first, [], 1
    if isinstance(search.likelihood, Sheared):
        driver = None
    if driver and noisy:
        others = scatter(search, first.point.x, count - 1)
        runs = (driver(search.trial(search.likelihood, search.max_iterations), x) for x in others)
        found = [first, *(end for end in runs if end.ending == "converged")]
        return max(found, key=lambda x: x.value), [x.value for x in found], 1 + len(others)

    # Mixed likelihoods can have maxima within a standard error of each other.
    is_peak = first.ending == "converged" and search.traits.products and search.dense
    known = first.point if is_peak else None
    ends, tried = race(search, first.point.x, count - 1, prune, known)
    best, beaten = first, np.inf
    if search.traits.stalled_gain > 1e-3:  # on kinks, the last digits take hundreds of steps
        search.slack = search.traits.stalled_gain / 10
    values = np.array([point.value for point in ends])
    for point in ends:
        if point.value < first.value + SAME * search.mean_weight:
            break
        if point.value < beaten:  # or else it is where the last one ran away
            other = driver(search, point.x) if driver else finish(search, search.at(point.x))
            if other.ending == "converged" or first.ending != "converged":
                best = other  # which may end below the maximum, as EM with constants does
                values[np.abs(values - point.value) < SAME * search.mean_weight] = best.value
                break
            beaten = point.value - SAME * search.mean_weight
    own = [first.value] if first.ending == "converged" or best is first else []
    return best, own + values.tolist(), 1 + tried


def _straighten(search: Search, point: Iterate) -> Iterate | None:
    """Goes over to coordinates that tell nearly dependent columns apart, if there are any."""
    if isinstance(search.likelihood, Sheared):
        return None
    curvature = point.curvature
    if not search.traits.exact_hessian:
        curvature = search.likelihood.score_products(point.x, robust=False)
    if (sheared := shear(search, point, curvature)) is None:
        return None
    search.go_over(sheared, sheared.position)
    return search.at(sheared.position(point.x))


def _drive(search: Search, driver: Driver) -> Found:
    found = driver(search, search.best_x.copy())
    doubtful = found.diagnosis.together or found.ending in ("diverged", "stalled")
    if doubtful and (point := _straighten(search, found.point)):
        search.exact = True
        return finish(search, search.at(point.x))
    return found


def _maximise(search: Search, method: str, resumed: bool) -> Found:
    if isinstance(search, LazySearch):
        return _maximise_lazily(search, resumed)
    climb = trust_constr if method == "trust-constr" and search.dense else None
    point = search.at(search.best_x) if resumed else warm_start(search, climb)
    if not search.dense:
        return _maximise_by_products(search, point)
    if not search.traits.exact_hessian:
        return _polish(search, point)
    caution = 1 if search.likelihood.rough() is None else _NEAR
    return _release_traps(search, finish(search, _straighten(search, point) or point, caution))


def _polish(search: Search, point: Iterate | None = None) -> Found:
    """Secant steps first, unless the search has already gone over to the Hessian."""
    point = point or search.at(search.best_x)
    point = _straighten(search, point) or point
    if not search.exact and (blend := Blend.at(search, point.x)):
        point = blend.climb()
    if not search.exact:
        enough = 0.3 if search.traits.quick_hessian else 1e-9
        x = newton(search, point, enough=enough * search.mean_weight).point.x
        search.exact = True
        point = search.at(x)
    return finish(search, point, caution=0.01)


def _maximise_lazily(search: LazySearch, resumed: bool) -> Found:
    point = search.at(search.best_x) if resumed else warm_start(search, samples=())
    budget, weight = search.max_iterations, search.mean_weight
    search.max_iterations = min(budget, search.iterations + _LAZY_ITERATIONS)
    point, search.near = newton(search, point, enough=weight).point, True
    # Go so far that the last Hessian leaves no step to take, even on a flat peak.
    x = newton(search, search.at(point.x), enough=1e-13 * weight, caution=_NEAR).point.x
    search.max_iterations, search.exact = budget, True
    point = search.at(x)
    return _release_traps(search, finish(search, _straighten(search, point) or point, _NEAR**2))


def _maximise_by_products(search: Search, point: Iterate) -> Found:
    """If a dense Hessian fits, it gives the diagnosis, and any steps that are still needed."""
    if len(point.x) > MOST_DENSE:
        return finish(search, point)
    outcome, search.dense = newton(search, point), True
    point = search.at(outcome.point.x)
    if straight := _straighten(search, point):
        return finish(search, straight)
    return finish(search, point, done=replace(outcome, point=point) if outcome.stationary else None)


def _release_traps(search: Search, best: Found) -> Found:
    """A share of 0 or a huge scale cuts the slopes that could lead back, and so traps a search."""
    constraints, x, on_arcs = search.constraints, best.point.x, search.traits.on_arcs
    bound = np.isin(np.arange(len(x)), constraints.jacobian(x)[best.diagnosis.active].indices)
    trapped = (on_arcs & bound) | (constraints.capped & (x == constraints.upper))
    if not trapped.any() or len(x) > SMALL_MODEL or best.ending != "converged":
        return best
    start = search.likelihood.start
    released = np.where(trapped | on_arcs, start, x)
    for restart in released, np.where(constraints.is_scale, 1 + (start - 1) / 10, released):
        inside = constraints.project(restart, search.unit)
        if inside is not None and (point := search.at(inside)).finite:
            other = finish(search, point, caution=30)
            if other.ending == "converged" and other.value > best.value + 1e-6 * search.mean_weight:
                best = other
    return best
