"""How the sampling error of a control function's first stage reaches the gradient.

Given the residuals, the scores have mean zero, so they are uncorrelated with the first stage's
errors, and the two variances add (Murphy and Topel, 1985; Karaca-Mandic and Train, 2003).
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._data.choice_data import ChoiceData, tables_of
from .._data.tables import Control
from .._ground.arrays import Floats
from .._kernels.tables import Mode
from .sample import LocalSample, Sample

_STEP = 1e-4  # in standard errors


def controls_in(sample: Sample) -> list[Control]:
    """Those that the model uses."""
    return sample.ask(_controls)[0]


def _controls(own: LocalSample) -> list[Control]:
    return [x for x in tables_of(own.data).controls if x.name in own.engine.columns]


def first_stage_shifts(sample: Sample, x: Floats) -> Floats:
    """(parameters, directions): the gradient's change for one standard error in each."""
    controls, parameters = sample.ask(_controls), sample.parameters()
    start = pd.Series(parameters.whole(x), parameters.names)

    def gradient(own: Sample) -> Floats:
        return own.objective(start).derivatives(x, Mode.GRADIENT)[1]

    base, shifts = gradient(sample), []
    for control in controls[0]:
        for error in control.errors:
            moved = sample.reweighted(_moved, [(control.name, error)] * len(controls))
            shifts.append((gradient(moved) - base) / _STEP)
    return np.column_stack(shifts)


def _moved(names: tuple[str, str], data: ChoiceData) -> ChoiceData:
    """With a residual a small step along one of its errors."""
    (name, error), tables = names, tables_of(data)
    columns = tables.columns.copy()
    table, residual = columns[name]
    columns.put(table, name, residual.numbers + _STEP * columns[error][1].numbers)
    return ChoiceData(replace(tables, columns=columns))
