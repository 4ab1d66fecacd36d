"""Forecasts of a mixed model: those without mixing, averaged over the draws."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.choice_data import ChoiceData, tables_of
from .._engine.compiler import Compiler
from .._engine.engine import Engine
from .._engine.lane_forecasts import LaneForecasts
from .._engine.persons import Owners
from .._engine.separation import Unsuited
from .._engine.terms import by_situation
from .._engine.unit_draws import Centres, UnitDraws
from .._engine.variables import Point
from .._expressions.calculus import along_columns
from .._expressions.evaluate import evaluate
from .._expressions.nodes import ZERO, Node, array, replaced, walk
from .._ground.arrays import Floats, Ints
from .._ground.errors import InputError, labels
from .._ground.labels import positions
from .._ground.memory import require_memory
from .._kernels.runner import Sums
from .._kernels.tables import Flag, Level, Mode, Request, Slope, Walkers
from .._specification.draws import Draws, own_array
from .market import Change, Market, Population
from .mixed_walks import rounds
from .origin import Expand, Origin

_BLOCK = 1 << 20  # situations times draws
_POPULATION_DRAWS = 1024  # at least, where the fit had centred ones, which serve only persons


@dataclass(frozen=True)
class Posterior:
    """Each draw's probability for persons whose past choices are known."""

    persons: pd.Index
    probability: Floats  # (persons, draws)
    centres: Centres | None = None


@dataclass(frozen=True, eq=False)
class MixedMarket(Market):
    draws: UnitDraws = field(kw_only=True)  # its units are the situations, or one stands for all
    lanes: LaneForecasts | None = field(kw_only=True)
    prior: Node = field(kw_only=True)  # by situation: the log of a draw's weight, whose mean is 1
    posterior: Posterior | None = field(kw_only=True)
    known: Ints = field(kw_only=True)  # by situation: the posterior's row, or -1
    origin: Origin | None = field(kw_only=True)

    @property
    def is_one_network(self) -> bool:
        return False

    def change(self, columns: Collection[str], proportional: bool) -> Change:
        if along_columns(self.prior, columns, proportional) is not ZERO:
            raise InputError(
                f"Class membership depends on {labels(columns)}. Use `compare` with a scenario."
            )
        change = super().change(columns, proportional)
        if change.network is not None and self.engine.extremes.variants > 1:
            raise InputError(
                f"The network varies both with {labels(columns)} and between draws or classes. Use"
                " `compare` with a scenario."
            )
        return change

    @property
    def draw_count(self) -> int:
        return self.draws.count

    def drawn(self, situations: Ints, draws: Ints) -> tuple[Floats, Floats]:
        units = situations if self.engine.apart else np.zeros(1, np.intp)
        values = self.draws.values(units, draws)[: len(self.engine.draws)]
        known = super().drawn(situations, draws)[1]
        if self.posterior is not None:
            row = self.known[situations, None]
            known = np.where(row < 0, known, self.posterior.probability[row, draws])
        return np.broadcast_to(values, (len(values), *known.shape)), known

    def _own_draws(self, situations: Ints) -> Floats:
        """As `LaneForecasts` asks for them."""
        size, count = len(self.engine.draws), self.draws.count
        out = np.zeros((size + 2, len(situations), count))
        out[:size] = self.draws.values(situations)[:size]
        if self.posterior is not None:
            known = self.known[situations]
            with np.errstate(divide="ignore"):
                out[-2], out[-1] = (
                    known[:, None] >= 0,
                    np.log(count * self.posterior.probability[known]),
                )
        return out

    def _in_lanes(
        self,
        request: Request,
        situations: range | None = None,
        theta: Floats | None = None,
        **options: Any,
    ) -> Sums | None:
        """None if they cannot do it."""
        if self.lanes is None:
            return None
        request = replace(request, alternatives=self.size, offset=self.offset)
        theta = self.point.theta if theta is None else theta
        try:
            return self.lanes.run(request, theta, self._own_draws, situations, **options)
        except Unsuited:
            return None

    def totals(
        self, request: Request, change: Change | None = None, second: int = 0
    ) -> tuple[Floats, Floats]:
        slope = None if change is None or request.slope == Slope.NONE else change.slope
        size, kind = self.size + second, Slope.NONE if slope is None else request.slope

        def expand(theta: Floats, wanted: tuple[int, ...]) -> Floats | None:
            sums = size * (1 + len(wanted))
            own = replace(request, slope=kind, weight=self.population.part, sums=sums)
            found = self._in_lanes(own, theta=theta, slope=slope, wanted=wanted)
            return None if found is None else np.reshape(np.array(found.by_alternative), (-1, size))

        found = None
        if request.mode != Mode.ARC_FLOWS and request.d_varying is None:
            found = self._expanded((request.mode, kind, slope, request.direction), size, expand)
        if found is None:
            return super().totals(request, change, second)
        return found[: self.size], found[self.size :]

    def logsums(self) -> Floats:
        size = len(self.engine.layout)

        def expand(theta: Floats, wanted: tuple[int, ...]) -> Floats | None:
            logsum, slopes = np.empty(size), np.empty((size, len(wanted)))
            request = Request(Mode.LOGSUM, logsum=logsum, d_logsum=slopes.ravel())
            found = self._in_lanes(request, theta=theta, wanted=wanted)
            return None if found is None else np.vstack([logsum, slopes.T])

        found = self._expanded((Mode.LOGSUM,), size, expand)
        return super().logsums() if found is None else found

    def _expanded(self, question: tuple[Any, ...], size: int, expand: Expand) -> Floats | None:
        if self.origin is None or self.posterior is not None:
            return None
        question = *question, self.offset
        return self.origin.answer(self.engine, self.point.theta, question, size, expand)

    def _draws(self) -> Iterator[tuple[Market, Floats]]:
        """The market at each draw, and that draw's probability in each situation."""
        engine, count = self.engine, self.draws.count
        units = np.arange(len(self.draws.owner))
        for block in np.array_split(np.arange(count), 1 + count * len(units) // _BLOCK):
            values = self.draws.values(units, block)[: len(engine.draws)]
            for i, r in enumerate(block):
                point = at_draw(engine, self.point, values[..., i])
                [prior] = evaluate([self.prior], None, point.theta, point.variables.inputs)
                weight = np.exp(prior) / count
                if self.posterior is not None:
                    known = self.posterior.probability[self.known, r]
                    weight = np.where(self.known < 0, weight, known)
                one = Market(engine, self.population, point, self.offset)
                yield one, np.broadcast_to(weight, len(engine.layout))

    def _logsums_in_lanes(
        self, block: range, theta: Floats, wanted: tuple[int, ...]
    ) -> Floats | None:
        out = np.zeros((1 + len(wanted), len(block) * self.draws.count))
        found = self._in_lanes(Request(Mode.LOGSUM), block, theta, wanted=wanted, by_draw=out)
        return None if found is None else out

    def _blocks(self) -> Iterator[range]:
        size, step = len(self.engine.layout), max(1, _BLOCK // self.draws.count)
        return (range(first, min(first + step, size)) for first in range(0, size, step))

    def _weighted_draws(self, block: range) -> tuple[Floats, Floats]:
        """The draws (dimensions, situations, draws) and their probabilities (situations, draws).
        Either has one situation for all, if they are alike."""
        engine, count = self.engine, self.draws.count
        own = self._own_draws(np.array(block) if engine.apart else np.zeros(1, np.intp))
        arrays = {x for x in walk([self.prior]) if x.op == "array"}
        size = len(block) if arrays - set(engine.draws) else own.shape[1]
        spread = np.broadcast_to(own, (len(own), size, count))
        used = {x: z for x, z in zip(engine.draws, spread, strict=False) if x in arrays}
        [node] = replaced([self.prior], {x: array(z.ravel(), Level.ROW) for x, z in used.items()})
        [prior] = evaluate([node], {Level.SITUATION: np.repeat(block, count)}, self.point.theta)
        prior = np.broadcast_to(prior, size * count).reshape(size, count)
        return own[:-2], np.exp(np.where(own[-2], own[-1], prior)) / count

    def logsums_by_draw(self) -> Iterator[tuple[range, Floats, Floats, Floats]]:
        size, count = len(self.engine.layout), self.draws.count
        for block in self._blocks():
            first, shape = block.start, (len(block), count)
            solve = partial(self._logsums_in_lanes, block)
            logsum = self._expanded((block,), len(block) * count, solve)
            if (logsum := solve(self.point.theta, ()) if logsum is None else logsum) is None:
                break
            values, probability = self._weighted_draws(block)
            values = np.broadcast_to(values, (len(values), *shape))
            yield block, values, np.broadcast_to(probability, shape), logsum.reshape(shape)
        else:
            return
        for one, probability in self._draws():
            one.run_once(Request(Mode.LOGSUM, logsum=(one_each := np.empty(size))))
            values = np.array([*one.point.variables.inputs.values()])
            rest = slice(first, size), None
            yield range(first, size), values[:, *rest], probability[rest], one_each[rest]

    def owners(self) -> Ints:
        return super().owners() if self.posterior is None else self.draws.owner

    def conditional_draws(self, situations: Ints) -> tuple[Floats, Floats] | None:
        if self.posterior is None:
            return None
        size = 8.0 * len(situations) * self.draws.count * (8 + self.draws.rows)
        require_memory(size, "This distribution", "Use a sample of the data.")
        return self.drawn(situations, np.arange(self.draws.count))

    def run(
        self, request: Request, change: Change | None = None, situations: range | None = None
    ) -> Sums:
        if request.walkers is not None:
            return self._simulate(request, request.walkers)
        slope = None if change is None else change.slope
        request = replace(request, slope=Slope.NONE) if slope is None else request
        along = None if change is None or request.d_varying is None else change.along
        if (found := self._in_lanes(request, situations, slope=slope, along=along)) is not None:
            return self.checked(found, request)
        part = slice(None) if situations is None else slice(situations.start, situations.stop)
        outputs = {
            name: x for name in ("out", "logsum") if (x := getattr(request, name)) is not None
        }
        means = {name: np.zeros_like(x) for name, x in outputs.items()}
        by_alternative = np.zeros(request.sums)
        for one, probability in self._draws():
            weight = None if request.weight is None else request.weight * probability
            sums = one.run_once(replace(request, weight=weight), change, situations)
            if sums.by_alternative is not None:
                by_alternative += sums.by_alternative
            for name, x in outputs.items():
                factor = (
                    probability
                    if name == "logsum"
                    else probability[part].repeat(self.engine.layout.sizes[part])
                )
                if len(factor):
                    view = x.reshape(-1, len(factor))
                    means[name] += np.multiply(
                        view, factor, out=np.zeros_like(view), where=factor > 0
                    ).ravel()
        for name, x in outputs.items():
            x[:] = means[name]
        return self.checked(replace(sums, by_alternative=by_alternative), request)

    def _simulate(self, request: Request, walkers: Walkers) -> Sums:
        engine, flags = self.engine, Flag(0)
        blocks = ((block, *self._weighted_draws(block)) for block in self._blocks())
        for part, some, values in rounds(engine, walkers, blocks):
            one = Market(engine, self.population, at_draw(engine, self.point, values), self.offset)
            sums = one.run_once(replace(request, walkers=some))
            walkers.choice[part] = some.choice
            flags |= sums.flags  # a run sees only the situations of its own walkers
        return self.checked(replace(sums, flags=flags), request)


def at_draw(engine: Engine, point: Point, values: Floats) -> Point:
    if (own := engine.at_draw(point, values)) is None:
        raise InputError("The network's values diverge in some draws. Lower its cycles' weights.")
    return own


def mixed_market(
    compiler: Compiler,
    data: ChoiceData,
    params: pd.Series,
    offset: Floats | None,
    posterior: Posterior | None,
    origin: Origin | None = None,
) -> MixedMarket:
    if posterior is None:
        parts = compiler.once(data, MixedMarket, lambda _: _parts(compiler, data, None))
    else:
        parts = _parts(compiler, data, posterior)
    point = parts["engine"].point_of(params)
    return MixedMarket(**parts, point=point, offset=offset, posterior=posterior, origin=origin)


def _parts(compiler: Compiler, data: ChoiceData, posterior: Posterior | None) -> dict[str, Any]:
    """What does not depend on the parameters.

    Unconditional forecasts share one set of draws, so that equal situations stay merged. The user's
    own draws stay with their persons, if these data have as many.
    """
    tables, mixing = tables_of(data), compiler.spec.mixing
    draws = mixing.draws
    owners = Owners.of(tables)
    fitting = own_array(draws) is not None and len(own_array(draws)) == len(owners.labels)
    apart = posterior is not None or fitting
    if mixing.centred:
        count, classes = max(draws.count, _POPULATION_DRAWS), len(mixing.classes) or 1
        count = count if posterior is None else posterior.probability.shape[1] // classes
        draws = replace(draws, count=count)
    draws = replace(draws, centred=False) if draws.centred else draws
    if not apart and own_array(draws) is None:
        draws = replace(draws, shared=True)
    elif not apart:
        draws = Draws(count=draws.count, shared=True)

    engine = compiler.engine_by_owner(data) if apart else compiler.engine(data, estimating=False)
    owner = owners.by_situation(engine) if apart else np.zeros(1, np.intp)
    known, centres = np.full(len(owner), -1), None
    if posterior is not None:
        if owners.table.value != "choices" and tables.situation_person is None:
            raise InputError(
                "A conditional forecast needs to know who chooses: build the data with `person`."
            )
        place = positions(owners.labels, posterior.persons, "the data's persons", "the history's")
        by_rank = own_array(draws) is not None or not draws.scramble
        if by_rank and not owners.labels.equals(posterior.persons):
            raise InputError(
                "With plain Halton draws or your own, the data and the history must have"
                " the same persons."
            )
        known = np.append(place, -1)[owner]
        centres = posterior.centres and posterior.centres.take(known)
    prior = by_situation(engine.personal[0], engine.scope, "Class membership")
    return {
        "engine": engine,
        "population": Population(engine),
        "draws": UnitDraws(owners.sampler(mixing, draws), np.maximum(owner, 0), centres),
        "lanes": compiler.lane_forecasts(data, engine, owner, prior),
        "prior": prior,
        "known": known,
    }
