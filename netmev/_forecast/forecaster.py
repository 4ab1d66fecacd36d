"""A model at given parameter values."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._arrays import ranges
from .._data.choice_data import ChoiceData
from .._errors import InputError
from .._kernels.tables import Level, Mode, Request
from .._labels import as_index, locate
from .._likelihood.engine import Compiler
from .solution import Solution, solve_situation


class Forecaster:
    def __init__(self, compiler: Compiler, params: pd.Series) -> None:
        self._compiler, self._params = compiler, params

    @property
    def params(self) -> pd.Series:
        """Every parameter, fixed ones and reference levels included."""
        return self._params.copy().rename("estimate")

    def predict(self, data: ChoiceData) -> pd.DataFrame:
        engine = self._compiler.engine(data, estimating=False)
        point = engine.point(engine.parameters.require(self._params))
        layout, solved = engine.layout, engine.arrangement.solved_as
        out = np.empty(layout.row_count)
        engine.run_checked(Request(Mode.PROBABILITY, out=out), point)
        rows = ranges(layout.rows.row_start[solved], layout.sizes[solved])
        case = np.repeat(np.arange(len(solved)), layout.sizes[solved])
        keep = engine.scope.in_use(Level.ROW)[rows]
        rows, case = rows[keep], case[keep]
        alternative = layout.where(rows)[Level.ALTERNATIVE]
        return pd.DataFrame(
            {
                "situation": data.situations[case],
                "alternative": data.alternatives[alternative],
                "probability": out[rows],
            }
        )

    def solve(
        self, data: ChoiceData, situation: Hashable | None = None, *, solver: str = "sweep"
    ) -> Solution:
        engine = self._compiler.engine(data, estimating=False)
        point = engine.point(engine.parameters.require(self._params))
        if situation is None and len(data.situations) > 1:
            raise InputError("Name the situation.")
        case = (
            0
            if situation is None
            else locate(
                as_index([situation], "`situation`"), data.situations, "`situation`", "the data"
            )[0]
        )
        return solve_situation(engine, point, int(engine.arrangement.solved_as[case]), solver)
