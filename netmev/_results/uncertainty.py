"""The three kinds of covariance, each as a matrix L with covariance L L'."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd
from scipy.linalg import blas, lapack

from .._estimation.diagnosis import diagnose
from .._estimation.estimate import MOST_DENSE, Estimate, require_room
from .._estimation.inverse import Inverse
from .._estimation.search import Outcome, Search
from .._ground.arrays import Bools, Floats, Ints
from .._ground.errors import EstimationWarning, require_option
from .._ground.memory import require_memory
from .._kernels import one_blas_thread
from .._likelihood.objective import Objective
from .delta import STEP
from .problems import UNFINISHED

KINDS = ("hessian", "robust", "bhhh")
_CHECKING = 256  # draws
_THREADED = 1000  # parameters, from which dense algebra outweighs the kernels
_MOST_LEADING = 50
Roots = dict[str, tuple[Floats, Bools]]
# For a control function: the gradient's shifts for the errors of its first stage, at a point.
FirstStage = Callable[[Floats], Floats]


class Uncertainty:
    """A fit's covariances. Each takes a pass over the data, and so waits until it is asked for.

    A loaded fit has no estimate, and brings its `roots` and `slopes`.
    """

    def __init__(
        self,
        estimate: Estimate | None,
        noise: float,
        roots: Roots | None = None,
        slopes: Floats | None = None,
        first_stage: FirstStage | None = None,
    ) -> None:
        self._first_stage = first_stage
        self._estimate, self._roots, self._slopes = estimate, roots or {}, slopes
        self._noise = noise
        # Of a large model: the estimate with a dense diagnosis, and the kinds that came from it.
        self._dense: Estimate | None = None
        self._completed: set[str] = set()
        if estimate is not None and estimate.likelihood.traits.remote:
            self._take_everything()

    def _take_everything(self) -> None:
        """So that the fit needs its likelihood no longer."""
        for kind in KINDS:
            self.root(kind)
        self.constant_slopes()
        self._noise = self.simulation_error
        try:
            for kind in KINDS:
                self.complete(kind)
        except (KeyboardInterrupt, RuntimeError) as error:  # or lost workers. The fit is worth more
            text = f"Only the leading parameters may have standard errors: {error!r}"
            warnings.warn(text, EstimationWarning, stacklevel=6)
        self._estimate = self._dense = self._first_stage = None

    @cached_property
    def simulation_error(self) -> float:
        """Plain draws can all miss a person's tastes, and then agree with each other. So their own
        measure of the error, `noise`, is checked against centred draws."""
        estimate = self._estimate
        if (
            estimate is None
            or not 0 < self._noise < np.inf
            or estimate.likelihood.traits.mixing.centred
        ):
            return self._noise
        if estimate.likelihood.traits.mixing.draws.shared:
            return self._noise
        better = estimate.likelihood.centred_at(estimate.x, _CHECKING).noise(estimate.x)
        gap = abs(better.value - estimate.loglikelihood)
        return gap if gap > 2 * (self._noise + better.error) else self._noise

    def _is_partial(self, kind: str) -> bool:
        """Whether each of this kind's standard errors would take a solve."""
        estimate = self._estimate
        if estimate is None or estimate.diagnosis is None or estimate.ending in UNFINISHED:
            return False
        return estimate.diagnosis.root is None and kind not in self._completed

    def complete(self, kind: str) -> bool:
        """Whether that root covers all of a large model. Takes its Hessian, if memory allows."""
        require_option(kind, KINDS, "kind")
        if self._estimate is None:
            return self._roots["hessian"][0].shape[1] > _MOST_LEADING
        if self._is_partial(kind):
            try:
                self._dense = self._dense or _with_dense_diagnosis(self._estimate)
                self._roots[kind] = _whole_root(self._dense, kind, None, self._first_stage)
            except MemoryError:
                return False
            self._completed.add(kind)
        return True

    def root(self, kind: str, wanted: Ints | None = None) -> tuple[Floats, Bools]:
        """Over all parameters: L with covariance L L', and those whose variance is unknown.

        Until it is `complete`, a large model's covers only the `wanted` places among them, or by
        default its `leading`.
        """
        require_option(kind, KINDS, "kind")
        if (estimate := self._estimate) is None:
            return self._roots[kind]
        if self._dense is not None and (kind == "bhhh" or self._first_stage):  # solves give neither
            self.complete(kind)
        if kind not in self._roots:
            self._roots[kind] = _whole_root(estimate, kind, None, self._first_stage)
        if wanted is None or not self._is_partial(kind) or not self._roots[kind][1][wanted].any():
            return self._roots[kind]
        return _whole_root(estimate, kind, wanted, self._first_stage)

    def constant_slopes(self) -> Floats | None:
        """(columns of the Hessian's root, alternatives): how the constants move along each column
        to keep the sample's shares. Single precision holds all that the differences know."""
        if self._slopes is not None or self._estimate is None:
            return self._slopes
        likelihood, x = self._estimate.likelihood, self._estimate.x
        if (constants := likelihood.constants_at(x)) is None:
            return None
        steps, known = (
            STEP * self.root("hessian")[0][likelihood.parameters.free].T,
            np.isfinite(constants.to_numpy()),
        )
        slopes = np.zeros((len(steps), len(known)), np.float32)
        for slope, step in zip(slopes, steps, strict=True):
            with one_blas_thread():
                above, below = (
                    np.asarray(likelihood.constants_at(x + d))[known] for d in (step, -step)
                )
            slope[known] = (above - below) / (2 * STEP)
        self._slopes = slopes
        return slopes


def is_large(fixed: Bools) -> bool:
    """Whether each standard error takes a solve of its own."""
    return int((~fixed).sum()) > MOST_DENSE


def leading(names: pd.Index, fixed: Bools) -> Ints:
    """The places of the parameters that a large model reports unasked: those that are not one of
    many levels or nests, like b[Coke]."""
    own = (i for i, name in enumerate(names.tolist()) if not name.endswith("]") and not fixed[i])
    return np.fromiter(islice(own, _MOST_LEADING), np.intp)


def _with_dense_diagnosis(estimate: Estimate) -> Estimate:
    assert estimate.diagnosis is not None
    require_room(len(estimate.x))
    search = Search(estimate.likelihood, 0)
    outcome = Outcome(search.at(estimate.x), True, np.zeros_like(estimate.x))
    whole = diagnose(search, outcome, estimate.likelihood.start)
    diverging = estimate.diagnosis.diverging | whole.diverging
    return replace(estimate, diagnosis=replace(whole, diverging=diverging))


def _whole_root(
    estimate: Estimate, kind: str, wanted: Ints | None, first_stage: FirstStage | None
) -> tuple[Floats, Bools]:
    diagnosis, parameters = estimate.diagnosis, estimate.likelihood.parameters
    free = ~parameters.fixed
    root, unknown = np.zeros((len(free), 0)), free.copy()
    if diagnosis is None or estimate.ending in UNFINISHED:
        return root, unknown
    if diagnosis.root is not None:
        with nullcontext() if len(estimate.x) > _THREADED else one_blas_thread():
            own, lost = _root(estimate.likelihood, estimate.x, diagnosis.root, kind)
        if first_stage is not None:  # in the basis of the Hessian's root, the curvature is 1
            parts = (
                np.linalg.lstsq(diagnosis.root, own)[0],
                diagnosis.root.T @ first_stage(estimate.x),
            )
            own = diagnosis.root @ np.linalg.qr(np.hstack(parts).T).R.T
    elif first_stage is not None:  # it needs the whole inverse
        return root, unknown
    else:
        asked = np.zeros(len(free), bool)
        asked[leading(parameters.names, ~free) if wanted is None else wanted] = True
        own, lost = _partial_root(estimate, asked[free] & ~diagnosis.unreliable, kind)
    root = np.zeros((len(free), own.shape[1]))
    root[free] = np.where(diagnosis.pinned[:, None], 0, own)
    unknown[free] = (lost | diagnosis.unreliable) & ~diagnosis.pinned
    return root, unknown


def _partial_root(estimate: Estimate, asked: Bools, kind: str) -> tuple[Floats, Bools]:
    """L on the `asked` rows, from those columns of the curvature's inverse; and all the others."""
    wanted, lost = np.flatnonzero(asked), np.ones(len(asked), bool)
    if kind == "bhhh" or not len(wanted):
        return np.zeros((len(asked), 0)), lost
    size = 80 * len(asked) * len(wanted)
    require_memory(size, f"The covariance of {len(wanted):,} parameters", "Ask for fewer at once.")
    search = Search(estimate.likelihood, 0)
    search.dense = False
    with one_blas_thread():
        point = search.at(estimate.x)
        columns, found = Inverse(search, point).columns(wanted)
        columns, wanted = columns[:, found], wanted[found]
        covariance = columns[wanted]
        if kind == "robust" and len(wanted):
            covariance = point.curvature.linearisation.score_products(columns, None, True)
    deviation = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(
        (covariance + covariance.T) / 2 / deviation / deviation[:, None]
    )
    root, lost[wanted] = np.zeros((len(asked), len(wanted))), False
    root[wanted] = deviation[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return root, lost


def _triangular_root(root: Floats, products: Floats, robust: bool) -> Floats | None:
    """root F, where F F' is the products or their inverse; None unless they are far from singular.
    F is upper triangular, as the Hessian's root mostly is, so half of a file's entries are zero."""
    order = slice(None, None, -1 if robust else 1)
    factor, failed = lapack.dpotrf(products[order, order], clean=True)
    if (
        failed
        or not len(factor)
        or lapack.dpocon(factor, np.abs(products).sum(axis=0).max())[0] < 1e-8
    ):
        return None
    upper = factor.T[order, order] if robust else lapack.dtrtri(factor)[0]
    return blas.dtrmm(1, upper, root, side=1)


def _spectral_root(root: Floats, products: Floats, robust: bool) -> tuple[Floats, Bools]:
    """The same where there may be fewer independent units than parameters; and the parameters on
    which the products are then silent."""
    values, vectors = np.linalg.eigh(products)
    basis, known = root @ vectors, values > 1e-10 * values.max(initial=0)
    lost = np.linalg.norm(basis[:, ~known], axis=1) > 1e-4 * np.linalg.norm(basis, axis=1)
    return basis[:, known] * values[known] ** (0.5 if robust else -0.5), lost


def _root(likelihood: Objective, x: Floats, root: Floats, kind: str) -> tuple[Floats, Bools]:
    """L, from the Hessian's own `root`; and the parameters on which this kind is silent."""
    lost = np.zeros(len(x), bool)
    if kind != "hessian":
        # In the basis `root` the curvature is the identity, so the scores' products are near it.
        robust, quick = kind == "robust", None
        if len(x) > MOST_DENSE:  # so many scores are sparse, until they are put in that basis
            products = root.T @ likelihood.score_products(x, robust) @ root
            quick = _triangular_root(root, products, robust)
        else:
            products = likelihood.score_products(x, robust, root)
        root, lost = _spectral_root(root, products, robust) if quick is None else (quick, lost)
    noise = None if kind == "robust" else likelihood.variance_from_constants(x)
    if noise is not None:  # it is uncorrelated with the scores, so the variances add
        root = root @ np.linalg.cholesky(np.eye(root.shape[1]) + root.T @ noise @ root)
    return root, lost
