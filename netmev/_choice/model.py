"""A choice model: utilities, parameters and a network."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from .._data.choice_data import ChoiceData
from .._engine.compiler import Compiler
from .._engine.parameters import as_series
from .._estimation.estimate import require_room
from .._estimation.fitting import Options, bound, fit_sample
from .._estimation.watcher import Watcher
from .._forecast.calibration import read_constants
from .._forecast.setting import Setting
from .._ground.errors import (
    require_option,
)
from .._likelihood.bound import Likelihood
from .._likelihood.sample import Sample
from .._network.network import Network
from .._results.estimates import read_start, with_warning
from .._results.record import make_record
from .._solvers.sparse import SOLVERS
from .._specification.distributions import Distribution, Latent
from .._specification.draws import Draws
from .._specification.expansion import expand
from .._specification.measurement import LatentClasses, NormalIndicator, OrderedIndicator
from .._specification.parameter import Parameter
from .._specification.specification import Specification, specify
from .fit import Fit
from .forecaster import Forecaster, setting_of
from .samples import Data, sample_of

if TYPE_CHECKING:
    from .._markets.fit import ShareFit

Params: TypeAlias = Mapping[str, float] | pd.Series


class Model:
    """A network MEV model. Without a network it is multinomial logit.

        Model("b_cost * cost + b_time * time", ["b_cost", "b_time"]).fit(data)

    utility: one expression for all alternatives, or a mapping from alternative to expression.
    parameters: names, or a mapping from name to a start value or a `Parameter`.
    network: a `Network` of nests, which says which alternatives are close substitutes.
    definitions: named expressions, for use in the utility, the network and each other.
    random: a distribution for some declared parameters, or a `Latent` for a new name.
    correlated: True, or the random parameters whose underlying normals are correlated.
    draws: by default centred Sobol draws, as many as leave the log-likelihood a standard error of
        0.25.
    indicators: for some columns, how they measure the latent variables.
    classes: latent classes, each with its own values of some parameters.
    sampling: for a choice-based sample, the log of the rate at which an alternative's choosers
        were sampled: one expression, or one for each alternative. It may hold parameters. It acts
        outside the nests, and in estimation only.
    scales: "ordered" keeps each at or above its parent's. "free" lets it fall below, where the
        model is no longer one of utility maximisation everywhere.
    """

    def __init__(
        self,
        utility: str | Mapping[Any, str | float],
        parameters: Iterable[str] | Mapping[str, float | Parameter],
        *,
        network: Network | None = None,
        definitions: Mapping[str, str | float] | None = None,
        random: Mapping[str, Distribution | Latent] | None = None,
        correlated: bool | Iterable[str] = False,
        draws: Draws | None = None,
        indicators: Mapping[str, NormalIndicator | OrderedIndicator] | None = None,
        classes: LatentClasses | None = None,
        sampling: str | Mapping[Any, str | float] | None = None,
        scales: str = "ordered",
    ) -> None:
        plain = specify(utility, parameters, network, definitions, sampling, scales)
        self._compiler = Compiler(expand(plain, random, correlated, draws, indicators, classes))

    def __repr__(self) -> str:
        spec = self._compiler.spec
        return (
            f"<Model: {len(spec.declared)} declared parameters, {len(spec.network.nests):,} nests>"
        )

    def fit(
        self,
        data: Data,
        method: str = "trust-constr",
        start: Params | Fit | None = None,
        *,
        starts: int | None = None,
        constants: bool = False,
        accuracy: float | None = None,
        max_iterations: int = 500,
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        client: Any = None,
    ) -> Fit:
        """Maximum likelihood under the bounds and the network's constraints.

        method: "trust-constr", which hands over to Newton steps when it slows, or "newton".
            For mixed models also "adaptive", which varies the number of draws, and "em".
        start: values for some or all parameters, or an earlier fit.
        starts: how many starting points to follow; see `Fit.maxima`. By default one, or without
            `start` as many as a likelihood with several maxima needs.
        constants: give every alternative a constant, set at each step so that the predicted shares
            equal the sample's. They end up in `fit.constants`, not among the parameters;
            but in a mixed model, with "em", they are the parameters `constant[label]`.
        accuracy: with "adaptive", use as many draws as give the log-likelihood this 90% margin.
        progress: whether to report iterations on standard error. By default long fits do.
        checkpoint: a file that keeps the best point so far. A fit that finds it resumes.
        client: a `dask.distributed.Client`, among whose workers the data are divided.

        Ctrl-C returns the best point so far. A fit that did not converge, or whose parameters are
        not all identified, comes with an `EstimationWarning`.
        """
        watcher = Watcher(progress, checkpoint)
        options = Options(
            method, *read_start(start), starts, max_iterations, watcher, constants, accuracy
        )
        if self._compiler.spec.mixing.dimensions:
            require_room(sum(not x.fixed for x in self._compiler.spec.declared.values()))
        sample, found = fit_sample(self._sample(data, client), options)
        shifts = found.likelihood.constants_at(found.x)
        count = None if shifts is None else int(np.isfinite(shifts).sum())
        record = make_record(sample.compiler.spec, found, count, sample)
        return with_warning(Fit(record, Setting(sample.compiler, record.params, shifts)))

    def fit_shares(
        self,
        data: ChoiceData,
        *,
        endogenous: str | Sequence[str] = (),
        instruments: Any = (),
        absorb: str | Sequence[str] = (),
        steps: int = 2,
        cluster: str | None = None,
        start: Params | Forecaster | None = None,
        starts: int | None = None,
        max_iterations: int = 500,
        progress: bool | None = None,
        client: Any = None,
    ) -> "ShareFit":
        """GMM on data from `ChoiceData.from_shares`: the parameters at which the qualities that
        give the observed shares are least related to the instruments.

        endogenous: columns that may be related to quality, such as the price.
        instruments: expressions, or tables by (market, alternative) such as `rival_instruments`
            gives. A linear term in the products' other columns is its own instrument.
        absorb: columns whose levels each have a fixed effect, which is not a parameter.
        steps: 1 weights the moments as two-stage least squares does; 2 then does so efficiently.
        cluster: the unit of robust errors, and of the second step's weights.
        start, starts, max_iterations, progress: as in `fit`; see `ShareFit.minima`. Linear
            parameters need no start.
        client: a `dask.distributed.Client`, among whose workers the markets are divided.

        Weak instruments, upward-sloping demand and scales on their bounds come with an
        `EstimationWarning`. Ctrl-C returns the best point so far.
        """
        from .._markets.fit import Roles, fit_shares

        roles = Roles.read(endogenous, instruments, absorb, cluster)
        fit = fit_shares(
            self._compiler, data, roles, steps, start, starts, max_iterations, progress, client
        )
        return with_warning(fit)

    def bind(self, data: Data, *, solver: str = "sweep", client: Any = None) -> Likelihood:
        """The compiled log-likelihood, for any optimiser.

        solver: "sweep" or "splu". Both run the same kernels.
        client: as in `fit`. Its workers keep the data for as long as you keep the result.
        """
        require_option(solver, SOLVERS, "solver")
        return Likelihood(bound(self._sample(data, client)))

    def loglikelihood(self, data: Data, params: Params, *, client: Any = None) -> float:
        """The log-likelihood at `params`, from which fixed parameters may be left out."""
        return self._sample(data, client).loglikelihood(as_series(params))

    def _sample(self, data: Data, client: Any) -> Sample:
        return sample_of(self._compiler, data, client)

    def at(self, params: Params, *, constants: pd.Series | None = None) -> Forecaster:
        """A forecaster at the given values, with no estimation.

        constants: added to the utilities, by alternative, as in another forecaster's `constants`.
        """
        own = None if constants is None else read_constants(constants)
        return Forecaster(Setting(self._compiler, as_series(params), own))


def spec_of(model: Model | Forecaster) -> Specification:
    """What the floors above read of a user's model."""
    return (model._compiler if isinstance(model, Model) else setting_of(model).compiler).spec  # noqa: SLF001
