"""The likelihood with a constant for every alternative, concentrated out by matching shares.

At each point the constants delta(theta) make predicted shares equal the sample's, and the
objective is LL(theta, delta(theta)). In logit that is exact maximum likelihood. In other networks
it is a consistent two-step estimator, whose covariance includes the first step's error.

With J the shares' Jacobian in the constants, the tangent is T = -J^-1 d shares / d theta. The
gradient and the Hessian are those along (I, T), so the Hessian lacks only dLL/d delta times delta's
own curvature: zero in logit, and of mean zero otherwise. All of it comes from the products of a
`Linearisation`, on one machine or on many.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._data.tables import Tables
from .._engine.engine import Engine
from .._forecast.calibration import Calibrated, Jacobian, Matcher
from .._forecast.groups import Groups
from .._forecast.share_system import Pooled, Pooling
from .._ground.arrays import Bools, Floats
from .._ground.errors import InputError
from .._kernels.tables import Mode
from .._solvers.iterative import conjugate_gradients
from .linearisation import Linearisation
from .objective import Derived, Objective, Traits, undefined

Guess = tuple[Pooled, Floats]  # and the shares at which it was made
MOST_PARAMETERS = 500
_MOST_PRODUCTS = 300  # in one solve
_MANY_CHOICES = 50_000  # from which a rough fit pays
_FAR, _LEAST_FALL = 1e-2, 3  # a relative error in a share; the factor by which a step must cut it
_MATCHED = 1e-12  # a relative error in the shares that is only rounding


@dataclass(frozen=True)
class Sales:
    """The alternatives: their labels, how often each was chosen, and where its arcs are."""

    labels: pd.Index
    chosen: Floats
    outside: Bools | None
    pooling: Pooling

    @classmethod
    def of(cls, engine: Engine) -> "Sales":
        tables = engine.tables
        labels = tables.alternatives.rename("alternative")
        return cls(labels, times_chosen(tables), tables.outside, Pooling(engine, Groups(labels)))


@dataclass(frozen=True)
class _System:
    """J at some constants. `pooled` is nearly its inverse where the shares were `before`."""

    linear: Linearisation
    shares: Floats
    total: float
    pooled: Pooled
    before: Floats

    @cached_property
    def _factor(self) -> Floats:
        return np.sqrt(np.maximum(self.before, 1e-300) / np.maximum(self.shares, 1e-300))[:, None]

    def guess(self, b: Floats) -> Floats:
        return self._factor * self.pooled(self._factor * b)

    def change(self, shifts: Floats, moves: Floats | None = None) -> Floats:
        """In the shares. J is singular along a common shift, which the second term mends."""
        change = self.linear.demand_change(moves, shifts) / self.total
        return change + np.outer(self.shares, self.shares @ shifts)

    def solve(
        self, b: Floats, tolerance: float | Floats, start: Floats | None = None, hasty: bool = False
    ) -> Floats:
        columns = b.reshape(len(b), -1)
        with np.errstate(all="ignore"):
            x = conjugate_gradients(
                self.change, columns, tolerance, _MOST_PRODUCTS, self.guess, start, hasty
            )[0]
        return (x if np.isfinite(x).all() else self.guess(columns)).reshape(b.shape)


@dataclass(frozen=True)
class _Guessed:
    """Solves without a product."""

    system: _System

    def solve(self, b: Floats, tolerance: float) -> Floats:
        return self.system.guess(b[:, None])[:, 0]


class _Match(Matcher[_System]):
    """The constants at one x. Without a `guess` at J's inverse, it makes one."""

    def __init__(
        self, inner: Objective, sales: Sales, x: Floats, guess: Guess | None, gap: float
    ) -> None:
        self._inner, self._pooling, self._x = inner, sales.pooling, x
        self._total = float(sales.chosen.sum())
        self.guess, self._gap, self._expected = guess, gap, np.inf
        super().__init__(sales.labels, sales.chosen / self._total, sales.outside)

    def demand(self, constants: Floats) -> tuple[_System, Floats, float]:
        linear = self._inner.linearise(self._x, constants, flows=self.guess is None)
        if linear is None:
            raise InputError("The likelihood is not defined at these parameters.")
        own, total = linear.totals, self._total
        shares, self._largest = own.demand / total, own.scales.max()
        if self.guess is None:
            self.guess = (
                Pooled(self._pooling, shares, own.flows / total, own.scales, shares),
                shares,
            )
        return _System(linear, shares, total, *self.guess), shares, own.logsum / total

    def system(self, point: Calibrated[_System]) -> Jacobian:
        """Far from the targets, and for the last digit, the guess steps as well as J does. It
        serves until it once falls short."""
        worst = np.abs(point.gap).max()
        good = worst < self._expected
        self._expected = worst / _LEAST_FALL if good else 0
        serves = good and (worst > _FAR or worst < 10 * self._gap)
        return _Guessed(point.market) if serves else point.market

    def largest_scale(self, point: Calibrated[_System]) -> float:
        return self._largest


@dataclass(frozen=True)
class _Matched:
    """Near enough to the sample's shares that a linear step, `rest`, makes up what is left."""

    system: _System
    constants: Floats  # after that step
    rest: Floats

    @classmethod
    def after(cls, point: Calibrated[_System], step: Floats, level: Floats) -> "_Matched":
        step = step - level @ step
        return cls(point.market, point.constants + step, step)

    @property
    def value(self) -> float:
        own = self.system.linear.totals
        return own.value + float(own.by_alternative @ self.rest)


@dataclass(frozen=True)
class _Errors:
    """Relative: in any share before the linear step and after it, and in the tangent."""

    gap: float
    rest: float
    tangent: float


@dataclass
class _Anchor:
    """Where the next match starts: a point, its constants and their tangent."""

    x: Floats
    constants: Floats
    tangent: Floats
    absorbed: Bools  # linear parameters whose columns vary by alternative alone, once that is sure
    by_constant: Floats | None = None  # from `_along`, if the match was exact
    guess: Guess | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"guess": None}  # it holds a factorisation


class ContractedLikelihood(Derived):
    def __init__(self, inner: Objective, sales: Sales) -> None:
        super().__init__(inner)
        if (count := len(self.start)) > MOST_PARAMETERS:
            raise InputError(
                "Constants by contraction take one solve for each free parameter, and allow"
                f" {MOST_PARAMETERS}; this model has {count:,}. Make the constants parameters"
                " instead, as c[alternative]."
            )
        self._sales, self._targets = sales, sales.chosen / sales.chosen.sum()
        # The linear step's error in the value is about the choices times the gap squared.
        self._choices = sales.chosen.sum() / inner.traits.mean_weight
        self._errors = _Errors(min(1e-6, 3e-4 / self._choices**0.5), _MATCHED, 1e-8)
        size = len(sales.labels)
        self._anchor = _Anchor(
            self.start, np.zeros(size), np.zeros((size, count)), np.zeros(count, bool)
        )
        self._known: tuple[Floats, float, Floats, Floats] | None = None  # a point's `derivatives`
        self._variance: tuple[Floats, Floats] | None = None
        # A rough match also finds targets that are out of reach, and leaves this value too low.
        rough = self.rough()
        first = (rough or self).match(self.start)
        self._anchor.constants = np.nan_to_num(first.constants, neginf=0)
        self.start_value = first.value - 100 * inner.traits.mean_weight * bool(rough)

    def rough(self) -> "ContractedLikelihood | None":
        if self._choices < _MANY_CHOICES:
            return None
        gap = 6 / self._choices**0.5
        tangent = 1e-2 * min(1, 100 / len(self._targets) ** 0.5)
        return self.but(_errors=_Errors(gap, gap / 6000, tangent), _known=None)

    @cached_property
    def traits(self) -> Traits:
        return replace(self.inner.traits, products=False, dear_hessian=False)

    @property
    def _is_rough(self) -> bool:
        return self._errors.rest > _MATCHED

    def _near(self, x: Floats) -> tuple[Calibrated[_System], Floats]:
        """Within the gap; and the weights of the constants' mean, which no step may move."""
        near, gap, scales = self._anchor, self._errors.gap, ~self.traits.linear
        # The guess changes with the network, and hardly with the utilities once they are matched.
        same = np.allclose(x[scales], near.x[scales], 1e-2, 0) and near.tangent.any()
        match = _Match(self.inner, self._sales, x, near.guess if same else None, gap)
        return match.solve(gap, near.constants + near.tangent @ (x - near.x)), match.level

    def _left(self, point: Calibrated[_System]) -> tuple[Floats, float]:
        """The right side of the linear step, and its tolerance."""
        worst, wanted = np.abs(point.gap).max(), self._errors.rest
        if worst <= wanted:
            return np.zeros(len(point.gap)), 1
        return self._targets - point.shares, min(0.1, 10 * wanted / worst)

    def match(self, x: Floats) -> _Matched:
        point, level = self._near(x)
        rest = point.market.solve(*self._left(point), hasty=self._is_rough)
        return _Matched.after(point, rest, level)

    def value(self, x: Floats) -> float:
        if self._known:  # the diagnosis moves what is absorbed far, and nothing else
            near, value, gradient, _ = self._known
            step = np.where(self._anchor.absorbed, 0, x - near)
            if (np.abs(step) <= 1e-10 * self.traits.unit).all():
                return value + float(gradient @ step)
        try:
            return self.match(x).value
        except InputError:
            return -np.inf

    def _tangent(self, x: Floats) -> tuple[_Matched, Floats]:
        """With T: (alternatives, parameters). The linear step shares its products."""
        (point, level), near = self._near(x), self._anchor
        system, (left, accuracy) = point.market, self._left(point)
        own, tangent = ~near.absorbed, near.tangent - self._targets @ near.tangent
        moves, before = np.eye(len(x))[:, own], tangent[:, own]
        tolerance = np.append(np.full(own.sum(), self._errors.tangent), accuracy)
        start = np.column_stack([before, np.zeros(len(left))])
        if self._is_rough:  # one product gives the old tangent's residual, but not T's own size
            b = -system.change(before, moves)
            size = np.maximum(np.einsum("ij,ij->j", b, system.guess(b)), 1e-300)
            tolerance[:-1] *= np.sqrt(np.clip(self._targets @ before**2, size, 1e6 * size) / size)
            found = start + system.solve(np.column_stack([b, left]), tolerance, hasty=True)
        else:
            b = -system.linear.demand_change(moves, None) / system.total
            found = system.solve(np.column_stack([b, left]), tolerance, start)
        matched, tangent[:, own] = _Matched.after(point, found[:, -1], level), found[:, :-1]
        tangent -= level @ tangent  # or a long step would carry the solve's error into the mean
        self._anchor.x, self._anchor.tangent = x.copy(), tangent
        self._anchor.guess = system.pooled, system.before
        self._anchor.by_constant = None
        self._anchor.constants = np.nan_to_num(matched.constants, neginf=0)
        return matched, tangent

    def _along(self, matched: _Matched, tangent: Floats) -> tuple[Floats, Floats]:
        """The whole Hessian times (I, T): its rows for the parameters, and for the constants."""
        own, one = ~self._anchor.absorbed, np.eye(tangent.shape[1])
        by_parameter, by_constant = np.zeros_like(one), np.zeros_like(tangent)
        by_parameter[:, own], by_constant[:, own] = matched.system.linear.gradient_change(
            one[:, own], tangent[:, own]
        )
        return by_parameter, by_constant

    def derivatives(self, x: Floats, mode: Mode = Mode.HESSIAN) -> tuple[float, Floats, Floats]:
        if self._known is None or not np.array_equal(self._known[0], x):
            try:
                self._known = x.copy(), *self._differentiate(x)
            except InputError:
                return undefined(len(x), mode)
        _, value, gradient, hessian = self._known
        return value, gradient.copy(), hessian.copy() if mode == Mode.HESSIAN else np.zeros((0, 0))

    def _differentiate(self, x: Floats) -> tuple[float, Floats, Floats]:
        matched, tangent = self._tangent(x)
        own, total = matched.system.linear.totals, matched.system.total
        by_parameter, by_constant = self._along(matched, tangent)
        gradient = own.gradient + own.by_alternative @ tangent + matched.rest @ by_constant
        hessian = by_parameter + tangent.T @ by_constant
        # What the constants absorb leaves only the tangent's error.
        error = max(1e-11, 10 * self._errors.tangent**2) * (self._targets @ np.square(tangent))
        left = np.maximum(np.abs(hessian.diagonal()), gradient**2 / total) > total * error
        hessian = (hessian + hessian.T) / 2 * left * left[:, None]
        if not self._is_rough:
            # In a product of parameters, one may lack an effect only while another is 0.
            linear = self.traits.linear
            if (linear | self.constraints.is_scale).all() and left.any():
                self._anchor.absorbed = linear & ~left
            self._anchor.by_constant = by_constant
        return matched.value, gradient * left, hessian

    def _is_anchored(self, x: Floats) -> bool:
        """Whether the exact derivatives were last taken at x, but for a search's last step."""
        near = self._anchor
        exact = near.by_constant is not None
        return exact and bool((np.abs(x - near.x) <= 1e-6 * self.traits.unit).all())

    def constants_at(self, x: Floats) -> pd.Series:
        near = self._anchor
        if self._is_anchored(x):
            own = np.where(self._targets > 0, near.constants + near.tangent @ (x - near.x), -np.inf)
        else:
            own = self.match(x).constants
        return pd.Series(own, self._sales.labels, name="constant")

    def _settled(self, x: Floats) -> tuple[_System, Floats, Floats]:
        """J, T, and B: the gradient's derivative in the constants."""
        near = self._anchor
        if self._is_anchored(x) and near.by_constant is not None:
            return self._near(x)[0].market, near.tangent, near.by_constant
        matched, tangent = self._tangent(x)
        return matched.system, tangent, self._along(matched, tangent)[1]

    def _effect(self, system: _System, tangent: Floats, by_constant: Floats) -> Floats:
        """(alternatives, parameters): how a choice moves the gradient by moving the sample's
        shares. It is J^-1 B'."""
        # In logit B is zero, and there is no point in solving for its rounding errors.
        size = np.einsum("ij,ij->j", by_constant, system.guess(by_constant)) / system.total**2
        by_constant = by_constant * (size > 1e-14 * (self._targets @ np.square(tangent)))
        return system.solve(by_constant / system.total, 1e-6)

    def variance_from_constants(self, x: Floats) -> Floats:
        if self._variance is None or not np.array_equal(self._variance[0], x):
            system, *slopes = self._settled(x)
            effect = self._effect(system, *slopes)
            self._variance = x.copy(), system.linear.score_products(None, None, False, effect)
        return self._variance[1]

    def score_products(self, x: Floats, robust: bool, basis: Floats | None = None) -> Floats:
        system, tangent, by_constant = self._settled(x)
        basis = np.eye(len(x)) if basis is None else basis
        effect = self._effect(system, tangent, by_constant) @ basis if robust else None
        return system.linear.score_products(basis, tangent @ basis, robust, effect)


def times_chosen(tables: Tables) -> Floats:
    choices = tables.choices
    assert choices is not None
    return np.bincount(choices.alternative, choices.weighted_count, len(tables.alternatives))
