"""Fits a mixed model by the method asked for, with as many draws as an accuracy takes."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import pandas as pd

from .._data.choice_data import ChoiceData
from .._errors import InputError, show
from .._estimation.estimate import Driver, Estimate, estimate
from .._estimation.watcher import Watcher
from .adaptive import QUANTILE, AdaptiveSearch
from .compiler import MixedCompiler
from .constants import contraction, with_constants
from .draws import MAX_DRAWS
from .likelihood import MixedLikelihood
from .recursion import Contraction, Recursion

_PILOT_DRAWS = 256
_WIDENING = 6  # reweighting draws narrows a distribution readily, but can hardly widen it


def _driver(method: str, constants: Contraction | None) -> Driver | None:
    if method == "adaptive":
        return lambda search: AdaptiveSearch(search).run()
    return (lambda search: Recursion(search, constants).run()) if method == "em" else None


def fit_mixed(
    compiler: MixedCompiler,
    data: ChoiceData,
    method: str,
    start: pd.Series | None,
    constants: bool,
    accuracy: Any,
    max_iterations: int,
    watcher: Watcher,
) -> tuple[MixedCompiler, MixedLikelihood, Estimate]:
    compiler = with_constants(compiler, data) if constants else compiler
    mixing = compiler.mixing
    if method == "adaptive" and not mixing.random:
        raise InputError(
            "method='adaptive' varies the draws, and latent classes have none. Use method='em' or"
            " 'trust-constr'."
        )
    if accuracy is not None:
        if not isinstance(accuracy, Real) or not float(accuracy) > 0:
            raise InputError(f"`accuracy` must be a positive number, not {show(accuracy)}.")
        if mixing.draws._array is not None or not mixing.draws.scramble or mixing.draws.shared:
            raise InputError(
                "`accuracy` needs randomised draws that are each person's own, such as the default."
            )
    count = _PILOT_DRAWS
    while True:
        if accuracy is not None:
            compiler = MixedCompiler(
                compiler.spec, replace(mixing, draws=replace(mixing.draws, count=count))
            )
        likelihood = compiler.likelihood(data, start, _WIDENING if method == "em" else 1)
        driver = _driver(method, contraction(compiler, data, likelihood) if constants else None)
        found = estimate(likelihood, method, max_iterations, watcher, driver)
        likelihood._use()
        if found.ending == "interrupted":  # perhaps on a part of the draws
            found = replace(found, loglikelihood=likelihood.value(found.x))
        if accuracy is None or found.ending != "converged" or likelihood._simulation is None:
            return compiler, likelihood, found
        excess = QUANTILE * likelihood._simulation[0] / accuracy
        if excess <= 1:
            return compiler, likelihood, found
        if 2 * count > MAX_DRAWS:
            return compiler, likelihood, replace(found, ending="draw limit")
        # Quasi-random errors fall faster than the root of the draws, so grow by steps.
        count = min(
            count * 2 ** min(math.ceil(math.log2(excess**1.5)), 4), 2 ** int(math.log2(MAX_DRAWS))
        )
        start = pd.Series(found.x, likelihood.names)
