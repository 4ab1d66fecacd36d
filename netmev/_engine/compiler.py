"""A model's compiled forms, each kept for as long as its data are."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from .._data.choice_data import ChoiceData, tables_of
from .._data.ranks import SIGN, staged
from .._data.tables import Tables
from .._expressions.nodes import Node, make
from .._ground.arrays import Ints
from .._specification.specification import Specification
from .engine import Engine
from .lane_forecasts import LaneForecasts
from .persons import OWNER, Owners
from .separation import Unsuited
from .simulator import Simulator

T = TypeVar("T")


class Compiler:
    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self._kept: WeakKeyDictionary[ChoiceData, dict[Any, Any]] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self.spec,)

    def once(self, data: ChoiceData, key: Any, build: Callable[[Tables], T]) -> T:
        """It is built from the tables once, and kept for as long as the data are."""
        tables = tables_of(data)
        kept = self._kept.setdefault(data, {})
        return kept[key] if key in kept else kept.setdefault(key, build(tables))

    def engine(self, data: ChoiceData, estimating: bool) -> Engine:
        def build(tables: Tables) -> Engine:
            spec, tables = self._observed(tables) if estimating else (self.spec, tables)
            return Engine(spec, tables, estimating)

        return self.once(data, estimating, build)

    def _observed(self, tables: Tables) -> tuple[Specification, Tables]:
        """As estimation sees them: a ranking is several choices, the worst by negated utilities."""
        spec, tables = self.spec, staged(tables)
        if SIGN in tables.columns:
            sign = Node("name", (), SIGN)
            spec = replace(spec, utilities=[make("mul", sign, x) for x in spec.utilities])
        return spec, tables

    def engine_by_owner(self, data: ChoiceData) -> Engine:
        """For forecasts in which each person has draws of their own."""
        return self.once(
            data, OWNER, lambda x: Engine(self.spec, Owners.of(x).added_to(x), False, apart=[OWNER])
        )

    def lane_forecasts(
        self, data: ChoiceData, engine: Engine, owner: Ints, prior: Node
    ) -> LaneForecasts | None:
        """For one of this compiler's engines on the data; None if the lanes cannot run it."""

        def build(_: Tables) -> LaneForecasts | None:
            try:
                return LaneForecasts(engine, owner, prior)
            except Unsuited:
                return None

        return self.once(data, engine, build)

    def simulator(self, data: ChoiceData) -> Simulator:
        return self.once(data, Simulator, lambda x: Simulator(*self._observed(x)))
