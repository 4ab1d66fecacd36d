"""A search for a good assortment of any network and any mixture of tastes.

It adds, drops and swaps products, many at a time and then singly, and kicks the result to leave
local optima. It works on a pool of likely products, which the whole shelf then replenishes.
Its effort is counted and not timed, so its answer is always the same.
"""

from collections.abc import Callable

import numpy as np

from .._ground.arrays import Bools, Floats
from .limits import Limits
from .shelves import Shelves

_OVERHEAD = 2000  # of a call, in pairs
_EFFORT = 6e6  # in pairs, for the kicks
_MOST_EFFORT = 1.5e8  # for everything
_FAILURES = 25  # kicks in a row that find nothing, after which it stops
_POOL = 300
_CLOSE = 1e-12
_SWAPPED = 300  # of the least useful members, in one pass


def by_margin(shelf: Shelves, limits: Limits) -> Bools:
    """The best of the assortments that take the highest margins first."""
    total, margin = shelf.totals()
    order = np.flatnonzero(limits.optional)
    order = limits.first_of(order[np.argsort(-margin[order] / total[order], kind="stable")])
    counts = np.unique(np.geomspace(1, max(len(order), 1), 30).round().astype(int))
    return max((limits.with_always(order[:n]) for n in counts), key=shelf.profit)


class _Climber:
    def __init__(self, shelf: Shelves, limits: Limits, effort: float) -> None:
        self._shelf, self._limits, self.effort = shelf, limits, effort
        self._noise = 1e-13 * shelf.largest_margin
        self._cost = shelf.pairs + shelf.nests + _OVERHEAD

    def _gains(self, x: Bools) -> Floats:
        self.effort -= self._cost
        return self._shelf.gains(x)

    def _stride(self, x: Bools) -> int:
        return 1 + int((x & self._limits.optional).sum()) // 6

    def in_bulk(self, x: Bools) -> tuple[Bools, float]:
        """Moves the products that gain most, as many as still gain together."""
        limits, profit = self._limits, self._shelf.profit(x)
        count = self._stride(x)
        while self.effort > 0:
            gains = self._gains(x)
            worth = np.where(x, -gains, gains)
            moved = limits.greedy(worth) ^ x
            # What a move gains: a swap pits a newcomer against the least of those that leave.
            rival = worth[moved & x].min() if (moved & x).any() else 0
            edge = np.where(x, gains, gains - max(rival, 0) * ~limits.addable(x))[moved]
            edge = -np.sort(-edge[edge > 0])
            while True:
                hurdle = edge[count] if count < len(edge) else 0
                trial = limits.greedy(np.where(x, worth + hurdle, worth * (worth > hurdle)))
                if (found := self._shelf.profit(trial)) > profit + self._noise:
                    x, profit = trial, found
                    count = min(2 * count, self._stride(x))
                    break
                if not (count := min(count, len(edge)) // 2):
                    return x, profit
        return x, profit

    def _with_best(self, x: Bools, barred: Bools | None = None) -> Bools:
        """With the one further product that gains most, if any does."""
        fits = self._limits.addable(x) if barred is None else self._limits.addable(x) & ~barred
        if not fits.any() or (gains := np.where(fits, self._gains(x), 0)).max() <= self._noise:
            return x
        return x | (np.arange(len(x)) == gains.argmax())

    def climb(self, x: Bools) -> tuple[Bools, float]:
        """To where no one product gains by joining, leaving or taking another's place."""
        x, profit = self.in_bulk(x)
        every, better = np.arange(len(x)), True
        while better and self.effort > 0:
            members, better = np.flatnonzero(x & self._limits.optional), False
            for j in [-1, *members[np.argsort(-self._gains(x)[members])][:_SWAPPED]]:
                trial = self._with_best(x & (every != j))
                if (trial != x).any() and (
                    found := self._shelf.profit(trial)
                ) > profit + self._noise:
                    x, profit, better = trial, found, True
                if self.effort <= 0:
                    break
        return x, profit

    def kicked(self, x: Bools, rng: np.random.Generator) -> Bools:
        """Without a few of its products, and with a random other and then the best that fit."""
        members = np.flatnonzero(x & self._limits.optional)
        barred = np.isin(np.arange(len(x)), rng.permutation(members)[: rng.integers(1, 5)])
        x = x & ~barred
        if len(others := np.flatnonzero(self._limits.addable(x) & ~barred)) and rng.integers(2):
            x[rng.choice(others)] = True
        for _ in range(barred.sum()):
            x = self._with_best(x, barred)
        return x


def _likely(shelf: Shelves, limits: Limits, x: Bools, rng: np.random.Generator) -> Bools:
    """The products that would gain most beside this assortment, or beside random parts of it,
    since a member hides its close substitutes."""
    members = x & limits.optional
    columns = tuple((code, 2 * room + 2) for code, room in limits.columns)
    wide = Limits(
        x, limits.optional & ~x, _POOL // 3 + min(limits.size, int(members.sum())), columns
    )
    parts = (x & ~(members & (rng.random(len(x)) < part)) for part in (0, 0.2, 0.4, 0.6))
    return np.any([wide.greedy(shelf.gains(part)) for part in parts], axis=0)


def first_guess(shelf: Shelves, limits: Limits) -> Bools:
    """The better of `by_margin`, and of adding whatever gains most."""
    greedy = _Climber(shelf, limits, _EFFORT).in_bulk(limits.always)[0]
    return max(greedy, by_margin(shelf, limits), key=shelf.profit)


def search(
    shelf: Shelves,
    limits: Limits,
    starts: list[Bools],
    hints: Bools,
    report: Callable[[float], None],
) -> Bools:
    """The best that it finds from the given assortments. `hints` are products worth trying."""
    rng, pool = np.random.default_rng(0), np.any(starts, axis=0) | limits.optional
    if pool.sum() > 2 * _POOL:
        pool = np.any(
            [*starts, hints, _likely(shelf, limits, max(starts, key=shelf.profit), rng)], axis=0
        )
    effort, kicks, profit = _MOST_EFFORT, _EFFORT, -np.inf
    while True:
        climber = _Climber(shelf.only(pool), limits.only(pool), effort)
        x, found = max((climber.climb(x[pool]) for x in starts), key=lambda end: end[1])
        stop, failures = max(0, climber.effort - kicks), 0
        patience = 1 + _FAILURES // (1 + int(x.sum()) // 20)  # a kick hardly moves a large range
        while failures < patience and climber.effort > stop:
            report(found)
            trial, reached = climber.climb(climber.kicked(x, rng))
            failures = 0 if reached > found + _CLOSE * abs(found) else failures + 1
            x, found = (x, found) if failures else (trial, reached)
        best = np.zeros_like(pool)
        best[pool] = x
        if (
            found <= profit + _CLOSE * abs(found)
            or climber.effort <= 0
            or pool[limits.optional].all()
        ):
            return best
        report(found)
        pool, profit, starts = pool | _likely(shelf, limits, best, rng), found, [best]
        effort, kicks = climber.effort, 0
