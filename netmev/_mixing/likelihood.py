"""The simulated log-likelihood of a mixed model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints
from .._data.scope import explain
from .._data.tables import Tables
from .._errors import InputError, counted, labels
from .._expressions.evaluate import evaluate
from .._expressions.nodes import Node
from .._kernels.tables import Level, Mode, Request
from .._likelihood.engine import Engine
from .._likelihood.likelihood import GRADIENT_FLOOR, Likelihood
from .._likelihood.specification import Specification
from .._likelihood.variables import Point
from .draws import Draws
from .expansion import Mixing
from .integrals import DRAWS_LOCK, Lanes, Replay, draw_nodes, set_draws
from .persons import OWNER, Owners, Units, with_answers
from .separation import separate

_LANE_ROWS = 2000  # a situation this large is better solved once for all who share its draws
_LANE_DOUBLES = 64 << 20


class Simulator:
    """A mixed model compiled for data with choices."""

    def __init__(
        self, spec: Specification, mixing: Mixing, tables: Tables, draws: Draws | None = None
    ) -> None:
        self.mixing, self.draws = mixing, draws or mixing.draws
        self.owners = owners = Owners.of(tables)
        self.sampler = owners.sampler(mixing, self.draws)
        tables = owners.added_to(with_answers(tables, mixing))
        [prior] = spec.personal
        personal = [Node("add", (prior, mixing.measurement)) if mixing.indicators else prior]
        spec = replace(spec, personal=[*personal, *mixing.tastes.values(), *mixing.shifts])

        self._compile(spec, tables, apart=[])
        self.integral: Lanes | Replay | None = self._lanes()
        if self.integral is None:
            # Without persons, an owner's choices are all in one situation.
            alike = self.draws.shared or not mixing.random
            if not alike:
                self._compile(spec, tables, apart=[OWNER])
            owner = None if alike else owners.by_situation(self.engine)
            self.integral = Replay(
                self.engine, self.units, self.sampler, owner, self.engine.personal[0]
            )

    def _compile(self, spec: Specification, tables: Tables, apart: list[str]) -> None:
        self.engine = Engine(spec, tables, estimating=True, apart=apart)
        self.units = Units(self.engine, self.owners)
        self.units.personal(self.engine.personal, self.engine.draws)  # checks the persons' columns

    def _lanes(self) -> Lanes | None:
        engine = self.engine
        terms, rows = separate(engine.utility.node), engine.layout.row_count
        if terms is None or rows * len(terms) > _LANE_DOUBLES:
            return None
        solved_for_each = engine.layout.sizes[self.units.situation].sum()
        if self.draws.shared and solved_for_each > 20 * (rows + _LANE_ROWS + len(self.units)):
            return None
        try:
            self.units.personal(list(terms), engine.draws)
        except InputError:  # a coefficient holds a column that is no person's
            return None
        for column in terms.values():
            engine.scope.require_finite(column, "The utility")
        return Lanes(engine, self.units, self.sampler, terms, engine.personal[0])

    @property
    def counts(self) -> Floats:
        return self.units.count * self.units.weight

    def integrate(self, point: Point, scores: bool = False) -> tuple[Floats, Floats | None]:
        assert self.integral is not None
        return self.integral.integrate(point, scores)

    def loglikelihood(self, params: pd.Series) -> float:
        point = self.engine.point(self.engine.parameters.require(params))
        return float(self.counts @ self.checked(point))

    def checked(self, point: Point) -> Floats:
        """Each unit's log-likelihood, or an error that says why it has none."""
        values = self.integrate(point)[0]
        if np.isnan(values).any():
            self._explain(point, np.flatnonzero(np.isnan(values)))
        return values

    def _explain(self, point: Point, bad: Ints) -> NoReturn:
        engine = self.engine
        with DRAWS_LOCK:
            set_draws(engine, np.full(len(engine.draws), 0.5))
            engine.run_checked(Request(Mode.VALUE), point)
        draws = draw_nodes(np.full((len(engine.draws), len(self.units)), 0.5), Level.SITUATION)
        [weight] = self.units.personal(engine.personal[:1], draws)
        cause = "A random term overflows, or leaves a function's domain, in some draw."
        if not np.isfinite(evaluate([weight], {Level.SITUATION: bad[:1]}, point.theta)[0]).all():
            cause = explain(weight, {Level.SITUATION: bad}, point.theta)
        raise InputError(
            f"The likelihood is not a number for {counted(len(bad), 'person')}"
            f" ({labels(self.units.labels[bad])}). {cause}"
        )

    def posterior(self, point: Point) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Blocks of each draw's probability given the unit's choices, after the units and draws."""
        assert self.integral is not None
        log_total = self.checked(point) + np.log(self.sampler.count)
        for units, draws, log_f in self.integral.integrands(point):
            yield units, draws, np.exp(log_f - log_total[units, None])

    def conditionals(self, point: Point) -> pd.DataFrame:
        names = list(self.mixing.tastes)
        moments = np.zeros((2, len(names), len(self.units)))
        for units, draws, probability in self.posterior(point):
            values = self.sampler.values(self.units.owner[units], draws).astype(np.float64)
            own = draw_nodes(values.reshape(len(values), -1), Level.ROW)
            nodes = self.units.personal(self.engine.personal[1 : 1 + len(names)], own)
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

    def simulation_error(self, point: Point) -> tuple[float, float]:
        """The log-likelihood's standard error, and a typical person's relative error.

        Both come from how consecutive batches of the draws differ. A batch of quasi-random draws
        is worse than its size suggests, so for those they err on the high side.
        """
        classes = len(self.mixing.classes) or 1
        count = self.sampler.count // classes
        if count < 2:
            return (np.inf, np.inf) if self.mixing.random else (0.0, 0.0)
        batches = min(count, 8 if self.draws.shared else 2)
        batch = np.arange(self.sampler.count) // classes * batches // count
        member = (batch[:, None] == np.arange(batches)) * (len(batch) / np.bincount(batch))
        ratio = np.zeros((len(self.units), batches))  # a batch's estimate of L, over all draws'
        for units, draws, probability in self.posterior(point):
            ratio[units] += probability @ member[draws]
        owner = np.zeros(len(ratio), np.intp) if self.draws.shared else self.units.owner
        by_owner = np.stack([np.bincount(owner, self.counts * x) for x in ratio.T])
        variance = by_owner.var(axis=0, ddof=1).sum() / batches
        typical = np.average(ratio.var(axis=1, ddof=1), weights=self.counts) / batches
        return float(np.sqrt(variance)), float(np.sqrt(typical))


class MixedLikelihood(Likelihood):
    """Its gradient is analytic, and its Hessian comes from differences of that."""

    _exact_hessian = False
    _flat = 1e-7

    def __init__(self, simulator: Simulator, start: pd.Series) -> None:
        self._simulator = simulator
        self._last: tuple[Floats, float, Floats] | None = None
        self._near: tuple[Floats, Floats] | None = None
        with DRAWS_LOCK:
            set_draws(simulator.engine, np.full(simulator.sampler.dimensions, 0.5))
            super().__init__(simulator.engine, start=start)
            self._unit = super()._units(self._start)
        self._start_value = float(
            simulator.counts @ simulator.checked(self._engine.point(self._whole(self._start)))
        )

    def _value_at(self, point: Point) -> float:
        value = float(self._simulator.counts @ self._simulator.integrate(point)[0])
        return value if np.isfinite(value) else -np.inf

    def _unit_scores(self, x: Floats) -> tuple[float, Floats]:
        last, theta = self._last, self._whole(x)
        if last is None or not np.array_equal(last[0], theta):
            point = self._engine.variables.at(theta, GRADIENT_FLOOR)
            last = theta, -np.inf, np.full((len(self._simulator.units), len(self._start)), np.nan)
            if point is not None:
                values, scores = self._simulator.integrate(point, scores=True)
                if scores is not None and np.isfinite(values).all():
                    last = (
                        theta,
                        float(self._simulator.counts @ values),
                        self._engine.variables.chain(point, scores),
                    )
            self._last = last
        return last[1:]

    def _score_products(self, x: Floats, robust: bool) -> Floats:
        scores, units = self._unit_scores(x)[1], self._simulator.units
        return scores.T @ (scores * (units.count * units.weight ** (1 + robust))[:, None])

    def _gradient(self, x: Floats) -> Floats:
        return self._simulator.counts @ self._unit_scores(x)[1]

    def _derivatives(self, x: Floats, mode: Mode = Mode.HESSIAN) -> tuple[float, Floats, Floats]:
        value, gradient = self._unit_scores(x)[0], self._gradient(x)
        if mode != Mode.HESSIAN:
            return value, gradient, np.zeros((0, 0))
        x = self._whole(x)[self._parameters.free]
        return value, gradient, self._differences(x, gradient)

    def _differences(self, x: Floats, gradient: Floats) -> Floats:
        """Forward differences, made central where the Hessian is nearly singular."""
        size = np.maximum(self._unit, np.abs(x))
        if self._near is not None and (np.abs(x - self._near[0]) <= 1e-5 * size).all():
            return self._near[1].copy()
        steps = np.diag(np.where(x + 1e-6 * size > self._constraints.upper, -1e-6, 1e-6) * size)

        def slopes(steps: Floats) -> Floats:
            return np.array([(self._gradient(x + h) - gradient) / h.sum() for h in steps]).reshape(
                steps.shape
            )

        hessian = slopes(steps)
        scale = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-2 * self._weights[0] / size**2))
        scaled = (hessian + hessian.T) / np.outer(scale, scale)
        if np.isfinite(scaled).all() and np.abs(np.linalg.eigvalsh(scaled)).min(initial=1) < 1e-4:
            other = slopes(-steps)
            hessian = np.where(np.isfinite(other), (hessian + other) / 2, hessian)
        self._near = x.copy(), (hessian + hessian.T) / 2
        return self._near[1].copy()

    def _units(self, x: Floats) -> Floats:
        return self._unit

    def _thinned(self, every: int) -> None:
        return None

    @property
    def _spreads(self) -> Bools:
        return np.isin(self.names, self._simulator.mixing.spreads)
