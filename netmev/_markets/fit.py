"""A model fitted to market shares: its estimates, its tests and its forecasts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._choice.forecaster import Forecaster
from .._data.choice_data import ChoiceData
from .._engine.compiler import Compiler
from .._engine.parameters import as_series
from .._forecast.setting import Setting
from .._ground.arrays import Floats
from .._ground.errors import InputError, labels, require_count, require_option, require_type, show
from .._ground.progress import Progress
from .._kernels import one_blas_thread
from .._results.delta import derive, propagate
from .design import Roles
from .estimation import Estimation
from .inference import KINDS
from .record import ShareRecord

if TYPE_CHECKING:
    from .._reports.report import Report
    from .._reports.text import Summary


class ShareFit(Forecaster):
    """The result of `Model.fit_shares`, and a forecaster at its estimates. Its forecasts keep each
    product's unobserved quality in each market, so they reproduce the observed shares."""

    def __init__(self, record: ShareRecord, setting: Setting) -> None:
        super().__init__(setting)
        assert setting.qualities is not None
        self._record, self._qualities = record, setting.qualities

    def __repr__(self) -> str:
        free = self._record.counts["Free parameters"]
        ending = self._record.ending
        return f"<ShareFit: objective {self.objective:,.4f}, {free:,} parameters, {ending}>"

    def _repr_html_(self) -> str:
        return self.report()._repr_html_()

    @property
    def objective(self) -> float:
        """N g'Wg, for N rows, the mean moments g and the last step's weighting matrix W."""
        return self._record.objective

    @property
    def converged(self) -> bool:
        """Whether a further step would gain nothing. See also `problems`."""
        return self._record.ending == "converged"

    @property
    def iterations(self) -> int:
        """How many rows `history` has. A further start adds one only if it ends lower."""
        return len(self._record.history)

    @property
    def history(self) -> pd.DataFrame:
        """By iteration: the GMM `step`, the `objective` and the `seconds`."""
        return self._record.history.copy()

    @property
    def minima(self) -> pd.DataFrame:
        """Each distinct minimum found, lowest first: its `objective`, and how many `starts` reached
        it. The first is this fit. A start that was given up is in no row."""
        found = pd.DataFrame(self._record.minima, columns=["objective", "starts"])
        return found.rename_axis("minimum")

    @property
    def problems(self) -> list[str]:
        """Sentences on weak instruments, upward-sloping demand, scales on their bounds, and
        whatever did not converge or is not identified. Empty for a sound fit."""
        return list(self._record.problems)

    @property
    def first_stage(self) -> pd.DataFrame:
        """For each endogenous column and each scale: the `F` and `robust_F` statistics of the
        instruments, and the part of its variation that only they explain, `partial_r2`."""
        return self._record.first_stage.copy()

    @property
    def overidentification(self) -> pd.Series:
        """Hansen's test that all instruments are valid: its `statistic`, `df` and `p`."""
        return self._record.overidentification.copy()

    @property
    def qualities(self) -> pd.Series:
        """By (market, alternative): what is added to the utility, the absorbed effects included."""
        return self._qualities.series(self._qualities.value, "quality")

    @property
    def residuals(self) -> pd.Series:
        """The qualities without the absorbed effects, often written xi."""
        return self._qualities.series(self._record.residuals, "residual")

    def _root(self, kind: str) -> Floats:
        clustered = ["clustered"] if self._record.roles["cluster"] else []
        require_option(kind, [*KINDS, *clustered], "kind")
        return self._record.roots["robust" if kind in clustered else kind]

    def covariance(self, kind: str = "robust") -> pd.DataFrame:
        """Of the free parameters, given the active constraints, with no small-sample factor.

        "robust" allows the residuals any variance, and any correlation within a `cluster`.
        "unadjusted" takes them to be independent and alike. A parameter on a bound, absorbed or
        unidentified has NaN, and so have all in an unfinished fit.
        """
        record, free = self._record, ~self._record.fixed
        root, unknown = self._root(kind)[free], (record.unknown | record.pinned)[free]
        names = self.params.index[free]
        return pd.DataFrame(
            np.where(unknown | unknown[:, None], np.nan, root @ root.T), names, names
        )

    def std_errors(self, kind: str = "robust") -> pd.Series:
        """The root of the diagonal of `covariance(kind)`."""
        found = self.covariance(kind)
        return pd.Series(np.sqrt(np.diag(found)), found.index, name="std_error")

    def summary(self, kind: str = "robust") -> "Summary":
        """The results as text, with standard errors of the given kind."""
        from .._reports.share_fit import summary_of

        return summary_of(self, kind)

    def report(self, kind: str = "robust") -> "Report":
        """The summary and the model's expressions, for text, Markdown, LaTeX, CSV or HTML."""
        from .._reports.share_fit import report_on

        return report_on(self, kind)

    def derived(
        self,
        expressions: str | Sequence[str] | Mapping[str, str],
        *,
        kind: str = "robust",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Functions of the parameters, such as {"rho": "1 - 1 / mu"}; see `Fit.derived`."""
        formulas = self._setting.formulas()
        known = self._root(kind), self._record.unknown
        table = derive(expressions, formulas, lambda _: known, level)
        formulas.warn()
        return table

    def intervals(
        self,
        forecast: Callable[[Forecaster], float | pd.Series | pd.DataFrame],
        *,
        kind: str = "robust",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """As `Fit.intervals`. As the parameters move, the qualities keep the observed shares."""
        require_type(forecast, Callable, "forecast", "a function of a forecaster")
        if (unknown := self._record.unknown).any():
            raise InputError(
                f"{labels(self.params.index[unknown])} has no standard error to carry over."
            )

        def moved(step: Floats) -> Any:
            value = self._qualities.value + self._record.slopes @ step
            changes = {
                "params": self._setting.params + step,
                "qualities": replace(self._qualities, value=value),
            }
            return forecast(Forecaster(replace(self._setting, **changes)))

        return propagate(moved, self._root(kind), level)


def share_record_of(fit: ShareFit) -> ShareRecord:
    """What the floors above read of a user's fit."""
    return fit._record  # noqa: SLF001


def fit_shares(
    compiler: Compiler,
    data: ChoiceData,
    roles: Roles,
    steps: Any,
    start: Any,
    starts: int | None,
    max_iterations: int,
    progress: bool | None,
    client: Any,
) -> ShareFit:
    """See `Model.fit_shares`."""
    if steps not in (1, 2):
        raise InputError(f"`steps` must be 1 or 2, not {show(steps)}.")
    require_count(max_iterations, "max_iterations", 0)
    if starts is not None:
        require_count(starts, "starts")
    elif start is not None:
        starts = 1
    lenient = isinstance(start, Forecaster)
    given = None if start is None else as_series(start.params if lenient else start, "start")
    with one_blas_thread():
        estimation = Estimation(compiler, data, roles, given, lenient, client)
        estimation.run(steps, max_iterations, starts, Progress(progress))
        return ShareFit(*estimation.result())
