"""How each random term is distributed over the population."""

from typing import Any

import numpy as np
import pandas as pd

from .._choice.forecaster import Forecaster, demand_of, setting_of
from .._data.choice_data import ChoiceData
from .._forecast.tastes import population_tastes
from .._ground.arrays import Floats
from .._ground.errors import InputError, labels, require_type
from ._canvas import COLOURS, GREY, literal, new_figure, tidy

_TAIL = 0.002  # of the mass, left out at each end


def tastes(forecaster: Forecaster, data: ChoiceData | None = None) -> Any:
    """The density of each random coefficient and latent variable, and the mass on single values.

    data: the population, if a shift or class membership depends on its columns. After `given`,
        its persons' tastes are conditional on their past choices.
    """
    require_type(forecaster, Forecaster, "forecaster", "a Fit or a Forecaster")
    values, weight = _sample(forecaster, data)
    columns = min(len(values), 2 if len(values) == 4 else 3)
    rows = -(-len(values) // columns)
    figure = new_figure("Taste distributions", max(3.3 * columns, 4.8), 0.4 + 2.5 * rows)
    for i, (name, x) in enumerate(values.items(), 1):
        _panel(tidy(figure.add_subplot(rows, columns, i)), name, x, weight)
    return figure


def _sample(forecaster: Forecaster, data: ChoiceData | None) -> tuple[dict[str, Floats], Floats]:
    """Each taste at quasi-random points, and the points' weights, which carry the classes'."""
    formulas = setting_of(forecaster).formulas()
    if not formulas.spec.mixing.dimensions:
        raise InputError("This model has no `random` terms or `classes`, so no taste varies.")
    if not (names := [x for x in formulas.tastes if not x.endswith(" within")]):
        raise InputError("No parameter differs between the classes, so no taste varies.")
    demand = None if data is None else demand_of(forecaster, data)
    tastes = population_tastes(formulas, [formulas.tastes[x] for x in names], "A taste", demand)
    found, weight = tastes.sample()
    if lost := [name for name, x in zip(names, found, strict=True) if not np.isfinite(x).all()]:
        raise InputError(f"The taste {labels(lost)} is not finite in some draws.")
    return dict(zip(names, found, strict=True)), weight


def _panel(ax: Any, name: str, x: Floats, weight: Floats) -> None:
    """A histogram of the weighted sample, and a stem for each value with a mass of its own."""
    mean = weight @ x
    deviation = np.sqrt(weight @ (x - mean) ** 2)
    grouped = pd.Series(weight).groupby(x)
    masses = grouped.sum()[grouped.size() > 0.002 * len(x)]
    smooth = ~np.isin(x, masses.index)
    top = 1.0
    if weight[smooth].sum() > _TAIL:
        own, part = x[smooth], weight[smooth]
        low, lower, upper, high = np.quantile(
            own, [_TAIL, 0.25, 0.75, 1 - _TAIL], weights=part, method="inverted_cdf"
        )
        reach = 6 * (upper - lower)  # a lognormal's tail would leave no room for the rest
        ends = max(low, lower - reach), min(high, upper + reach)
        mass, edges = np.histogram(own, 60, ends, weights=part)
        density, middle = mass / np.diff(edges), (edges[1:] + edges[:-1]) / 2
        ax.fill_between(middle, density, color=COLOURS[0], alpha=0.25, linewidth=0)
        ax.plot(middle, density, color=COLOURS[0])
        ax.set_ylabel("Density")
        top = density.max()
    else:
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
        ax.margins(x=0.2)
    for value, share in masses.items():
        height = top * share / (1 if smooth.any() else masses.max())
        ax.plot([value] * 2, [0, height], "-o", color=COLOURS[1], markevery=[1], linewidth=2)
        style = {"textcoords": "offset points", "ha": "center", "bbox": {"color": "w", "pad": 1}}
        ax.annotate(f"{share:.0%}", (value, height), (0, 6), **style)
    if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
        ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.set_ylim(0, 1.18 * top)
    ax.set_title(literal(name, 30), loc="left")
    ax.set_xlabel(f"mean {mean:.3g}, s.d. {deviation:.3g}, {weight @ (x > 0):.0%} above 0")
