"""The search for the lowest of several minima of the GMM objective.

A term such as s * draw * x gives the same shares for s and -s if the draws are symmetric. A finite
sample is only nearly so, and each pattern of signs then has a minimum of its own. So the further
starts are the *mirror images* of the best point, and after them scattered points.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from .._engine.utility import slots_in
from .._estimation.maxima import SMALL_MODEL, Maximum, tally
from .._expressions.nodes import ZERO, Node
from .._ground.arrays import Bools, Floats
from .._ground.errors import InputError
from .._kernels.tables import Level
from .demand import Demand, Means
from .search import Moments, Search

_SAME = 2e-3  # of the objective, in units of chi-squared: runs that end so near found one minimum
_MOST_ITERATIONS = 60
_MOST_MIRRORS = 32


def _factors(node: Node) -> set[Node]:
    """The consumers' columns and draws of which it is a multiple."""
    if node.op in ("mul", "mulz"):
        return set().union(*map(_factors, node.args))
    if node.op in ("neg", "div"):
        return _factors(node.args[0])
    if node.level == Level.SITUATION and not slots_in([node]):
        return {node}
    first = {"add": 0, "sub": 0, "where": 1, "select": 1}.get(node.op, len(node.args))
    parts = [_factors(x) for x in node.args[first:] if x is not ZERO]
    return set.intersection(*parts) if parts else set()


class Starts:
    """Follows further starts for each GMM step. `count` includes the first; without it, there are
    as many as the model needs, and one that heads for a higher minimum is given up."""

    def __init__(self, demand: Demand, first: Means, count: int | None) -> None:
        self._demand, self._first, self._count = demand, first.x, count
        self._unit = demand.units(demand.point_of(first))
        factors = [_factors(node) for node in demand.nodes]
        groups = (tuple(z in own for own in factors) for own in factors for z in own)
        # Each has the parameters that multiply one column or draw.
        self._groups: list[Bools] = [np.array(x) for x in sorted(set(groups), reverse=True)]
        self._spreads = np.any([np.zeros(len(first.x), bool), *self._groups], axis=0)
        self._runs: list[Means] = []  # where the other starts have got to
        self._signs: set[tuple[float, ...]] = set()  # the patterns that were tried
        self._scatter, self._scattered = self._guesses(), 0
        self.tried, self.minima = 1, list[Maximum]()

    def _mirrors(self, moments: Moments, best: Means) -> list[Floats]:
        """The images near which there may be a minimum. If a group is multiplied by t, r changes by
        about (t - 1) a + (t^2 - 1) b, where a comes from the mean of its column in each market."""
        constraints, x, found = self._demand.constraints, best.x, []
        for own in self._groups + [self._spreads] * (len(self._groups) == 2):
            image = np.where(own, -x, x)
            if ((constraints.lower <= image) & (image <= constraints.upper)).all():
                found.append((own, image))
        if not found:
            return []
        residual, jacobian = moments.residual(best.delta), moments.residual(best.slopes)
        shifts, t = -moments.residual(self._demand.mean_slopes(best)), np.linspace(-2.5, 0, 26)

        def has_dip(own: Bools) -> bool:
            a, whole = shifts @ (own * x), jacobian @ (own * x)
            r = residual[:, None] + np.outer(a, t - 1) + np.outer(whole - a, t**2 - 1) / 2
            r -= jacobian[:, ~own] @ np.linalg.lstsq(jacobian[:, ~own], r)[0]
            return 0 < (r**2).sum(axis=0).argmin() < len(t) - 1

        return [image for own, image in found if has_dip(own)]

    def _pattern(self, x: Floats) -> tuple[float, ...]:
        return tuple(np.sign(x[own][np.abs(x / self._unit)[own].argmax()]) for own in self._groups)

    def _default_scattered(self, best: Search) -> int:
        demand, constraints, x = self._demand, self._demand.constraints, best.best.x
        engine = demand.crowd.engine
        if classes := len(engine.spec.mixing.classes):
            return 4 * classes
        on_arcs = demand.in_network[demand.searched] & ~constraints.is_scale
        stuck = self._spreads & (np.abs(x) < 1e-4 * self._unit)
        return 2 if (on_arcs | stuck).any() or best.ending != "converged" else 0

    def _guesses(self) -> Iterator[Floats]:
        """Around the first start, and the same on every run."""
        constraints, first, unit = self._demand.constraints, self._first, self._unit
        random, width = np.random.default_rng(0), constraints.upper - constraints.lower
        either = (constraints.lower < 0) & (constraints.upper > 0)
        while True:
            noise = random.standard_normal(len(first))
            x = first + np.maximum(unit, np.abs(first)) * noise * random.uniform(0.3, 1)
            wide = np.copysign(np.maximum(0.7 * unit, np.abs(first)), first) * np.exp(noise / 2)
            for own in self._groups:
                x[own] = wide[own] * (random.choice([-1, 1]) if all(either[own]) else 1)
            x = np.where(x < constraints.lower, 2 * constraints.lower - x, x)
            with np.errstate(invalid="ignore"):
                inside = constraints.lower + random.uniform(0.05, 0.95, len(x)) * width
            x = np.where(width < 10 * unit, inside, x)
            yield np.where(constraints.is_scale, first * 3 ** random.random(len(x)), x)

    def _further(self, moments: Moments, best: Callable[[], Search]) -> Iterator[Floats]:
        """The starts. Whenever the best point moves, its images come next."""
        mirrored, images = None, list[Floats]()
        most = self._count or (np.inf if len(self._first) <= SMALL_MODEL else 1)
        while self.tried < most and len(self._first):
            if (now := best()) is not mirrored:
                mirrored, images = now, self._mirrors(moments, now.best)
                self._signs.add(self._pattern(now.best.x))
            images = [x for x in images if self._pattern(x) not in self._signs]
            if images and len(self._signs) < _MOST_MIRRORS:
                self._signs.add(self._pattern(x := images[0]))
            elif self._count or self._scattered < self._default_scattered(now):
                x, self._scattered = next(self._scatter), self._scattered + 1
            else:
                return
            self.tried += 1
            yield x

    def _begin(self, x: Floats, best: Means) -> Means | None:
        constraints = self._demand.constraints
        inside = constraints.project(np.clip(x, constraints.lower, constraints.upper), self._unit)
        with suppress(InputError):  # the utility is not finite there
            if inside is not None:
                guess = best.delta if (np.abs(inside) == np.abs(best.x)).all() else None
                return self._demand.at(inside, guess, rough=True)
        return None

    def follow(
        self,
        moments: Moments,
        first: Search,
        iterations: int,
        report: Callable[[float], None],
    ) -> Iterator[Search]:
        """Each search that ends lower than the best so far. `report` gets the best objective."""
        best, waiting, self._runs = first, self._runs, []
        ends = [first.value] if first.ending == "converged" else []
        unit, further = moments.unit(first.best.delta), self._further(moments, lambda: best)
        while True:
            converged = best.ending == "converged"
            means: Means | None
            if waiting:
                means = waiting.pop(0)
            elif (x := next(further, None)) is not None:
                means = self._begin(x, best.best)
            else:
                break
            if means is None:
                continue
            report(best.value)
            run = Search(self._demand, moments, means, lambda _: None, rough=True)
            rival = best.value if converged and self._count is None else np.inf
            run.run(min(iterations, _MOST_ITERATIONS), rival)
            lower = run.value < best.value - _SAME * unit
            if lower or (run.ending == "converged" and not converged):
                if (exact := self._demand.at(run.best.x, run.best.delta)) is not None:
                    run = Search(self._demand, moments, exact, lambda _: None)
                    run.run(iterations)
                    if run.ending == "converged" or not converged:
                        best, run = run, best
                        ends += [best.value] * (best.ending == "converged")
                        yield best
            elif run.ending == "converged":
                ends.append(run.value)
            self._runs.append(run.best)
        self.minima = tally(-best.value, [-x for x in ends or [best.value]], _SAME * unit)
