"""A model and its observed choices, divided among a cluster's workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._data.choice_data import ChoiceData
from .._engine.compiler import Compiler
from .._engine.noise import Noise
from .._engine.parameters import Parameters
from .._forecast.divided import Divided
from .._forecast.market import Market
from .._forecast.setting import Setting
from .._ground.errors import InputError
from .._likelihood.constants import adding_constants, contraction
from .._likelihood.contracted import ContractedLikelihood
from .._likelihood.objective import Objective
from .._likelihood.sample import Change, Keys, Reweighting, Sample
from . import partition
from .data import PartitionedData, source_of
from .demand import ClusterDemand, Loaded
from .likelihood import ClusterLikelihood
from .outline import Outline
from .placement import place
from .slices import Slices
from .team import Stage, Team

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class ClusterSample(Sample):
    compiler: Compiler
    placed: Stage  # a `Placed` on each partition that has a choice that counts
    persons: int
    order: Keys
    changes: tuple[Change, ...] = ()  # each worker applies them to the model as placed
    constants: bool = False

    @property
    def keys(self) -> Keys:
        return self.order

    @cached_property
    def _samples(self) -> Stage:
        return self.placed.then(partition.sample, self.changes)

    @cached_property
    def _outline(self) -> Outline:
        return Outline(self._samples, self.compiler.spec.network)

    def ask(self, question: Callable[..., T], *common: Any) -> list[T]:
        return self._samples.ask(question, *common)

    def parameters(self) -> Parameters:
        return self._outline.parameters

    def require_listed_members(self) -> None:
        self._outline.require_listed_members()

    def evaluate(self, params: pd.Series, centred: int | None = None) -> Noise:
        return sum(self._samples.ask(partition.call, "evaluate", (params, centred)), Noise())

    def objective(self, start: pd.Series | None = None) -> Objective:
        own = ClusterLikelihood(self._outline, start, self.persons)
        if not self.constants:
            return own
        if self.compiler.spec.mixing.dimensions:
            return own.but(contraction=contraction(self, own))
        [sales] = self._samples.first().ask(partition.sales)
        chosen = np.sum(self._samples.ask(partition.chosen), axis=0)
        return ContractedLikelihood(own, replace(sales, chosen=chosen))

    def changed(self, change: Change) -> "ClusterSample":
        compiler = Compiler(change(self.compiler.spec))
        return replace(self, compiler=compiler, changes=(*self.changes, change))

    def reweighted(self, work: Reweighting, own: Sequence[Any]) -> Sample:
        placed = self.placed.then_each(partial(partition.reweighted, work), own)
        return replace(self, placed=partition.counting(placed)[0])

    def with_constants(self, method: str) -> Sample:
        self.ask(partition.call, "require_constants", (method,))
        mixed = self.compiler.spec.mixing.dimensions
        return replace(self.changed(adding_constants(self)) if mixed else self, constants=True)


def cluster_sample(compiler: Compiler, data: Any, client: Any) -> ClusterSample:
    data = data if isinstance(data, PartitionedData) else PartitionedData.from_data(data)
    if client is None:
        raise InputError(
            "PartitionedData live on a cluster's workers. Pass `client`, a dask.distributed.Client."
        )
    source = source_of(data)
    placed = place(Team(client), source, compiler.spec, estimating=True)
    return ClusterSample(compiler, *partition.counting(placed), source.keys())


def cluster_markets(
    client: Any, setting: Setting, data: ChoiceData, columns: tuple[str, ...]
) -> Divided[Market]:
    loaded = Loaded(Team(client), Slices(data), setting)
    return ClusterDemand(loaded, setting, data, columns).everyone
