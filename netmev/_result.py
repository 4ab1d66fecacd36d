"""A fitted model: estimates, their covariance, and what to beware of."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ._arrays import Bools, Floats
from ._data.choice_data import ChoiceData
from ._errors import InputError, labels, require_option, require_type
from ._estimation.covariance import KINDS, covariance_root
from ._estimation.estimate import Estimate
from ._forecast.groups import Grouping
from ._forecaster import Columns, Forecaster, Labels
from ._likelihood.engine import Compiler
from ._likelihood.likelihood import Likelihood
from ._mixing.compiler import MixedCompiler
from ._mixing.expansion import correlation_formulas
from ._mixing.likelihood import MixedLikelihood
from ._report import Summary, summarise
from ._uncertainty import derive, propagate, within_unit_interval

_FEW_DRAWS = 0.35  # a person's relative simulation error
_UNFINISHED = {
    "interrupted": "The fit was interrupted. These are the best values so far",
    "iteration limit": "The fit reached its iteration limit before it converged",
    "draw limit": "The most draws allowed do not reach the accuracy asked for",
    "stalled": (
        "The fit found no better point, yet the gradient is not zero. Look for a kink in the"
        " utility"
    ),
}


class Fit(Forecaster):
    """The result of `Model.fit`, and a forecaster at its estimates."""

    def __init__(self, compiler: Compiler, likelihood: Likelihood, estimate: Estimate) -> None:
        parameters = likelihood._parameters
        params = pd.Series(parameters.whole(estimate.x), parameters.names)
        super().__init__(compiler, params, estimate.constants)
        self._likelihood, self._estimate = likelihood, estimate
        self._names = parameters.names[parameters.free]
        self._roots: dict[str, tuple[Floats, Bools]] = {}

    def __repr__(self) -> str:
        return (
            f"<Fit: log-likelihood {self.loglikelihood:,.3f}, {len(self._names):,} parameters,"
            f" {self._estimate.ending}>"
        )

    @property
    def loglikelihood(self) -> float:
        return self._estimate.loglikelihood

    @property
    def null_loglikelihood(self) -> float:
        """With every available alternative equally likely."""
        return self._likelihood._null_loglikelihood

    @property
    def converged(self) -> bool:
        """Whether the point is feasible, a Newton step would gain nothing, and nothing but a scale
        diverges. See also `problems`."""
        return self._estimate.ending == "converged"

    @property
    def iterations(self) -> int:
        return self._estimate.iterations

    @property
    def history(self) -> pd.DataFrame:
        """By iteration: `step`, `loglikelihood` and `seconds`, and what the method adds."""
        return self._estimate.history.copy()

    @property
    def active_constraints(self) -> list[str]:
        """The bounds and rules that hold with equality, such as 'mu_road >= 1'."""
        diagnosis, names = self._estimate.diagnosis, self._likelihood._constraints.labels
        return [] if diagnosis is None else list(dict.fromkeys(names[i] for i in diagnosis.active))

    @cached_property
    def _simulation_errors(self) -> tuple[float, float]:
        likelihood = self._likelihood
        if not isinstance(likelihood, MixedLikelihood) or self._estimate.ending == "interrupted":
            return (np.nan if isinstance(likelihood, MixedLikelihood) else 0.0), 0.0
        return likelihood._simulator.simulation_error(
            likelihood._engine.point(self._params.to_numpy())
        )

    @property
    def simulation_error(self) -> float:
        """The standard error that the draws give the log-likelihood; 0 without draws."""
        measured = getattr(self._likelihood, "_simulation", None)
        return measured[0] if measured else self._simulation_errors[0]

    def correlations(self, *, kind: str = "hessian", level: float = 0.95) -> pd.DataFrame:
        """As `derived`: the standard deviations (`b_sd`) and correlations (`corr[a,b]`) of the
        correlated parameters' underlying normals."""
        names = (
            self._compiler.mixing.correlated if isinstance(self._compiler, MixedCompiler) else []
        )
        return self.derived(correlation_formulas(names), kind=kind, level=level)

    @property
    def problems(self) -> list[str]:
        """Sentences on whatever did not converge or is not identified. Empty for a sound fit."""
        return list(self._problems())

    def _problems(self) -> Iterator[str]:
        ending, diagnosis = self._estimate.ending, self._estimate.diagnosis
        if ending in _UNFINISHED:
            yield (
                f"{_UNFINISHED[ending]}; there are no standard errors. To go on, pass it as"
                " `start`."
            )
        if diagnosis is None:
            return
        if self._simulation_errors[1] > _FEW_DRAWS:
            yield (
                "Too few draws: a typical person's likelihood is simulated to only"
                f" {min(self._simulation_errors[1], 1):.0%}, which biases the estimates. Fit again"
                " with more, from this start."
            )
        scale = self._likelihood._constraints.is_scale
        for sign, word in (1, "+"), (-1, "-"):
            names = self._names[
                [i for i, way in diagnosis.diverging.items() if way == sign and not scale[i]]
            ]
            if len(names):
                yield (
                    f"Diverging toward {word}infinity: {labels(names, 20)}. The likelihood has no"
                    " maximum, as when a column predicts some choices perfectly, or a level is"
                    " never chosen. Bound or fix the parameter, or merge levels."
                )
        names = self._names[sorted(i for i in diagnosis.diverging if scale[i])]
        if len(names):
            yield (
                f"Diverging toward +infinity: {labels(names, 20)}. The choices in such a nest are"
                " of its best member, so 1/mu is 0 and the value shown is only a ceiling. Give the"
                " scale an upper bound, or share it with other nests."
            )
        alone = [group[0] for group in diagnosis.together if len(group) == 1]
        if alone:
            yield (
                "Not identified: the likelihood does not depend on"
                f" {labels(self._names[alone], 20)}. Fix or drop each. A term must differ between"
                " alternatives, and a nest needs two members."
            )
        for group in [group for group in diagnosis.together if len(group) > 1][:10]:
            yield (
                f"Not identified: {labels(self._names[group], 20)} move together without changing"
                " the likelihood. Fix one of them, or give b[column] a `reference`."
            )

    def covariance(self, kind: str = "hessian") -> pd.DataFrame:
        """Of the free parameters, given the active constraints.

        With H the Hessian and s the scores: "hessian" is (-H)^-1; "bhhh" is (sum w s s')^-1;
        "robust" is H^-1 B H^-1, where B sums (w s)(w s)' over choices, or over persons in a panel.
        A parameter on a bound, unidentified or diverging has NaN, and so have all in an
        unfinished fit.
        """
        return pd.DataFrame(self._masked(kind), self._names, self._names)

    def std_errors(self, kind: str = "hessian") -> pd.Series:
        """The root of the diagonal of `covariance(kind)`."""
        return pd.Series(np.sqrt(np.diag(self._masked(kind))), self._names, name="std_error")

    def summary(self, kind: str = "hessian") -> Summary:
        """The report, as text, with standard errors of the given kind."""
        return summarise(
            self._likelihood,
            self._estimate,
            self._masked(kind),
            kind,
            self.problems,
            self.active_constraints,
            self.simulation_error,
            self.correlations(kind=kind),
        )

    def derived(
        self,
        expressions: str | Sequence[str] | Mapping[str, str],
        *,
        kind: str = "hessian",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Functions of the parameters, with delta-method standard errors and intervals.

        For example {"value of time": "60 * b_time / b_cost"}. Here b[Coke] is that one parameter.
        """
        root, unknown = self._root(kind)
        return derive(expressions, self._compiler.spec, self._params, root, unknown, level)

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

    def _root(self, kind: str) -> tuple[Floats, Bools]:
        """Over all parameters: L with covariance L L', and those whose variance is unknown."""
        require_option(kind, KINDS, "kind")
        if kind not in self._roots:
            diagnosis, parameters = self._estimate.diagnosis, self._likelihood._parameters
            root, unknown = np.zeros((len(self._params), 0)), ~parameters.fixed
            if diagnosis is not None and self._estimate.ending not in _UNFINISHED:
                own, lost = covariance_root(
                    self._likelihood, self._estimate.x, diagnosis.root, kind
                )
                root = np.zeros((len(self._params), own.shape[1]))
                root[parameters.free] = np.where(diagnosis.pinned[:, None], 0, own)
                unknown[parameters.free] = (lost | diagnosis.unreliable) & ~diagnosis.pinned
            self._roots[kind] = root, unknown
        return self._roots[kind]

    def _masked(self, kind: str) -> Floats:
        free = self._likelihood._parameters.free
        root, unknown = (x[free] for x in self._root(kind))
        if self._estimate.diagnosis is not None:
            unknown = unknown | self._estimate.diagnosis.pinned
        return np.where(unknown | unknown[:, None], np.nan, root @ root.T)
