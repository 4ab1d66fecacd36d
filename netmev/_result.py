"""A fitted model: estimates, their covariance, and what to beware of."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ._arrays import Floats
from ._errors import labels, require_option
from ._estimation.estimate import Estimate
from ._forecast.forecaster import Forecaster
from ._likelihood.engine import Compiler
from ._likelihood.likelihood import Likelihood
from ._report import Summary, summarise

KINDS = ("hessian", "robust", "bhhh")
_UNFINISHED = {
    "interrupted": "The fit was interrupted. These are the best values so far",
    "iteration limit": "The fit reached its iteration limit before it converged",
    "stalled": "The fit found no better point, yet the gradient is not zero. Look for a kink in the utility",
}


class Fit(Forecaster):
    """The result of `Model.fit`, and a forecaster at its estimates."""

    def __init__(self, compiler: Compiler, likelihood: Likelihood, estimate: Estimate) -> None:
        parameters = likelihood._parameters
        super().__init__(compiler, pd.Series(parameters.whole(estimate.x), parameters.names))
        self._likelihood, self._estimate = likelihood, estimate
        self._names = parameters.names[parameters.free]
        self._covariances: dict[str, Floats] = {}

    def __repr__(self) -> str:
        return f"<Fit: log-likelihood {self.loglikelihood:,.3f}, {len(self._names):,} parameters, {self._estimate.ending}>"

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
    def active_constraints(self) -> list[str]:
        """The bounds and rules that hold with equality, such as 'mu_road >= 1'."""
        diagnosis, names = self._estimate.diagnosis, self._likelihood._constraints.labels
        return [] if diagnosis is None else list(dict.fromkeys(names[i] for i in diagnosis.active))

    @property
    def problems(self) -> list[str]:
        """Sentences on whatever did not converge or is not identified. Empty for a sound fit."""
        return list(self._problems())

    def _problems(self) -> Iterator[str]:
        ending, diagnosis = self._estimate.ending, self._estimate.diagnosis
        if ending in _UNFINISHED:
            yield f"{_UNFINISHED[ending]}; there are no standard errors. To go on, pass it as `start`."
        if diagnosis is None:
            return
        scale = self._likelihood._constraints.is_scale
        for sign, word in (1, "+"), (-1, "-"):
            names = self._names[
                [i for i, way in diagnosis.diverging.items() if way == sign and not scale[i]]
            ]
            if len(names):
                yield (
                    f"Diverging toward {word}infinity: {labels(names, 20)}. The likelihood has no maximum,"
                    " as when a column predicts some choices perfectly, or a level is never chosen."
                    " Bound or fix the parameter, or merge levels."
                )
        names = self._names[sorted(i for i in diagnosis.diverging if scale[i])]
        if len(names):
            yield (
                f"Diverging toward +infinity: {labels(names, 20)}. The choices in such a nest are of its"
                " best member, so 1/mu is 0 and the value shown is only a ceiling. Give the scale an"
                " upper bound, or share it with other nests."
            )
        alone = [group[0] for group in diagnosis.together if len(group) == 1]
        if alone:
            yield (
                f"Not identified: the likelihood does not depend on {labels(self._names[alone], 20)}."
                " Fix or drop each. A term must differ between alternatives, and a nest needs two members."
            )
        for group in [group for group in diagnosis.together if len(group) > 1][:10]:
            yield (
                f"Not identified: {labels(self._names[group], 20)} move together without changing the"
                " likelihood. Fix one of them, or give b[column] a `reference`."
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
        )

    def _masked(self, kind: str) -> Floats:
        require_option(kind, KINDS, "kind")
        diagnosis = self._estimate.diagnosis
        if diagnosis is None or self._estimate.ending in _UNFINISHED:
            return np.full((len(self._names),) * 2, np.nan)
        if kind not in self._covariances:
            self._covariances[kind] = self._compute(kind, diagnosis.root)
        covariance = self._covariances[kind].copy()
        covariance[diagnosis.unreliable] = covariance[:, diagnosis.unreliable] = np.nan
        return covariance

    def _compute(self, kind: str, root: Floats) -> Floats:
        """In the basis `root` the curvature is the identity, so the scores' products are near it."""
        if kind == "hessian":
            return root @ root.T
        products = self._likelihood._score_products(self._estimate.x, robust=kind == "robust")
        values, vectors = np.linalg.eigh(root.T @ products @ root)
        basis, known = root @ vectors, values > 1e-10 * values.max(initial=0)
        factor = basis[:, known] * values[known] ** (0.5 if kind == "robust" else -0.5)
        covariance = factor @ factor.T
        if kind == "bhhh":  # fewer distinct choices than parameters
            lost = np.linalg.norm(basis[:, ~known], axis=1) > 1e-4 * np.linalg.norm(basis, axis=1)
            covariance[lost] = covariance[:, lost] = np.nan
        return covariance
