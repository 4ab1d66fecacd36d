"""What the optimisers and the reports need of any log-likelihood."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from .._engine.constraints import Constraints
from .._engine.noise import Noise
from .._engine.parameters import Parameters
from .._ground.arrays import Bools, Floats, Ints
from .._ground.errors import InputError
from .._kernels.tables import Mode
from .._specification.mixing import Mixing
from .linearisation import Linearisation
from .parts import Parts

# Positions among the free parameters, and the step for them that matches shares at a point.
Contraction = tuple[Ints, Callable[[Floats], Floats]]


@dataclass(frozen=True)
class Description:
    """The model and its sample, as a report shows them."""

    family: str
    null_loglikelihood: float  # with every available alternative equally likely
    observations: float  # the n of BIC
    counts: dict[str, float]
    panel: bool = False
    weighted: bool = False
    by_person: bool = False  # whether a person is one term of the likelihood
    null_compares: bool = True  # false if the model also explains something else than the choices
    draws: str = ""
    random: str = ""
    signature: float = np.nan  # equal for equal choices, in any order; NaN if unknown
    mean_weight: float | None = 1.0  # of the observations; None if a saved file does not say
    cautions: tuple[str, ...] = ()  # on choices that may not be what was meant


def signature_of(chosen: Ints, weight: Floats) -> float:
    return float((np.bincount(chosen, weight) ** 1.5).sum())


@dataclass(frozen=True)
class Traits:
    """What a search should know of a likelihood before it begins. Arrays are by free parameter."""

    unit: Floats  # the change that moves a utility by about 1
    total_weight: float  # of the choices
    mean_weight: float
    linear: Bools  # the utility is linear in these, once the others are held
    on_arcs: Bools
    unknown_signs: Bools  # factors and divisors whose start is only a guess
    spreads: Bools  # the likelihood is level at 0 in these, whether or not that is best
    mixing: Mixing = field(default_factory=Mixing)
    exact_hessian: bool = True  # whether every step can afford one
    dear_hessian: bool = False  # if so: whether it yet costs many gradients
    quick_hessian: bool = False  # if it cannot: whether one costs only a few gradients
    flat: float = 1e-10  # a scaled curvature below this is within the Hessian's error
    stalled_gain: float = 1e-5  # a search that gets no further has converged, if it predicts less
    products: bool = False  # whether it can `linearise`
    remote: bool = False  # it holds other machines' memory, so no result should keep it


class Objective(ABC):
    """A log-likelihood of the free parameters x. Outside its domain it is -inf.

    Its answers depend on x alone. Another set of draws, or a sample of the data, is another object.
    """

    parameters: Parameters
    constraints: Constraints
    start: Floats  # feasible, with a finite value
    start_value: float
    contraction: Contraction | None = None  # how EM updates the alternatives' constants

    @property
    def names(self) -> list[str]:
        return list(self.parameters.free_names)

    @property
    @abstractmethod
    def traits(self) -> Traits: ...

    @abstractmethod
    def value(self, x: Floats) -> float: ...

    @abstractmethod
    def derivatives(self, x: Floats, mode: Mode = Mode.HESSIAN) -> tuple[float, Floats, Floats]:
        """The value, the gradient, and the Hessian or an empty matrix."""

    @abstractmethod
    def score_products(self, x: Floats, robust: bool, basis: Floats | None = None) -> Floats:
        """The sum of s s' over choices, weighted once; or, if robust, that of (w s)(w s)' over
        independent units, which in a panel are persons. With a basis B, s is B's."""

    @abstractmethod
    def describe(self) -> Description: ...

    @abstractmethod
    def require_finite_slopes(self, x: Floats) -> None:
        """Names the rows at which the utility has no derivative, if there are any."""

    def linearise(
        self, x: Floats, constants: Floats | None = None, flows: bool = False
    ) -> Linearisation | None:
        """None outside the domain. `constants` add to the alternatives' utilities, and ask for
        the sums by alternative; `flows` asks for those by arc too."""
        raise NotImplementedError

    def complete_information(self, x: Floats) -> Floats | None:
        """Minus the Hessian that EM expects, were each person's class known; if that comes with
        the Hessian at no cost."""
        return None

    def penalty(self, x: Floats) -> float:
        """What its value lacks of the log-likelihood."""
        return 0.0

    def original(self, x: Floats) -> Floats:
        """The parameters, where x is in other coordinates."""
        return x

    def variation(self) -> Floats:
        """By parameter: the least ratio of deviation to mean in the columns that it multiplies."""
        return np.ones(len(self.start))

    def thinned(self, every: int) -> "Objective | None":
        """The likelihood of one situation in `every`, if that is enough for a rough fit."""
        return None

    def rough(self) -> "Objective | None":
        """The same to within a unit or so, if that is much cheaper."""
        return None

    def constants_at(self, x: Floats) -> pd.Series | None:
        """The alternatives' constants, where they are concentrated out."""
        return None

    def variance_from_constants(self, x: Floats) -> Floats | None:
        """What those constants' own sampling error adds to the variance of the gradient."""
        return None

    def noise(self, x: Floats) -> Noise:
        """What the draws add to the value."""
        return Noise()

    def centred_at(self, x: Floats, count: int, warm: bool = False) -> "Objective":
        """On `count` draws around each person's posterior at x. If `warm`, the search for those
        starts from the present ones, which is quicker but less repeatable."""
        return self

    def parts(self) -> Parts:
        """The likelihoods whose sum it is, one for each part of the data."""
        return Parts(self, len(self.start))

    def by_person(self, method: str) -> Parts:
        """For a method that works on each person's draws: the `SimulatedLikelihood` of each part
        of the data, or the reason why there is none."""
        raise InputError(
            f"method={method!r} is for models with `random` terms or `classes`. Use"
            " method='trust-constr'."
        )

    def but(self, **changes: Any) -> Self:
        """A copy with other attributes."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other


class Derived(Objective):
    """A likelihood made from another, whose model and data it describes."""

    def __init__(self, inner: Objective) -> None:
        self.inner, self.parameters, self.constraints = inner, inner.parameters, inner.constraints
        self.start, self.start_value = inner.start, inner.start_value

    @property
    def traits(self) -> Traits:
        return self.inner.traits

    def describe(self) -> Description:
        return self.inner.describe()

    def noise(self, x: Floats) -> Noise:
        return self.inner.noise(self.original(x))

    def variation(self) -> Floats:
        return self.inner.variation()

    def require_finite_slopes(self, x: Floats) -> None:
        self.inner.require_finite_slopes(self.original(x))


def undefined(count: int, mode: Mode) -> tuple[float, Floats, Floats]:
    """What `derivatives` gives outside the domain."""
    size = count if mode == Mode.HESSIAN else 0
    return -np.inf, np.full(count, np.nan), np.full((size, size), np.nan)
