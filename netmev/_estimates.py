"""Any fitted model's estimates, their covariance, and what to beware of."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from ._arrays import Bools, Floats
from ._errors import labels, require_option
from ._estimation.covariance import KINDS, covariance_root
from ._estimation.estimate import Estimate
from ._likelihood.objective import Objective
from ._likelihood.specification import Specification
from ._mixing.expansion import correlation_formulas
from ._report import Summary, summarise
from ._uncertainty import derive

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


class Estimates:
    """What a fit of choices and a fit of routes have in common."""

    def __init__(
        self,
        spec: Specification,
        likelihood: Objective,
        estimate: Estimate,
        correlated: Sequence[str] = (),
    ) -> None:
        parameters = likelihood._parameters
        self._params = pd.Series(parameters.whole(estimate.x), parameters.names)
        self._spec, self._likelihood, self._estimate = spec, likelihood, estimate
        self._correlated = list(correlated)
        self._names = parameters.names[parameters.free]
        self._roots: dict[str, tuple[Floats, Bools]] = {}

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: log-likelihood {self.loglikelihood:,.3f},"
            f" {len(self._names):,} parameters, {self._estimate.ending}>"
        )

    @property
    def loglikelihood(self) -> float:
        return self._estimate.loglikelihood

    @property
    def null_loglikelihood(self) -> float:
        """With every available alternative equally likely."""
        return self._likelihood._describe().null_loglikelihood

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
        if self._estimate.ending == "interrupted":
            return (np.nan if self._likelihood._describe().draws else 0.0), 0.0
        return self._likelihood._simulation_errors(self._estimate.x)

    @property
    def simulation_error(self) -> float:
        """The standard error that the draws give the log-likelihood; 0 without draws."""
        return self._simulation_errors[0]

    def correlations(self, *, kind: str = "hessian", level: float = 0.95) -> pd.DataFrame:
        """As `derived`: the standard deviations (`b_sd`) and correlations (`corr[a,b]`) of the
        correlated parameters' underlying normals."""
        return self.derived(correlation_formulas(self._correlated), kind=kind, level=level)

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
        return derive(expressions, self._spec, self._params, root, unknown, level)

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
