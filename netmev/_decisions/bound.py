"""A profit that no allowed assortment exceeds, for any network and any mixture of tastes.

With scales of 1 or more, an agent's generating function G is convex and homogeneous. So N - z Y
at the root (see `shelf`) is at most G with each product's weight multiplied by max(m - z, 0). That
is a tower of concave powers of sums over the assortment. A tangent to each power makes it one sum
over the products, whose maximum is easy. Any tangents give a bound; better ones give a lower one.

Each part of the population works on its own agents. A `yield` pools a number with the other parts;
see `Divided.together`.
"""

from dataclasses import dataclass

import numpy as np

from .._forecast.divided import Steps
from .._ground.arrays import Bools, Floats, Ints, starts
from .envelope import Polygons
from .limits import Limits
from .shelf import Shelf, passed_up

_EFFORT = 6e6  # in pairs
_ROUNDING = 1e-12
# The slopes of a polygon's edges: times the agent's best profit, and from that to its top margin.
_UPPER = (-3, -0.8, 0, 0.4, 0.7, 0.87), (0.1, 0.22, 0.36, 0.5, 0.65, 0.8, 0.92)
_LOWER = (0, 0.4, 0.7, 1), (0.2, 0.45, 0.8)


@dataclass(frozen=True)
class _Whole:
    """Of the shelves of all parts together."""

    agents: int
    pairs: int
    links: int
    least_margin: float
    greatest_margin: float

    @property
    def largest_margin(self) -> float:
        """In size."""
        return max(-self.least_margin, self.greatest_margin)


def _added(parts: list[_Whole]) -> _Whole:
    agents, pairs, links, low, high = zip(*(vars(x).values() for x in parts), strict=True)
    return _Whole(sum(agents), sum(pairs), sum(links), min(low), max(high))


class _Tangents:
    """A tangent for each link, at the sum `_touch` of the nest below it."""

    def __init__(self, shelf: Shelf, whole: _Whole, limits: Limits, x: Bools) -> None:
        self._shelf, self._x, self._is_lone, pairs = shelf, x, whole.agents == 1, shelf.pairs
        self._fixed = limits.always[shelf.product]
        self._touch: Floats = np.zeros(0)
        self.arc_agent = shelf.wiring.nest_agent[shelf.nest]
        self._inner = np.flatnonzero(shelf.wiring.root[self.arc_agent] != shelf.nest)
        # By pair: the entry of `shelf.at_root` with the same agent and product.
        keys = shelf.pair_agent * shelf.products + pairs.group
        self.entry: Ints = np.searchsorted(keys[shelf.at_root], keys)
        self.agent, self.product = shelf.pair_agent[shelf.at_root], pairs.group[shelf.at_root]
        first = starts(np.bincount(self.agent, minlength=len(shelf.weight)))
        self._limits, self._place = limits, np.arange(len(self.agent)) - first[self.agent]

    def best_for_each(self, g: Floats) -> Bools:
        """The entries of a set for each agent, whose total no allowed one exceeds."""
        shelf, limits, agent, product = self._shelf, self._limits, self.agent, self.product
        if self._is_lone:
            return limits.relaxed(np.bincount(product, g, shelf.products))[product]
        size = min([limits.size, *(int(room.sum()) for _, room in limits.columns)])
        table = np.zeros((len(shelf.weight), self._place.max() + 1))
        table[agent, self._place] = g * limits.optional[product]
        chosen = table > 0
        if size < table.shape[1]:
            np.put_along_axis(chosen, np.argpartition(-table, size)[:, size:], False, axis=1)
        return chosen[agent, self._place] | limits.always[product]

    def linear(self, margin: Floats, unit: float) -> tuple[Floats, Floats]:
        """c by agent and g by entry of `shelf.at_root`, with N <= c + the sum of g, for these
        margins by arc. With m - z for them, N is N - z Y. `unit` is the largest of them in
        size, in any part, and keeps the powers from overflowing."""
        shelf, pairs, wiring = self._shelf, self._shelf.pairs, self._shelf.wiring
        unit = unit or 1.0
        term = margin / unit  # the root's arcs enter exactly
        term[self._inner] = np.maximum(term[self._inner], 0) ** shelf.scale[shelf.nest[self._inner]]
        term *= shelf.arc
        c = np.bincount(shelf.nest, term * self._fixed, len(shelf.scale))
        g = np.bincount(pairs.of_arc, term * ~self._fixed, len(pairs))
        power, link = shelf.power, pairs.link

        def through_links(sums: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
            base, own = sums[0][wiring.link_child], sums[1][pairs.child]
            if self._fresh:
                self._touch = np.bincount(
                    link, own * (self._x[pairs.group[pairs.child]] + 1e-4), len(power)
                )
            touch = np.maximum(self._touch, 1e-290)
            slope = power * (base + touch) ** (power - 1)
            height = (base + touch) ** power - slope * touch
            # A product that passes the point of touch by itself adds no more than it would alone.
            more, large = slope[link] * own, np.flatnonzero(own > touch[link])
            more[large] = (base[link[large]] + own[large]) ** power[link[large]] - height[
                link[large]
            ]
            self._fill = np.minimum(own / touch[link], 1)
            return (
                c + np.bincount(wiring.link_parent, shelf.link * height, len(c)),
                g + np.bincount(pairs.parent, shelf.link[link] * more, len(g)),
            )

        self._fresh, self._fill = not len(self._touch), np.zeros(0)
        top = passed_up(wiring, (c, g), through_links)
        return unit * top[0][wiring.root], unit * top[1][shelf.at_root]

    def follow(self, chosen: Bools, rate: float) -> None:
        """Moves each tangent toward the sum that the `chosen` entries give its nest."""
        pairs, power = self._shelf.pairs, self._shelf.power
        if not len(power):
            return
        filled = np.bincount(pairs.link, self._fill * chosen[self.entry[pairs.child]], len(power))
        self._touch = self._touch * np.exp(rate * np.clip(filled - 1, -1, 2) / np.sqrt(power))


def _rates(whole: _Whole) -> Floats:
    most = 80 if whole.links else 20
    return np.geomspace(1, 0.03, int(np.clip(_EFFORT / whole.pairs, 10, most)))


def _each_alone(
    shelf: Shelf, whole: _Whole, limits: Limits, x: Bools
) -> Steps[tuple[Floats, Floats]]:
    """By agent, as if each could have an assortment of its own: its z is where the bound on N - z Y
    falls to 0. For one agent of a logit model this is exact."""
    tangents, root, pairs = _Tangents(shelf, whole, limits, x), shelf.wiring.root, shelf.pairs
    agent, product = tangents.agent, tangents.product
    least, (y, n) = shelf.state(limits.always)[0][root], shelf.state(x)
    z, bound = n[root] / np.maximum(y[root], 1e-300), np.zeros(len(root))
    np.maximum.at(bound, shelf.wiring.nest_agent[shelf.nest], shelf.margin)
    votes = np.zeros(shelf.products)
    for rate in _rates(whole):
        net = shelf.margin - z[tangents.arc_agent]
        c, g = tangents.linear(net, (yield max, np.abs(net).max()))
        chosen = tangents.best_for_each(g)
        votes += np.bincount(product[chosen], shelf.weight[agent[chosen]] / rate, shelf.products)
        excess = c + np.bincount(agent, g * chosen, len(root))
        # Y lies between its value for what must stay and 1.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            found = z + excess / np.where(excess > 0, least, 1)
        bound = np.fmin(bound, np.where(least > 0, found, np.maximum(found, 0)))
        own = np.bincount(shelf.nest, shelf.arc * chosen[tangents.entry[pairs.of_arc]], len(y))
        z = np.minimum(z + excess / np.maximum(shelf.sums(own, own)[0][root], 1e-30), bound)
        z = np.maximum(z, whole.least_margin)
        tangents.follow(chosen, rate)
    return bound, (yield None, votes)


def _polygons(
    shelf: Shelf, whole: _Whole, limits: Limits, x: Bools, alone: Floats
) -> Steps[Polygons | None]:
    """From the most and the least that N - u Y can be, for some u around each agent's `alone`."""
    least = shelf.state(limits.always)[0][shelf.wiring.root]
    if not (yield min, least.min()) > 1e-100:
        return None
    tangents, unit = _Tangents(shelf, whole, limits, x), whole.largest_margin
    highest, lowest = np.zeros((2, len(least)))
    np.maximum.at(highest, tangents.arc_agent, shelf.margin)
    np.minimum.at(lowest, tangents.arc_agent, shelf.margin)

    def most(amounts: Floats) -> Steps[Floats]:
        found, size = np.full(len(least), np.inf), (yield max, np.abs(amounts).max())
        for rate in (1, 0.5) if whole.links else (0,):
            c, g = tangents.linear(amounts, size)
            chosen = tangents.best_for_each(g)
            found = np.fmin(found, c + np.bincount(tangents.agent, g * chosen, len(c)))
            tangents.follow(chosen, rate)
        return found + 1e-14 * size

    largest = np.clip((yield from most(np.ones(len(shelf.arc)))), least, 1)
    base = np.maximum(alone, 1e-6 * unit)
    sides = []
    for sign, (below, above), edge in (1, _UPPER, alone), (-1, _LOWER, lowest):
        slopes = [base * t for t in below] + [base + t * (highest - base) for t in above]
        heights = []
        for u in slopes:
            heights.append(sign * (yield from most(sign * (shelf.margin - u[tangents.arc_agent]))))
        sides.append((np.array([*slopes, edge]), np.array([*heights, 0 * edge])))
    return Polygons(sides[0], sides[1], least, largest)


def _fall(shelf: Shelf, margin: Floats, unit: float, x: Bools) -> Floats:
    """By agent: how fast the bound on N falls with all these margins by arc. For logit it is Y."""
    arcs, root = np.flatnonzero(x[shelf.product]), shelf.wiring.root
    nest, m = shelf.nest[arcs], margin[arcs] / (unit or 1.0)
    inner = root[shelf.wiring.nest_agent[nest]] != nest
    slope = shelf.arc[arcs] * np.where(inner, (m > 0) * np.abs(m) ** (shelf.scale[nest] - 1), 1)
    return shelf.sums(*(np.bincount(nest, z, len(shelf.scale)) for z in (slope * m, slope)))[1][
        root
    ]


def _all_together(
    shelf: Shelf, whole: _Whole, limits: Limits, x: Bools, alone: Floats
) -> Steps[float]:
    """With one assortment for all agents. Each one's profit is under a plane c + a (N - z Y), see
    `envelope`, and their sum is one sum over products. Each round maximises that, moves (Y, N)
    toward the answer as Frank and Wolfe do, and lowers the planes there."""
    if (polygons := (yield from _polygons(shelf, whole, limits, x, alone))) is None:
        return np.inf
    tangents, root, bound = _Tangents(shelf, whole, limits, x), shelf.wiring.root, np.inf
    agent, product = tangents.agent, tangents.product
    y, n = (sums[root] for sums in shelf.state(x))
    unit = max(float((yield None, shelf.weight @ alone)), 1e-6 * whole.largest_margin)
    steps = int(np.clip(whole.pairs / whole.agents / 50, 2, 8))  # each costs about 50 pairs
    a, z = polygons.lowered(0.7 / y, 0.7 * n / y, (y, n), unit, np.geomspace(0.3, 0.05, 4 * steps))
    rounds = int(np.clip(_EFFORT / whole.pairs, 12, 60))
    for k, rate in enumerate(np.geomspace(0.2, 0.02, rounds)):
        net = shelf.margin - z[tangents.arc_agent]
        c, g = tangents.linear(net, size := (yield max, np.abs(net).max()))
        score = np.bincount(product, (shelf.weight * a)[agent] * g, shelf.products)
        chosen = limits.relaxed((yield None, score))
        excess = c + np.bincount(agent, g * chosen[product], len(root))
        bound = min(bound, (yield None, shelf.weight @ (polygons.highest(a, z)[0] + a * excess)))
        fall, part = _fall(shelf, net, size, chosen), 2 / (k + 4)
        y, n = y + part * (fall - y), n + part * (excess + z * fall - n)
        a, z = polygons.lowered(a, z, (y, n), unit, np.full(steps, rate))
        tangents.follow(chosen[product], 2 * rate)
    return float(bound)


def upper_bound(shelf: Shelf, limits: Limits, x: Bools) -> Steps[tuple[float, Floats]]:
    """Also how often the relaxed problems chose each product, which is a hint for a search. `x` is
    a good assortment, at which the tangents start."""
    margins = shelf.margin.min(initial=np.inf), shelf.margin.max(initial=-np.inf)
    whole = yield _added, _Whole(len(shelf.weight), len(shelf.pairs), len(shelf.link), *margins)
    if not (yield all, shelf.is_concave):
        return float(max(whole.greatest_margin, 0)), np.zeros(shelf.products)
    alone, votes = yield from _each_alone(shelf, whole, limits, x)
    bound = float((yield None, shelf.weight @ alone))
    if whole.agents > 1 and whole.largest_margin:
        bound = min(bound, (yield from _all_together(shelf, whole, limits, x, alone)))
    return bound + _ROUNDING * abs(bound), votes
