"""Forecasts whose data stay on the workers: a forecaster's own methods, on a `ClusterDemand`."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar, cast

import pandas as pd

from .._choice.fit import Fit
from .._choice.forecaster import Columns, Forecaster, Labels, setting_of
from .._forecast.comparison import Comparison
from .._forecast.groups import Grouping
from .._forecast.tastes import QUANTILES
from .._ground.errors import InputError, require_type
from .._results.delta import within_unit_interval
from . import partition, tastes
from .demand import ClusterDemand, Loaded
from .placement import place
from .team import Stage

if TYPE_CHECKING:
    from .data import PartitionedData

P = ParamSpec("P")
T = TypeVar("T")
Folder = str | os.PathLike[str] | None
_PATH = inspect.Parameter("path", inspect.Parameter.KEYWORD_ONLY, default=None)


def _without_data(
    method: Callable[Concatenate[Forecaster, Any, P], T], tables: bool = False
) -> Callable[Concatenate["ClusterForecaster", P], T]:
    """If it can give `tables` by situation, it takes their `path` too."""

    @wraps(method, assigned=["__name__"])
    def on_cluster(self: "ClusterForecaster", /, *arguments: Any, **options: Any) -> T:
        path = options.pop("path", None) if tables else None
        if path is not None and not options.get("by_situation"):
            raise InputError("`path` is for the tables of `by_situation=True`.")
        return method(self._fit, self._demand.writing_to(path), *arguments, **options)

    signature = inspect.signature(method)
    kept = [x for x in signature.parameters.values() if x.name != "data"]
    vars(on_cluster)["__signature__"] = signature.replace(parameters=kept + [_PATH] * tables)
    on_cluster.__doc__ = f"See `Forecaster.{method.__name__}`." + tables * (
        " With `by_situation`, it gives a table for each partition, as `predict` does."
    )
    return cast(Any, on_cluster)


def _with_tables(method: Callable[..., Any]) -> Callable[..., Any]:
    return _without_data(method, tables=True)


class ClusterForecaster:
    """A `Forecaster` on one `PartitionedData`, whose `forecaster` makes it. The methods are a
    forecaster's without `data`, and give what one machine would."""

    def __init__(self, fit: Forecaster, data: "PartitionedData", loaded: Loaded) -> None:
        self._fit, self._setting = fit, setting_of(fit)
        if not loaded.serves(self._setting):
            loaded = Loaded(loaded.team, loaded.source, self._setting)
        self._loaded = loaded
        self._demand: Any = ClusterDemand(loaded, self._setting, data)  # it stands in for `data`

    def __repr__(self) -> str:
        return f"<ClusterForecaster: {len(self._demand.everyone):,} partitions>"

    def at(self, fit: Forecaster) -> "ClusterForecaster":
        """The same data under another forecaster. Nothing is read or compiled again if that has
        the same model, as those do that `calibrate`, `given` and all `intervals` make."""
        require_type(fit, Forecaster, "fit", "a Fit or a Forecaster")
        return ClusterForecaster(fit, self._demand.data, self._loaded)

    shares = _without_data(Forecaster.shares)
    logsums = _without_data(Forecaster.logsums)
    solve = _without_data(Forecaster.solve)
    elasticities = _with_tables(Forecaster.elasticities)
    marginal_effects = _with_tables(Forecaster.marginal_effects)
    own_elasticities = _with_tables(Forecaster.own_elasticities)
    own_marginal_effects = _with_tables(Forecaster.own_marginal_effects)
    jacobian = _without_data(Forecaster.jacobian)
    diversion = _without_data(Forecaster.diversion)
    calibrate = _without_data(Forecaster.calibrate)
    costs = _without_data(Forecaster.costs)
    best_prices = _without_data(Forecaster.best_prices)
    profit = _without_data(Forecaster.profit)
    incremental_profits = _without_data(Forecaster.incremental_profits)
    best_assortment = _without_data(Forecaster.best_assortment)

    def predict(self, path: Folder = None, *, top: int | None = None) -> list[Any]:
        """`situation`, `alternative` and `probability`, in a table for each partition.

        path: a new or empty folder, where the workers write them as Parquet. The result then
            lists the files. Without it they stay on the workers, and it lists their futures.
        top: keep only this many in each situation, the most likely first.
        """
        return self._fit.predict(self._demand.writing_to(path), top=top)

    def simulate(self, seed: int = 0, *, repeat: int = 1, path: Folder = None) -> list[Any]:
        """The choices of `Forecaster.simulate`, in a table for each partition as in `predict`."""
        return self._fit.simulate(self._demand.writing_to(path), seed, repeat=repeat)

    def compare(
        self,
        scenario: "PartitionedData | ClusterForecaster",
        *,
        by: Grouping = None,
        money: str | float | None = None,
    ) -> Comparison:
        """See `Forecaster.compare`. These data are the base.

        scenario: its data, which may be divided otherwise; or to read them only once, the same
            forecaster on them.
        """
        data = type(self._demand.data)
        require_type(scenario, data | ClusterForecaster, "scenario", "a PartitionedData")
        if not isinstance(scenario, ClusterForecaster):
            scenario = scenario.forecaster(self._fit, client=self._loaded.team.client)
        if (other := _demand_of(scenario)).setting is not self._setting:
            raise InputError(
                "`compare` takes one forecaster on two data sets, and these have two. Use `at` to"
                " give both the same."
            )
        return self._fit.compare(self._demand, other, by=by, money=money)

    def distribution(
        self,
        expressions: str | Sequence[str] | Mapping[str, str],
        *,
        quantiles: float | Sequence[float] = QUANTILES,
    ) -> pd.DataFrame:
        """See `Forecaster.distribution`. These data are the population."""
        return self._fit.distribution(expressions, self._demand, quantiles=quantiles)

    def share_intervals(
        self, *, by: Grouping = None, kind: str = "hessian", level: float = 0.95
    ) -> pd.DataFrame:
        """See `Fit.share_intervals`. For any other forecast, use `at` within `Fit.intervals`."""
        table = self._intervals(lambda f: self.at(f).shares(by=by), kind, level)
        return within_unit_interval(table, level)

    def elasticity_intervals(
        self,
        column: Columns,
        of: Labels = None,
        *,
        by: Grouping = None,
        kind: str = "hessian",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """See `Fit.elasticity_intervals`."""
        return self._intervals(lambda f: self.at(f).elasticities(column, of, by=by), kind, level)

    def conditionals(self) -> pd.DataFrame:
        """See `Forecaster.conditionals`. A row for each person comes to the client."""
        in_order = not self._loaded.source.sorted_output
        return tastes.conditionals(self._samples(), self._setting, in_order)

    def given(self) -> Forecaster:
        """An ordinary forecaster whose history is these data; see `Forecaster.given`. A number
        for each person and draw comes to the client."""
        return Forecaster(tastes.given(self._samples(), self._setting))

    def _intervals(self, forecast: Callable[..., Any], kind: str, level: float) -> pd.DataFrame:
        if not isinstance(self._fit, Fit):
            raise InputError(
                "These intervals need a Fit. For a fit to shares or a bootstrap, use `at` within"
                " its own `intervals`."
            )
        return self._fit.intervals(forecast, kind=kind, level=level)

    def _samples(self) -> Stage:
        """The data again, divided by person."""
        self._setting.require_tastes()
        loaded = self._loaded
        placed = place(loaded.team, loaded.source, self._setting.compiler.spec, True)
        return partition.counting(placed)[0].then(partition.sample, ())


def _demand_of(forecaster: ClusterForecaster) -> Any:
    return forecaster._demand  # noqa: SLF001
