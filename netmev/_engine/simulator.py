"""A mixed model compiled for observed choices: each person's integral, and what follows from it."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._data.scope import explain
from .._data.tables import Tables
from .._expressions.calculus import differentiate
from .._expressions.evaluate import evaluate
from .._expressions.nodes import Node, input_nodes, replaced, walk
from .._ground.arrays import Bools, Floats, Ints
from .._ground.errors import InputError, counted, labels
from .._ground.memory import require_memory
from .._kernels.tables import Level, Mode, Request
from .._specification.distributions import is_normal
from .._specification.draws import Draws
from .._specification.specification import Specification
from .centring import MOST_DIMENSIONS, find_centres
from .engine import Engine
from .integrals import Integral, Lanes, Replay
from .noise import Noise, enough_draws, noise_of
from .persons import OWNER, Owners, Units, with_answers
from .separation import Unsuited
from .unit_draws import Centres, UnitDraws
from .variables import Point
from .within import Within

_LANE_ROWS = 2000  # a situation this large is better solved once for all who share its draws


class Simulator:
    """A mixed model compiled for data with choices."""

    _last_centres: tuple[Any, Centres] | None = None

    def __init__(self, spec: Specification, tables: Tables) -> None:
        self.mixing = mixing = spec.mixing
        self.draws = mixing.draws
        self.owners = owners = Owners.of(tables)
        sampler = owners.sampler(mixing)
        tables = owners.added_to(with_answers(tables, mixing))
        [prior] = spec.personal
        personal = [Node("add", (prior, mixing.measurement)) if mixing.indicators else prior]
        spec = replace(spec, personal=[*personal, *mixing.tastes.values(), *mixing.shifts])

        self._compile(spec, tables, apart=[])
        self.integral: Lanes | Replay | Within
        if mixing.within:
            self.unit_draws = UnitDraws(sampler, self.units.owner, weighted=mixing.centred)
            self.integral = Within(self.engine, self.units, self.unit_draws)
            return
        lanes = self._lanes(UnitDraws(sampler, self.units.owner, weighted=mixing.centred))
        alike = self.draws.shared or not mixing.random
        if lanes is None and not alike:  # without persons, an owner's choices are in one situation
            self._compile(spec, tables, apart=[OWNER])
        self.integral = lanes or Replay(self.engine, self.units, self.engine.personal[0], alike)
        self.unit_draws = UnitDraws(sampler, self.units.owner, weighted=mixing.centred)

    def _compile(self, spec: Specification, tables: Tables, apart: list[str]) -> None:
        self.engine = Engine(spec, tables, estimating=True, apart=apart)
        self.units = Units(self.engine, self.owners)
        self.units.personal(self.engine.personal, self.engine.draws)  # checks the persons' columns

    def _lanes(self, draws: UnitDraws) -> Lanes | None:
        """None unless the draws should go in the vector lanes."""
        layout, units = self.engine.layout, self.units
        solved_for_each = layout.sizes[units.situation].sum()
        alike = self.draws.shared or not self.mixing.random
        if alike and solved_for_each > 20 * (layout.row_count + _LANE_ROWS + len(units)):
            return None
        try:
            lanes = Lanes(self.engine, units, self.engine.personal[0])
            lanes.program(1, draws)
        except Unsuited:
            return None
        return lanes

    @property
    def counts(self) -> Floats:
        return self.units.count * self.units.weight

    def integrate(
        self,
        point: Point,
        scores: bool = False,
        draws: int | None = None,
        frozen: Floats | None = None,
        hessian: bool = False,
    ) -> Integral:
        if hessian and isinstance(self.integral, Lanes):
            count = self.lane_count(draws)
            return self.integral.integrate(point, self.unit_draws, True, count, None, self.counts)
        return self.integral.integrate(
            point, self.unit_draws, scores, self.lane_count(draws), frozen
        )

    def reweighted(self, counts: Floats) -> "Simulator":
        other = copy.copy(self)
        other.units = copy.copy(self.units)
        other.units.weight = counts / self.units.count
        return other

    def lane_count(self, draws: int | None) -> int:
        """Each draw comes once for every class. None is all of them."""
        return self.unit_draws.count if draws is None else draws * (len(self.mixing.classes) or 1)

    def with_draws(self, draws: Draws, centres: Centres | None) -> "Simulator":
        other = copy.copy(self)
        sampler = (
            self.unit_draws.sampler
            if draws is self.draws
            else self.owners.sampler(self.mixing, draws)
        )
        other.draws, other.unit_draws = (
            draws,
            UnitDraws(sampler, self.units.owner, centres, weighted=draws.centred),
        )
        return other

    def centred(self, point: Point, count: int, warm: bool = False) -> "Simulator":
        """On `count` draws around each unit's posterior. If `warm`, the search for those starts
        from the present centres, and the result is no longer a function of the point alone."""
        draws, mixing, centres = self.draws, self.mixing, self.unit_draws.centres
        if count != draws.count or not draws.centred:
            draws = (
                replace(draws, count=count) if draws.centred else Draws(count=count, centred=True)
            )
        size = len(self.units), len(mixing.classes) or 1, len(mixing.random)
        if not self.integral.has_own_draws or size[2] > MOST_DIMENSIONS:
            return self.with_draws(draws, None)
        key, last = (point.theta.tobytes(), warm), self._last_centres
        if last is None or last[0] != key:
            start = centres if warm and centres is not None else Centres.none(*size)
            self._last_centres = last = (
                key,
                find_centres(partial(self._probe, point), start, self._is_curved),
            )
        return self.with_draws(draws, last[1])

    @cached_property
    def _is_curved(self) -> bool:
        """Whether the utility is other than linear in normal draws, or the network uses them."""
        engine, kinds = self.engine, self.mixing.random.values()
        count = len(engine.parameters.names)
        slots = {
            x: Node("parameter", (), count + d) for d, x in enumerate(engine.draws[: len(kinds)])
        }
        draws, (utility, *terms) = (
            {*slots.values()},
            replaced([engine.utility.node, *engine.terms.nodes], slots),
        )
        used = walk([*differentiate([utility], draws.__contains__)[0].values(), *terms])
        return not all(map(is_normal, kinds)) or not draws.isdisjoint(used)

    def _probe(
        self, point: Point, centres: Centres, points: Floats, wanted: Bools | None
    ) -> Floats:
        draws = replace(self.unit_draws, centres=centres, points=points, wanted=wanted)
        table = self.table(point, draws)
        return table.reshape(len(table), points.shape[1], -1).transpose(0, 2, 1)

    def settled(self, point: Point) -> "Simulator":
        """With the draws that the model asks for at this point."""
        if not self.mixing.centred:
            return self
        tried = cache(partial(self.centred, point))
        return tried(enough_draws(lambda count: tried(count).noise(point), self.mixing)[0])

    def rerandomised(self, draws: int) -> "Simulator":
        """The same model on that many draws from another, independent randomisation."""
        other = replace(self.draws, count=draws, seed=(self.draws.seed + 1) % 2**63)
        return self.with_draws(other, self.unit_draws.centres)

    def table(self, point: Point, draws: UnitDraws) -> Floats:
        """(units, draws): log f."""
        shape = len(self.units), draws.count
        require_memory(
            24 * math.prod(shape), "A weight for each person and draw", "Use fewer draws."
        )
        table = np.full(shape, np.nan)
        for units, own, block in self.integral.integrands(point, draws):
            table[units[0] : units[-1] + 1, own[0] : own[-1] + 1] = block
        return table

    def checked(self, point: Point) -> Floats:
        """Each unit's log-likelihood, or an error that says why it has none."""
        return self._checked(point, self.integrate(point).value)

    def _checked(self, point: Point, values: Floats) -> Floats:
        if np.isnan(values).any():
            self._explain(point, np.flatnonzero(np.isnan(values)))
        return values

    def _explain(self, point: Point, bad: Ints) -> NoReturn:
        engine = self.engine
        engine.run_checked(Request(Mode.VALUE), point)
        draws = input_nodes(np.full((len(engine.draws), len(self.units)), 0.5), Level.SITUATION)
        [weight] = self.units.personal(engine.personal[:1], draws)
        cause = "A random term overflows, or leaves a function's domain, in some draw."
        if not np.isfinite(evaluate([weight], {Level.SITUATION: bad[:1]}, point.theta)[0]).all():
            cause = explain(weight, {Level.SITUATION: bad}, point.theta)
        raise InputError(
            f"The likelihood is not a number for {counted(len(bad), 'person')}"
            f" ({labels(self.units.labels[bad])}). {cause}"
        )

    def posterior_table(self, point: Point) -> tuple[Floats, float]:
        """Each draw's probability by unit, and the log-likelihood."""
        table = self.table(point, self.unit_draws)
        top = table.max(axis=1)
        if not np.isfinite(top).all():
            self._explain(point, np.flatnonzero(~np.isfinite(top)))
        table = np.exp(table - top[:, None])
        total = table.sum(axis=1)
        return table / total[:, None], float(self.counts @ (top + np.log(total / table.shape[1])))

    def posterior(self, point: Point) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Blocks of each draw's probability given the unit's choices, after the units and draws."""
        log_total = self.checked(point) + np.log(self.unit_draws.count)
        for units, draws, log_f in self.integral.integrands(point, self.unit_draws):
            yield units, draws, np.exp(log_f - log_total[units, None])

    def conditionals(self, point: Point) -> pd.DataFrame:
        every = dict(zip(self.mixing.tastes, self.engine.personal[1:], strict=False))
        names = [
            name for name in every if name not in (*self.mixing.spread_names, *self.mixing.within)
        ]
        moments = np.zeros((2, len(names), len(self.units)))
        for units, draws, probability in self.posterior(point):
            values = self.unit_draws.values(units, draws)[: self.mixing.dimensions].astype(
                np.float64
            )
            for d, normal in self.mixing.within_dimensions.items():  # a person's typical choice
                values[d] = 0 if normal else 0.5
            own = input_nodes(values.reshape(len(values), -1), Level.ROW)
            nodes = self.units.personal([every[name] for name in names], own)
            for i, x in enumerate(
                evaluate(nodes, {Level.SITUATION: units.repeat(len(draws))}, point.theta)
            ):
                x = np.broadcast_to(x, probability.size).reshape(probability.shape)
                moments[:, i, units] += (
                    (probability * x).sum(axis=1),
                    (probability * x * x).sum(axis=1),
                )
        columns = {}
        for name, mean, square in zip(names, *moments, strict=True):
            columns[name] = mean
            if not name.startswith("class["):
                columns[f"{name}_sd"] = np.sqrt(np.maximum(square - mean**2, 0))
        return pd.DataFrame(columns, self.units.labels.rename("person"))

    def noise(self, point: Point) -> Noise:
        """From how consecutive batches of the draws differ."""
        count, first = self.unit_draws.count // self.lane_count(1), None
        half = (count + 1) // 2
        if isinstance(self.integral, Lanes) and count > 1:  # one pass gives both halves
            lanes, early = self.unit_draws.count, self.lane_count(half)
            found = self.integral.integrate(point, self.unit_draws, False, lanes, None, early=early)
            assert found.early is not None
            values, first = self._checked(point, found.value), found.early * count / half
        else:
            values = self.checked(point)
        value = float(self.counts @ values)
        if count < 2:
            unknown = np.inf if self.mixing.random else 0.0
            return Noise(value, unknown, 0.0, unknown, 1.0, 1.0, 1)
        if self.draws.shared:
            batches = min(count, 8)
            batch = np.arange(self.unit_draws.count) // self.lane_count(1) * batches // count
            member = (batch[:, None] == np.arange(batches)) * (len(batch) / np.bincount(batch))
            ratio = np.zeros((len(self.units), batches))
            for units, draws, probability in self.posterior(point):
                ratio[units] += probability @ member[draws]
        else:
            if first is None:
                with np.errstate(invalid="ignore"):
                    first = np.exp(self.integrate(point, draws=half).value - values)
            ratio = np.column_stack([first, (count - half * first) / (count - half)])
        noise = noise_of(value, ratio, self.units, self.draws.shared)
        # The log of an unbiased estimate is low by half its relative variance.
        return replace(noise, bias=noise.relative / 2) if self.draws.centred else noise
