"""A fitted choice model: its estimates, its forecasts, and their uncertainty."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from ._arrays import Floats
from ._data.choice_data import ChoiceData
from ._errors import InputError, labels, require_type
from ._estimates import Estimates
from ._estimation.estimate import Estimate
from ._forecast.groups import Grouping
from ._forecaster import Columns, Forecaster, Labels
from ._likelihood.engine import Compiler
from ._likelihood.objective import Objective
from ._mixing.compiler import MixedCompiler
from ._uncertainty import propagate, within_unit_interval


class Fit(Estimates, Forecaster):
    """The result of `Model.fit`, and a forecaster at its estimates."""

    def __init__(self, compiler: Compiler, likelihood: Objective, estimate: Estimate) -> None:
        correlated = compiler.mixing.correlated if isinstance(compiler, MixedCompiler) else []
        Estimates.__init__(self, compiler.spec, likelihood, estimate, correlated)
        Forecaster.__init__(self, compiler, self._params, estimate.constants)

    def intervals(
        self,
        forecast: Callable[[Forecaster], float | pd.Series | pd.DataFrame],
        *,
        kind: str = "hessian",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """`estimate`, `std_error`, `lower` and `upper` for any forecast, by the delta method.

        For example lambda f: f.compare(base, scenario).surplus. It is called twice for each
        free parameter.
        """
        require_type(forecast, Callable, "forecast", "a function of a forecaster")
        root, unknown = self._root(kind)
        if unknown.any():
            raise InputError(
                f"There are no intervals, because {labels(self._params.index[unknown])} has no"
                " standard error."
            )
        free = self._likelihood._parameters.free

        def moved(step: Floats) -> Any:
            params = self._params + step
            constants = self._likelihood._constants_at(params.to_numpy()[free])
            return forecast(Forecaster(self._compiler, params, constants))

        return propagate(moved, root, level)

    def share_intervals(
        self, data: ChoiceData, *, by: Grouping = None, kind: str = "hessian", level: float = 0.95
    ) -> pd.DataFrame:
        """`intervals` for `shares`, kept within 0 and 1."""
        return within_unit_interval(
            self.intervals(lambda f: f.shares(data, by=by), kind=kind, level=level), level
        )

    def elasticity_intervals(
        self,
        data: ChoiceData,
        column: Columns,
        of: Labels = None,
        *,
        by: Grouping = None,
        kind: str = "hessian",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """`intervals` for `elasticities`."""
        return self.intervals(
            lambda f: f.elasticities(data, column, of, by=by), kind=kind, level=level
        )
