"""Tastes that also vary between one person's choices, which puts an integral inside the product:

    L = mean_r exp(l_r) prod_t mean_w F_t(z_r, w)

The lanes run each *occasion* t as a unit of its own, on every pair (r, w). That gives each pair's
posterior weight, and a second run with those weights frozen gives the score. Every (t, r) has other
points w, so L is unbiased, and its error falls as the draws r grow.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from .._data.ranks import is_ranked
from .._expressions.nodes import ZERO, array, make
from .._ground.arrays import Floats, Ints, first_of_each, mix, starts
from .._ground.errors import InputError
from .._ground.labels import label_keys
from .._ground.memory import require_memory
from .._kernels.tables import Level
from .._specification.draws import MAX_DRAWS, Draws, Sampler, permute
from .engine import Engine
from .integrals import HessianCost, Integral, Lanes
from .persons import Units
from .separation import Unsuited
from .unit_draws import UnitDraws
from .variables import Point

_PAIRS = 1 << 21  # occasions times lanes, at a time
_KEPT_BYTES = 256 << 20
_RUN = 64  # draws r, whose points w together are one Sobol net


class _Occasions(Units):
    """Each choice, as often as its count; but all the picks of one ranking together.

    person: by occasion, in increasing order.
    key: by occasion, a hash that does not depend on the rest of the data.
    is_first: a column that is 1 on one occasion of each person.
    """

    def __init__(self, engine: Engine, persons: Units) -> None:
        tables, choices = engine.tables, engine.tables.choices
        assert choices is not None
        if choices.persons is None or choices.persons is tables.situations:
            raise InputError(
                "`within` needs a panel: with one choice from each person, the two spreads cannot"
                " be told apart. Give the data `person`, or leave out `within`."
            )
        if (persons.times % 1).any():
            raise InputError(
                "With `within`, each choice has its own tastes, so counts must be whole."
            )
        require_memory(2000 * persons.times.sum(), "Tastes for each choice", "Leave out `within`.")
        rows = np.repeat(np.arange(len(persons.times)), persons.times.astype(np.int64))
        situation = choices.situation[engine.counted_choices[rows]]
        person = persons.of_choice[rows]
        place = person * len(tables.situations) + situation
        again = pd.Series(place).groupby(place).cumcount().to_numpy() * (not is_ranked(tables))
        self.of_choice = np.unique(place * (again.max() + 1) + again, return_inverse=True)[1]
        self._engine, self._first, self._own = engine, first_of_each(self.of_choice), {}
        self.situation, self.cell = persons.situation[rows], persons.cell[rows]
        self.times, self.person = np.ones(len(rows)), self.first_of(person)
        self.owner, self.labels = persons.owner[self.person], persons.labels[self.person]
        key = label_keys(persons.labels, 4)[person] + label_keys(tables.situations, 5)[situation]
        self.key = mix(mix(key) + again.astype(np.uint64))[self._first]
        self.is_first = array(np.diff(self.person, prepend=-1) > 0, Level.SITUATION)
        self._own[self.is_first] = self.is_first


@dataclass(frozen=True)
class _Pairs:
    """The occasions' draws, as `Lanes` reads a `UnitDraws`. The lanes are (w, r)."""

    values: Floats  # (rows, occasions, lanes)

    def __post_init__(self) -> None:
        rows, _, count = self.values.shape
        vars(self).update(rows=rows, count=count, dtype=self.values.dtype, wanted=None)

    def batches(self) -> Iterator[tuple[range, Floats]]:
        yield range(self.values.shape[1]), self.values


class Within:
    """It answers as `Lanes` does. Of a person's draws, it ignores the dimensions that are a
    choice's: those are there for forecasts."""

    has_own_draws = True

    def __init__(self, engine: Engine, persons: Units, draws: UnitDraws) -> None:
        mixing, weight = engine.spec.mixing, engine.personal[0]
        self._occasions = occasions = _Occasions(engine, persons)
        self._start = starts(np.bincount(occasions.person))[:-1]
        self._dimensions, self._count = mixing.within_dimensions, mixing.within_count
        self._seed, self._free = mixing.draws.seed, len(engine.parameters.free)
        self._step = max(1, _PAIRS // (len(occasions) * self._count))  # draws r at a time
        self._kept: WeakKeyDictionary[UnitDraws, dict[int, Any]] = WeakKeyDictionary()
        try:
            once = ZERO if weight is ZERO else make("mul", occasions.is_first, weight)
            self._lanes = Lanes(engine, occasions, once)
            self._lanes.program(1, self._pairs(draws, np.arange(1)))
        except Unsuited:
            raise InputError(
                "`within` needs the draws in the vector lanes, for which this model is too large:"
                " it has too many levels of b[column], terms in its network, or rows. Simplify it."
            ) from None

    def hessian_cost(self, draws: UnitDraws) -> HessianCost:
        return "differences"

    def _pairs(self, draws: UnitDraws, r: Ints) -> Any:
        occasions, count, classes = self._occasions, self._count, draws.sampler.classes
        outer = draws.values(np.arange(len(self._start)), r).take(occasions.person, axis=1)
        if draws.centres is not None:  # a draw's weight counts once
            outer[-1] *= occasions.is_first.value.values[:, None]
        values = np.repeat(outer[:, :, None], count, axis=2)
        # A probe for the centres must be smooth in z, so all its draws have the same points.
        r = r // classes % (MAX_DRAWS // count // _RUN * _RUN) * (draws.points is None)
        # Each occasion takes the blocks of its net in its own order, or they would move together.
        block = r - r % _RUN + permute(r % _RUN, _RUN, occasions.key[:, None]).astype(np.int64)
        net = Draws(count=int(r.max() // _RUN + 1) * _RUN * count, seed=self._seed)
        normal, everyone = list(self._dimensions.values()), np.arange(len(occasions))
        points = (block[:, None] * count + np.arange(count)[:, None]).reshape(len(block), -1)
        flat = [values[d].reshape(points.shape) for d in self._dimensions]
        Sampler(net, normal, 1, occasions.key, everyone).write(flat, everyone, points)
        return _Pairs(values.reshape(*values.shape[:2], -1))

    def _blocks(
        self, point: Point, draws: UnitDraws, count: int
    ) -> Iterator[tuple[Ints, Any, Floats, Floats]]:
        """Some draws r; their pairs; (occasions, w, r): each w's part; (persons, r): log f."""
        kept = self._kept.setdefault(draws, {})
        for first in range(0, count, self._step):
            r = np.arange(first, min(first + self._step, draws.count))
            pairs = kept.get(first) or self._pairs(draws, r)
            if (len(kept) + 1) * pairs.values.nbytes <= _KEPT_BYTES:
                kept[first] = pairs
            blocks = [block for _, _, block in self._lanes.integrands(point, pairs)]
            part = np.concatenate(blocks or [np.full(pairs.values.shape[1:], np.nan)])
            part = part.reshape(len(part), self._count, -1)
            with np.errstate(all="ignore"):
                top = np.maximum(part.max(axis=1, keepdims=True), -1e300)
                total = np.exp(np.subtract(part, top, out=part), out=part).sum(axis=1)
                part /= np.maximum(total, 1e-300)[:, None]
                log_f = np.add.reduceat(top[:, 0] + np.log(total / self._count), self._start)
            log_f[:, r >= count] = -np.inf
            yield r, pairs, part, log_f

    def integrate(
        self, point: Point, draws: UnitDraws, scores: bool, count: int, frozen: Floats | None
    ) -> Integral:
        assert frozen is None
        size = len(self._start)
        shift, mass, squares = np.full(size, -1e300), *np.zeros((2, size))
        score = np.zeros((size, self._free))
        for _, pairs, part, log_f in self._blocks(point, draws, count):
            top = np.maximum(shift, log_f.max(axis=1))
            old, new, shift = np.exp(shift - top), np.exp(log_f - top[:, None]), top
            mass, squares = old * mass + new.sum(axis=1), old**2 * squares + (new**2).sum(axis=1)
            if scores:
                part *= new[self._occasions.person, None]
                own = self._lanes.integrate(point, pairs, True, pairs.count, part).score
                assert own is not None
                score = old[:, None] * score + np.add.reduceat(own, self._start)
        with np.errstate(all="ignore"):
            value, spread = shift + np.log(mass / count), count * squares / mass**2 - 1
            return Integral(value, score / mass[:, None] if scores else None, spread)

    def integrands(self, point: Point, draws: UnitDraws) -> Iterator[tuple[Ints, Ints, Floats]]:
        for r, _, _, log_f in self._blocks(point, draws, draws.count):
            yield np.arange(len(log_f)), r, log_f
