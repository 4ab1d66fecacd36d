"""A whole fit of a sample: its options, its start, and as many draws as an accuracy takes."""

import math
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import pandas as pd

from .._ground.errors import InputError, require_count, require_option, require_type, show
from .._kernels import one_blas_thread
from .._likelihood.objective import Objective
from .._likelihood.sample import Sample
from .._specification.draws import MAX_DRAWS, is_randomised
from .._specification.specification import Specification
from .adaptive import QUANTILE
from .centred import Recentring
from .estimate import METHODS, Estimate, estimate
from .taste_starts import starting_values
from .watcher import Watcher

_PILOT_DRAWS = 256
_WIDENING = 6  # reweighting draws narrows a distribution readily, but can hardly widen it


@dataclass(frozen=True)
class Options:
    """The arguments of `Model.fit`, which documents them."""

    method: str
    start: pd.Series | None
    lenient: bool  # the start is an earlier fit, which may have had other parameters
    starts: int | None
    max_iterations: int
    watcher: Watcher
    constants: bool = False
    accuracy: float | None = None

    def __post_init__(self) -> None:
        require_option(self.method, METHODS, "method")
        require_count(self.max_iterations, "max_iterations", 0)
        require_type(self.constants, bool, "constants", "True or False")
        if self.starts is not None:
            require_count(self.starts, "starts")
        if self.accuracy is None:
            return
        if self.method != "adaptive":
            raise InputError("`accuracy` goes with method='adaptive'.")
        if not isinstance(self.accuracy, Real) or not float(self.accuracy) > 0:
            raise InputError(f"`accuracy` must be a positive number, not {show(self.accuracy)}.")

    def start_among(self, names: pd.Index) -> pd.Series | None:
        if self.start is None or not self.lenient:
            return self.start
        return self.start[self.start.index.isin(names)]

    def estimate(self, likelihood: Objective) -> Estimate:
        starts = self.starts or (None if self.start is None else 1)
        return estimate(likelihood, self.method, self.max_iterations, self.watcher, starts)


def fit_sample(sample: Sample, options: Options) -> tuple[Sample, Estimate]:
    """The sample's model changes if the options give it constants or other draws."""
    with one_blas_thread():
        return _fit_accurately(sample, options)


def _fit_accurately(sample: Sample, options: Options) -> tuple[Sample, Estimate]:
    if options.constants:
        sample = sample.with_constants(options.method)
    mixing = sample.compiler.spec.mixing
    if options.accuracy is None or not mixing.random:
        return sample, _fit(sample, options)
    if not is_randomised(mixing.draws):
        raise InputError(
            "`accuracy` needs randomised draws that are each person's own, such as the default."
        )
    count = _PILOT_DRAWS
    while True:
        draws = replace(mixing.draws, count=count)
        sample = sample.changed(partial(Specification.with_draws, draws=draws))
        found = _fit(sample, options)
        excess = QUANTILE * (found.noise.error if found.noise else 0) / options.accuracy
        if found.ending != "converged" or excess <= 1:
            return sample, found
        if 2 * count > MAX_DRAWS:
            return sample, replace(found, ending="draw limit")
        # Quasi-random errors fall faster than the root of the draws, so grow by steps.
        growth = 2 ** min(math.ceil(math.log2(excess**1.5)), 4)
        count = min(count * growth, 2 ** int(math.log2(MAX_DRAWS)))
        options = replace(options, start=pd.Series(found.x, found.likelihood.names), starts=1)


def bound(sample: Sample) -> Objective:
    """The sample's likelihood as one fixed function, from its default start."""
    likelihood = sample.objective(starting_values(sample, None))
    return Recentring(likelihood) if sample.compiler.spec.mixing.centred else likelihood


def _fit(sample: Sample, options: Options) -> Estimate:
    sample.require_listed_members()
    start = options.start_among(sample.parameters().names)
    start = starting_values(sample, start, _WIDENING if options.method == "em" else 1)
    return options.estimate(sample.objective(start))
