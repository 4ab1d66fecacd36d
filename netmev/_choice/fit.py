"""A fitted choice model: its estimates, its forecasts, and their uncertainty."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.choice_data import ChoiceData
from .._forecast.groups import Grouping
from .._forecast.origin import Origin
from .._forecast.setting import Setting
from .._ground.arrays import Floats
from .._ground.errors import InputError, labels, require_type
from .._results.delta import propagate, within_unit_interval
from .._results.estimates import Estimates
from .._results.record import Record
from .._results.uncertainty import is_large
from .forecaster import Columns, Forecaster, Labels
from .inference import Inference


class Fit(Estimates, Inference):
    """The result of `Model.fit`, and a forecaster at its estimates."""

    def __init__(self, record: Record, setting: Setting) -> None:
        Estimates.__init__(self, record)
        Forecaster.__init__(self, setting)

    def _constants_after(self, step: Floats) -> pd.Series | None:
        """The constants that keep the sample's shares after a small step in the parameters."""
        constants, uncertainty = self._setting.constants, self._record.uncertainty
        if constants is None:
            return None
        if (slopes := uncertainty.constant_slopes()) is None:
            raise InputError(
                "There are no intervals, because this fit was saved without its constants' slopes."
                " Fit again, with this fit as `start`."
            )
        root = uncertainty.root("hessian")[0]
        size = np.linalg.norm(root, axis=1)
        size[size == 0] = 1
        along = np.linalg.lstsq(root / size[:, None], step / size)[0]
        return constants + np.einsum("k,ka->a", along, slopes)

    def _known_root(self, kind: str) -> Floats:
        if is_large(self._record.fixed):
            self._record.uncertainty.complete(kind)
        root, unknown = self._record.uncertainty.root(kind)
        if unknown.any():
            raise InputError(
                f"There are no intervals, because {labels(self.params.index[unknown])} has no"
                " standard error."
            )
        return root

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
        root = self._known_root(kind)
        origin = Origin(self._setting.params, self._setting.params.index[root.any(axis=1)])
        setting = replace(self._setting, origin=origin)

        def moved(step: Floats) -> Any:
            params, constants = self._setting.params + step, self._constants_after(step)
            return forecast(Forecaster(replace(setting, params=params, constants=constants)))

        return propagate(moved, root, level)

    def share_intervals(
        self, data: ChoiceData, *, by: Grouping = None, kind: str = "hessian", level: float = 0.95
    ) -> pd.DataFrame:
        """`intervals` for `shares`, kept within 0 and 1."""
        table = self.intervals(lambda f: f.shares(data, by=by), kind=kind, level=level)
        return within_unit_interval(table, level)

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
