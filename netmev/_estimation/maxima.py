"""The search for the best of several maxima: short runs from scattered starts, of which only the
promising ones go on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.linalg import solve_triangular

from .._ground.arrays import Floats
from .._specification.expansion import cholesky_name
from .blend import Blend
from .diagnosis import Diagnosis
from .newton import newton
from .search import Iterate, Outcome, Search

SMALL_MODEL = 50  # parameters: beyond it, further starts are the user's to ask for
_ROUND = 6  # iterations
_MOST_ITERATIONS = 200
# In log-likelihood units, for choices of weight 1.
_ROUGH = 1e-4  # a run that predicts less gain is over
SAME = 0.02  # runs that end so near each other found one maximum, up to the classes' order


@dataclass(frozen=True)
class Maximum:
    loglikelihood: float
    starts: int


def default_count(search: Search, diagnosis: Diagnosis) -> int:
    """How many starts a likelihood of this kind needs, given where the first one ended."""
    mixing = search.traits.mixing
    if mixing.classes:
        return 4 if mixing.random else min(max(24, 6 * len(mixing.classes)), 48)
    if len(mixing.correlated) > 1:
        return 4
    stuck = search.traits.spreads & diagnosis.pinned
    return 3 if (stuck | search.traits.on_arcs).any() and len(stuck) <= SMALL_MODEL else 1


def scatter(search: Search, best: Floats, count: int) -> list[Floats]:
    """Up to `count` feasible starts, the same ones on every run."""
    usable = (x for x in _feasible(search, best, count) if np.isfinite(search.likelihood.value(x)))
    return list(islice(usable, count))


def _feasible(search: Search, best: Floats, count: int) -> Iterator[Floats]:
    """Enough to find `count` at which the likelihood is defined."""
    own = search.constraints
    for x in islice(_guesses(search, best), 10 * count):
        if (inside := own.project(np.clip(x, own.lower, own.upper), search.unit)) is not None:
            yield inside


def _guesses(search: Search, best: Floats) -> Iterator[Floats]:
    """Whatever can trap a search is drawn afresh. The rest stays at its best value."""
    likelihood, constraints = search.likelihood, search.constraints
    random, start, mixing = np.random.default_rng(0), likelihood.start, search.traits.mixing
    place = {name: i for i, name in enumerate(likelihood.names)}

    def places(names: Iterator[str]) -> list[int]:
        return [place[name] for name in names if name in place]

    size, spreads = search.size(start), search.traits.spreads
    centre = np.where(spreads | search.traits.on_arcs | constraints.is_scale, start, best)
    if mixing.classes:  # they start as one
        centre = start.copy()
        for name in mixing.by_class:
            if own := places(f"{name}[{k}]" for k in mixing.classes):
                centre[own] = centre[own].mean()
    by_class = [places(f"{x}[{k}]" for x in mixing.by_class) for k in mixing.classes]
    columns = [places(cholesky_name(a, b) for a in mixing.correlated) for b in mixing.correlated]
    if search.dense and not (by_class or columns or spreads.any() or search.traits.on_arcs.any()):
        by_class = [list(np.flatnonzero(~constraints.is_scale))]
    # Tastes scatter as one choice's estimate would, which follows the columns' correlation.
    information = likelihood.score_products(centre, False) if by_class else np.zeros((0, 0))
    information = np.nan_to_num(information) * len(by_class) ** 2 / search.total_weight
    factors = [
        np.linalg.cholesky(
            information[np.ix_(own, own)] * (1 + 1e-9 * np.eye(len(own)))
            + np.diag(0.1 / size[own] ** 2)
        )
        for own in by_class
    ]
    shares = places(f"class[{k}]" for k in mixing.classes)
    width = constraints.upper - constraints.lower
    # EM steps find their way from farther off, and from nearby they all go the same way.
    blended = mixing.classes and not mixing.random and search.traits.quick_hessian
    reaches = (0.3, 1.3) if blended else (0.2, 0.6)
    while True:
        x, noise = centre.copy(), random.standard_normal(len(start))
        reach = random.uniform(*reaches)
        for own, factor in zip(by_class, factors, strict=True):
            x[own] *= np.exp(random.normal(0, 0.5) + random.normal(0, 0.2, len(own)))
            x[own] += reach * solve_triangular(factor, noise[own], 1, True, check_finite=False)
        x[shares] += noise[shares]
        for own in columns:
            x[own] = random.choice([-2, 2]) * start[own] + 0.1 * size[own] * noise[own]
        x[spreads] *= 3 * np.exp(noise[spreads] / 2)
        x[search.traits.unknown_signs] *= random.choice([-1, 1], len(x))[
            search.traits.unknown_signs
        ]
        x[constraints.is_scale] *= 3 ** random.random(len(x))[constraints.is_scale]
        bounded = search.traits.on_arcs & np.isfinite(width)
        x[search.traits.on_arcs] += (size * noise / 3)[search.traits.on_arcs]
        x[bounded] = (
            constraints.lower[bounded]
            + random.uniform(0.05, 0.95, len(x))[bounded] * (width[bounded])
        )
        yield x


def race(
    search: Search, best: Floats, count: int, prune: bool, known: Iterate | None = None
) -> tuple[list[Iterate], int]:
    """The maxima that up to `count` scattered starts lead to, roughly, best first; and how many
    starts there were. If `prune`, the first round of a few iterations drops the worse third of the
    runs, and each later one those that are not within reach of the best.
    A run whose next step lands on the `known` maximum has reached it."""

    def arrived(x: Floats) -> bool:
        assert known is not None
        gap = x - known.x
        near = (np.abs(gap) < 0.1 * search.size(x)).all()
        return bool(near and abs(gap @ known.curvature @ gap) < search.mean_weight)

    def advance(run: Search, point: Iterate) -> Outcome:
        caution = 1.0
        if (blend := blends[run]) and not blend.is_near:
            point, caution = blend.climb(), 0.01
            if not blend.is_near:
                return Outcome(point, False, 0 * point.x)
            for end in ended:  # in whatever order of the classes
                if abs(blend.top - end.value) < SAME / 4 * search.mean_weight:
                    return Outcome(end, True, 0 * point.x)
        # Far off, the scores' outer product is a cheaper guide than the Hessian, and as good.
        elif run.iterations and search.traits.quick_hessian and not run.exact:
            run.exact = True
            point = run.at(point.x)
        enough = max(_ROUGH, search.traits.stalled_gain) * search.mean_weight
        outcome = newton(run, point, None, enough, caution, arrived if known else None)
        if known and outcome.stationary and arrived(outcome.point.x + outcome.step):
            return replace(outcome, point=known)
        return outcome

    blends: dict[Search, Blend | None] = {}
    ended: list[Iterate] = []
    going = []
    for x in _feasible(search, best, count):
        run = search.trial(search.likelihood, _MOST_ITERATIONS)
        blends[run] = blend = Blend.at(run, x)
        if (point := blend.point if blend else run.at(x)).finite:
            going.append((run, point))
        if len(going) == count:
            break
    budget, count = min(_MOST_ITERATIONS, search.max_iterations), len(going)
    for limit in range(_ROUND, budget + _ROUND, _ROUND) if prune else [budget]:
        advanced = []
        for run, point in going:
            run.max_iterations = min(limit, budget)
            outcome = advance(run, point)
            search.offer(outcome.point, "other starts")
            if outcome.stationary:
                ended.append(outcome.point)
            elif run.exhausted:
                advanced.append((run, outcome.point, outcome.point.value - point.value))
        advanced.sort(key=lambda x: -x[1].value)
        kept = 2 * len(advanced) // 3 if limit == _ROUND else 0
        going = [
            (run, point)
            for rank, (run, point, gain) in enumerate(advanced)
            if rank < kept or (limit > _ROUND and point.value + 3 * gain >= search.best_value)
        ]
    return sorted(ended, key=lambda point: -point.value), count


def tally(best: float, others: list[float], same: float) -> list[Maximum]:
    """The distinct values, best first. Runs that rose above `best` found no maximum."""
    maxima = [Maximum(best, 0)]
    for value in sorted(others, reverse=True):
        last = maxima[-1]
        if value < last.loglikelihood - same:
            maxima.append(Maximum(value, 1))
        elif value <= best + same:
            maxima[-1] = Maximum(last.loglikelihood, last.starts + 1)
    return maxima
