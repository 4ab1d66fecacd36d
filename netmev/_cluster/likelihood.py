"""The log-likelihood as the sum of the partitions', always added in their order."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._engine.constraints import Constraints
from .._engine.noise import Noise
from .._estimation.estimate import MOST_DENSE
from .._ground.arrays import Floats, Ints
from .._ground.errors import InputError
from .._ground.memory import require_memory
from .._kernels.tables import Mode
from .._likelihood.linearisation import Linearisation
from .._likelihood.objective import Description, Objective, Traits, undefined
from .._likelihood.parts import Parts
from . import partition
from .counting import count_distinct, situation_hashes
from .linearisation import ClusterLinearisation
from .outline import Outline
from .team import Stage

T = TypeVar("T")
_MOST_LINKS = 200  # in a chain of warm centrings, all of which a lost worker's heir must repeat


class ClusterLikelihood(Objective):
    """`stage` holds an `Objective` for each member. Those live as long as this one."""

    def __init__(self, outline: Outline, start: pd.Series | None, persons: int) -> None:
        self.parameters = parameters = outline.parameters
        self.constraints = Constraints(outline.rules, parameters)
        self._outline, self._places, self._persons = outline, outline.free_places, persons
        self._given = parameters.starting_from(start)
        self.start, self.stage, values = self._choose_start()
        self.start_value, self._first_stage, self._links = _sum(values), self.stage, 0

    def _choose_start(self) -> tuple[Floats, Stage, list[float]]:
        """The first candidate that suits every partition, or else the first one's fault."""
        parameters, outline, fault = self.parameters, self._outline, None
        for theta in outline.candidate_starts(self._given):
            x = self.constraints.project(theta[parameters.free], np.ones(len(parameters.free)))
            if x is not None:
                start = pd.Series(parameters.whole(x), parameters.names)
                stage = outline.stage.then(partition.bind, start)
                try:
                    return x, stage, stage.ask(attrgetter("start_value"))
                except InputError as error:
                    fault = fault or error
            if outline.has_one_start:
                break
        raise fault or self.constraints.infeasibility()

    @cached_property
    def traits(self) -> Traits:
        parts, free = self.stage.ask(attrgetter("traits")), self.parameters.free
        total = sum(x.total_weight for x in parts)
        return replace(
            parts[0],
            unit=self._outline.natural_units(self.parameters.whole(self.start))[free],
            total_weight=total,
            mean_weight=total / sum(x.total_weight / x.mean_weight for x in parts),
            linear=self._add([x.linear for x in parts], 1) > 0,
            on_arcs=self._add([x.on_arcs for x in parts], 1) > 0,
            spreads=self._add([x.spreads for x in parts], 1) > 0,
            unknown_signs=(self._outline.signed & np.isnan(self._given))[free],
            exact_hessian=all(x.exact_hessian for x in parts),
            quick_hessian=all(x.quick_hessian for x in parts),
            dear_hessian=any(x.dear_hessian for x in parts),
            remote=True,
        )

    def _ask(self, method: str, x: Floats, *options: Any) -> list[Any]:
        """Each partition's answer, at its own part of x."""
        arguments = [(x[place], *options) for place in self._places]
        return self.stage.ask_each(partial(partition.call, method), arguments)

    def _ask_all(self, method: str) -> list[Any]:
        return self.stage.ask(partition.call, method, ())

    def _add(self, parts: Sequence[Floats], axes: int) -> Floats:
        total = np.zeros((len(self.start),) * axes)
        with np.errstate(all="ignore"):
            for place, part in zip(self._places, parts, strict=True):
                total[np.ix_(*[place] * axes)] += part
        return total

    def value(self, x: Floats) -> float:
        return _sum(self._ask("value", x))

    def derivatives(self, x: Floats, mode: Mode = Mode.HESSIAN) -> tuple[float, Floats, Floats]:
        if mode == Mode.HESSIAN:
            self._require_room(False)
        values, gradients, hessians = zip(*self._ask("derivatives", x, mode), strict=True)
        if not np.isfinite(value := _sum(values)):
            return undefined(len(x), mode)
        hessian = self._add(hessians, 2) if mode == Mode.HESSIAN else np.zeros((0, 0))
        return value, self._add(gradients, 1), hessian

    def linearise(
        self, x: Floats, constants: Floats | None = None, flows: bool = False
    ) -> Linearisation | None:
        places = dict(zip(self.stage.members, self._places, strict=True))

        def work(member: int) -> partial[Any]:
            return partial(partition.call, "linearise", (x[places[member]], constants, flows))

        stage = Stage(self.stage.team, self.stage.members, work, self.stage)
        parts = [own for own in stage.ask(partition.totals) if own]
        if len(parts) < len(places):
            return None
        return ClusterLinearisation(stage, self._places, len(x), parts)

    def score_products(self, x: Floats, robust: bool, basis: Floats | None = None) -> Floats:
        if basis is None:
            return self._add(self._ask("score_products", x, robust), 2)
        self._require_room(robust)
        own = [(x[place], robust, basis[place]) for place in self._places]
        return reduce(np.add, self.stage.ask_each(partial(partition.call, "score_products"), own))

    def complete_information(self, x: Floats) -> Floats | None:
        parts = self._ask("complete_information", x)
        return None if any(own is None for own in parts) else self._add(parts, 2)

    def _require_room(self, robust: bool) -> None:
        """For a large model's dense matrices, which Dask would answer by killing the worker."""
        if (count := len(self.start)) > MOST_DENSE:
            what = f"The workers' matrices for {count:,} parameters"
            require_memory((80 + 16 * len(self._places)) * count**2, what, "Use fewer workers.")
            self._outline.stage.ask(partition.require_room, count, robust)

    def variation(self) -> Floats:
        ratios = np.ones(len(self.start))
        for place, own in zip(self._places, self._ask_all("variation"), strict=True):
            ratios[place] = np.minimum(ratios[place], own)
        return ratios

    def noise(self, x: Floats) -> Noise:
        return sum(self._ask("noise", x), Noise())

    def centred_at(self, x: Floats, count: int, warm: bool = False) -> Objective:
        warm = warm and self._links < _MOST_LINKS
        before = self.stage if warm else self._first_stage
        own = [(x[place], count, warm) for place in self._places]
        stage = before.then_each(partial(partition.call, "centred_at"), own).loosened()
        return self.but(stage=stage, traits=self.traits, _links=1 + warm * self._links)

    def on(self, stage: Stage) -> "ClusterLikelihood":
        """The sum of other likelihoods of the same parameters and partitions."""
        return self.but(stage=stage, _first_stage=stage, start_value=-np.inf, traits=self.traits)

    def require_finite_slopes(self, x: Floats) -> None:
        self._ask("require_finite_slopes", x)

    def thinned(self, every: int) -> Objective | None:
        thin = self.stage.then(partition.call, "thinned", (every,))
        if not all(thin.ask(bool)):
            return None
        return self.but(stage=thin, start_value=-np.inf, traits=self.traits)

    def by_person(self, method: str) -> Parts:
        self.stage.first().ask(partition.require_persons, method)
        return self.parts()

    def parts(self) -> Parts:
        return _ClusterParts(self, self.stage, self._places)

    def describe(self) -> Description:
        outline, parts = self._outline, self._ask_all("describe")
        made = _sum([part.observations for part in parts])
        counts = {
            "Choices": made,
            "Persons": self._persons,
            "Distinct situations": outline.stage.combine(situation_hashes, count_distinct),
            "Alternatives": int(outline.offered.sum()),
        }
        for name in "Rankings", "Worst choices", "Clusters":
            counts[name] = sum(part.counts.get(name, 0) for part in parts)
        return replace(
            parts[0],
            null_loglikelihood=_sum([part.null_loglikelihood for part in parts]),
            observations=made,
            signature=np.nan,
            mean_weight=_sum([(x.mean_weight or 1) * x.observations for x in parts]) / made,
            counts={name: counts.get(name, own) for name, own in parts[0].counts.items()},
        )


class _ClusterParts(Parts):
    def __init__(self, whole: ClusterLikelihood, stage: Stage, places: list[Ints]) -> None:
        self._whole, self._stage, self.places = whole, stage, places

    def ask(self, question: Callable[..., T], x: Floats, *options: Any) -> list[T]:
        own = [(x[place], *options) for place in self.places]
        return self._stage.ask_each(partial(partition.apply, question), own)

    def then(self, work: Callable[..., Any], x: Floats, *options: Any) -> Parts:
        return self._then(work, [(x[place], *options) for place in self.places])

    def then_each(self, work: Callable[[Any, Any], Any], own: Sequence[Any]) -> Parts:
        return self._then(work, [(x,) for x in own])

    def _then(self, work: Callable[..., Any], own: list[tuple[Any, ...]]) -> Parts:
        stage = self._stage.then_each(partial(partition.apply, work), own)
        return _ClusterParts(self._whole, stage, self.places)

    def likelihood(self) -> Objective:
        return self._whole.on(self._stage)


def _sum(values: Sequence[float]) -> float:
    return math.fsum(values) if all(abs(x) < 1e300 for x in values) else -np.inf
