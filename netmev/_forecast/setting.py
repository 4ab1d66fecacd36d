"""A model at given values: all that a forecast needs, and all that a saved forecaster holds."""

from dataclasses import dataclass, field, fields, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from .._data.choice_data import ChoiceData, tables_of
from .._engine.compiler import Compiler
from .._engine.simulator import Simulator
from .._engine.variables import Point
from .._ground.errors import InputError
from .._ground.labels import positions
from .formulas import Formulas
from .market import Market, Population
from .mixed import Posterior, mixed_market
from .origin import Origin
from .qualities import Qualities, with_quality


@dataclass(frozen=True, eq=False)
class Setting:
    compiler: Compiler
    params: pd.Series
    constants: pd.Series | None = None  # added to the utilities, by alternative
    history: Posterior | None = None  # the tastes of persons whose past choices are known
    qualities: Qualities | None = None  # added to the utilities, by market and alternative
    origin: Origin | None = None  # the estimates, if these values are a small step from them
    _markets: WeakKeyDictionary[ChoiceData, Market] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    def __reduce__(self) -> tuple[Any, ...]:
        return Setting, tuple(getattr(self, x.name) for x in fields(self) if x.init)

    def market(self, data: ChoiceData) -> Market:
        """It is kept for as long as the data are."""
        tables, offset = tables_of(data), None
        if data in self._markets:
            return self._markets[data]
        if self.constants is not None:
            place = positions(tables.known_as, self.constants.index, "the data", "the constants")
            if tables.like is not None:  # a new product may have been calibrated since
                own = self.constants.index.get_indexer(tables.alternatives)
                place = np.where(own < 0, place, own)
            offset = np.append(self.constants, 0.0)[place]
        compiler, seen = self.compiler, data
        if self.qualities is not None:
            compiler = Compiler(with_quality(compiler.spec))
            seen = ChoiceData(self.qualities.added_to(tables))
        if compiler.spec.mixing.dimensions:
            market: Market = mixed_market(
                compiler, seen, self.params, offset, self.history, self.origin
            )
        else:
            engine = compiler.engine(seen, estimating=False)
            market = Market(engine, Population(engine), engine.point_of(self.params), offset)
        return self._markets.setdefault(data, market)

    def formulas(self) -> Formulas:
        return Formulas(self.compiler.spec, self.params)

    def conditionals(self, data: ChoiceData) -> pd.DataFrame:
        simulator, point = self.explaining(data)
        return simulator.conditionals(point)

    def given(self, history: ChoiceData) -> "Setting":
        return replace(self, history=self.posterior(history))

    def posterior(self, history: ChoiceData, count: int | None = None) -> Posterior:
        simulator, point = self.explaining(history, count)
        choices = tables_of(history).choices
        if choices is None or choices.person is None:
            raise InputError("To condition on past choices, build the history with `person`.")
        table = simulator.posterior_table(point)[0]
        return Posterior(simulator.units.labels, table, simulator.unit_draws.centres)

    def explaining(self, data: ChoiceData, count: int | None = None) -> tuple[Simulator, Point]:
        """`count`: of centred draws, where these data are a part of those that decide it."""
        self.require_tastes()
        simulator = self.compiler.simulator(data)
        point = simulator.engine.point_of(self.params)
        return simulator.centred(point, count) if count else simulator.settled(point), point

    def require_tastes(self) -> None:
        if not self.compiler.spec.mixing.dimensions:
            raise InputError(
                "This model has no `random` terms or `classes`, so everyone has the same tastes."
            )
        if self.qualities is not None:
            raise InputError("A fit to market shares cannot be conditioned on past choices.")
        if self.constants is not None:
            raise InputError("Condition on past choices first, and calibrate afterwards.")
