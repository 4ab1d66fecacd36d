"""From parameters to the kernels' variables, and the chain rule back.

The variables are, in order: the free parameters, the utility's dense ones first; the network's
terms that use no column; those that do; the fixed parameters; the constant scales. A scale that
is a bare parameter is that parameter's variable. An alpha or a share enters as its logarithm.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._expressions.calculus import along_columns
from .._expressions.evaluate import Inputs, evaluate
from .._expressions.nodes import ZERO
from .._ground.arrays import Floats, Ints, starts
from .._kernels.tables import Variables
from .._network.structure import Role, Structure
from .cycles import CycleFactors
from .functions import Entries, Functions, Smooth, add_entries
from .parameters import Parameters
from .terms import Terms

# By the order of the derivative: a weight of zero counts as this. The Hessian's is a balance: its
# truncation error grows with the weight, and its rounding error as the weight shrinks.
FLOORS = 0.0, 1e-100, 1e-8


@dataclass(frozen=True)
class Point:
    theta: Floats
    variables: Variables
    lifted: bool  # whether some weight was raised to the floor
    steady_slope: Floats  # (steady terms): d(variable) / d(term)
    varying_slope: Floats  # (varying terms, situations)

    def given(self, inputs: Inputs) -> "Point":
        """With values for the program's input columns, such as one draw."""
        return replace(self, variables=replace(self.variables, inputs=inputs))


class VariableMap:
    def __init__(
        self,
        parameters: Parameters,
        dense: Sequence[int],
        terms: Terms,
        structure: Structure,
        situations: int,
    ) -> None:
        self._parameters, self._situations = parameters, situations
        count, self._free = len(parameters.names), len(parameters.free)
        self._order = np.concatenate([dense, np.setdiff1d(parameters.free, dense)]).astype(np.intp)
        self._fixed = np.flatnonzero(parameters.fixed)

        bare = [
            x.op == "parameter" and r == Role.SCALE
            for x, r in zip(terms.nodes, terms.role, strict=True)
        ]
        steady = [i for i, x in enumerate(terms.nodes) if x.level is None and not bare[i]]
        varying = [i for i, x in enumerate(terms.nodes) if x.level is not None]
        self._steady = Functions([terms.nodes[i] for i in steady], count)
        self._varying = [Smooth(terms.nodes[i], situations) for i in varying]
        own = np.array([*(steady[i] for i in self._steady.source), *varying], np.intp)
        self.steady, self.live = self._free + len(steady), self._free + len(own)

        self.of_parameter: Ints = np.empty(count, np.int32)
        self.of_parameter[self._order] = np.arange(self._free)
        self.of_parameter[self._fixed] = self.live + np.arange(len(self._fixed))
        of_term = np.full(len(terms.nodes) + 1, -1, np.int32)
        of_term[own] = self._free + np.arange(len(own))
        of_term[np.flatnonzero(bare)] = self.of_parameter[
            [terms.nodes[i].value for i in np.flatnonzero(bare)]
        ]
        self.of_arc = None if terms.of_arc is None else of_term[terms.of_arc]
        self.of_nest = of_term[structure.scale.term]
        constant = np.flatnonzero(structure.scale.term < 0)
        self.of_nest[constant] = self.live + len(self._fixed) + np.arange(len(constant))
        self._constants = structure.scale.number[constant]

        self.cycles = None
        if structure.cycles is not None:
            self.cycles = CycleFactors(structure, self.of_nest, self.of_arc)
        self._role = terms.role[own]
        self._logged = self._role <= Role.SHARE
        least = np.where(self._role == Role.SCALE, 5e-324, -np.finfo(float).max)
        self._least = np.where(self._logged, -1e-9, least)[:, None]
        self._scaled = np.zeros(self.live, np.uint8)
        self._scaled[self._free :] = (self._role == Role.SHARE) | (self._role == Role.UTILITY)
        self._chain_start = starts(np.array([len(f.index) for f in self._varying])).astype(np.int32)
        index = np.concatenate(
            [np.zeros((0, situations), np.intp), *(f.index for f in self._varying)]
        )
        self._chain_free = ~parameters.fixed[index]
        self._chain_variable = np.where(self._chain_free, self.of_parameter[index], 0).ravel()

    @property
    def varies(self) -> bool:
        return bool(self._varying)

    def at(self, theta: Floats, floor: float = 0.0, inputs: Inputs | None = None) -> Point | None:
        """None where the model is undefined. Derivatives pass through log(weight), so they need
        each weight raised to a positive `floor`."""
        split = len(self._steady)
        steady = self._steady.value(theta)[:, None] if split else np.zeros((0, 1))
        varying = np.array([f.value(theta, inputs) for f in self._varying]).reshape(
            -1, self._situations
        )
        lifted, slopes = False, []
        for values, part in (steady, slice(split)), (varying, slice(split, None)):
            if not len(values):
                slopes.append(values)
                continue
            logged = self._logged[part]
            weights = values[logged]
            if not ((values >= self._least[part]) & (values < np.inf)).all():
                return None
            lifted |= bool(floor and (weights < floor).any())
            weights = np.maximum(weights, floor)
            slope = np.ones_like(values)
            with np.errstate(divide="ignore", over="ignore"):
                values[logged], slope[logged] = np.log(weights), 1 / weights
            slopes.append(slope)

        parts = (
            theta[self._order],
            steady[:, 0],
            np.ones(len(varying)),
            theta[self._fixed],
            self._constants,
        )
        value = np.concatenate(parts)
        if not np.isfinite(theta).all() or (value[self.of_nest] <= 0).any():
            return None
        factors = None
        if self.cycles and (factors := self.cycles.at(value, self.steady, varying)) is None:
            return None
        chain = None
        if floor and self._varying:
            rows = [
                f.slopes(theta, inputs) * slope
                for f, slope in zip(self._varying, slopes[1], strict=True)
            ]
            chain = np.where(self._chain_free, np.concatenate(rows), 0).ravel()
        variables = Variables(
            value,
            self.steady,
            self.live,
            varying.ravel(),
            self._scaled,
            self._chain_start,
            self._chain_variable,
            chain,
            None if factors is None else factors.ravel(),
            0 if factors is None or len(factors) == 1 else factors.shape[1],
        )
        return Point(theta, variables, lifted, slopes[0][:, 0], slopes[1])

    def along_columns(
        self, point: Point, columns: Collection[str], proportional: bool
    ) -> Floats | None:
        """The varying variables' change along columns, or None if they do not use them."""
        slopes = [along_columns(f.node, columns, proportional) for f in self._varying]
        if all(slope is ZERO for slope in slopes):
            return None
        rows = zip(evaluate(slopes, None, point.theta), point.varying_slope, strict=True)
        return np.concatenate([np.where(np.isfinite(factor), factor, 0) * x for x, factor in rows])

    def along_parameter(self, point: Point, parameter: int) -> tuple[Floats, Floats]:
        """The steady and the varying variables' derivatives in one free parameter."""
        unit = 1.0 * (np.arange(len(point.theta)) == parameter)
        steady = np.zeros(self.steady)
        steady[self.of_parameter[parameter]] = 1
        steady[self._free :] = self._steady.quick_jacobian(point.theta) @ unit * point.steady_slope
        rows = zip(self._varying, point.varying_slope, strict=True)
        varying = [f.jacobian(point.theta) @ unit * slope for f, slope in rows]
        return steady, np.concatenate([*varying, np.zeros(1)])  # never empty, for the kernels

    def chain(self, point: Point, by_variable: Floats) -> Floats:
        """From derivatives by steady variables, in the last axis, to those by free parameters."""
        free = self._parameters.free
        result = by_variable[..., self.of_parameter[free]]
        if len(self._steady):
            by_term = by_variable[..., self._free : self.steady] * point.steady_slope
            result += (by_term @ self._steady.quick_jacobian(point.theta))[..., free]
        return result

    def gradient(self, point: Point, gradient: Floats, by_varying: Floats) -> Floats:
        gradient = gradient[: self.steady].copy()
        if point.variables.chain_slope is not None:
            entries = np.repeat(by_varying, np.diff(self._chain_start), axis=0).ravel()
            gradient += np.bincount(
                self._chain_variable, entries * point.variables.chain_slope, self.steady
            )
        return self.chain(point, gradient)

    def mean_scales(self, point: Point) -> Floats:
        """By nest, over the situations."""
        value, varying = point.variables.value.copy(), point.variables.varying
        if self.varies and varying is not None:
            value[self.steady : self.live] = varying.reshape(-1, self._situations).mean(axis=1)
        return value[self.of_nest]

    def along(self, point: Point, moves: Floats) -> Floats:
        """The steady variables' changes, from the free parameters'. Each column is a direction."""
        whole = np.zeros((len(point.theta), moves.shape[1]))
        whole[self._parameters.free] = moves
        terms = self._steady.quick_jacobian(point.theta) @ whole * point.steady_slope[:, None]
        return np.concatenate([whole[self._order], terms])

    def diagonal(self, point: Point, by_variable: Floats) -> Floats:
        """That of J'DJ, for a diagonal D by steady variable."""
        free, jacobian = self._parameters.free, self._steady.quick_jacobian(point.theta)
        by_term = by_variable[self._free : self.steady] * point.steady_slope**2
        return by_variable[self.of_parameter[free]] + (by_term @ (jacobian * jacobian))[free]

    def _curvatures(self, point: Point, gradient: Floats, by_varying: Floats) -> Iterator[Entries]:
        """The gradient times each variable's own curvature, but for the steady ones' logarithms."""
        split, theta = len(self._steady), point.theta
        yield from self._steady.curvature(
            theta, gradient[self._free : self.steady] * point.steady_slope
        )
        for f, logged, adjoint, slope in zip(
            self._varying, self._logged[split:], by_varying, point.varying_slope, strict=True
        ):
            yield from f.curvature(theta, adjoint * slope)
            if logged:
                yield _negated_gram(f.jacobian(theta), adjoint * slope**2)

    def bending(
        self, point: Point, gradient: Floats, by_varying: Floats
    ) -> sparse.csr_array | None:
        """What the Hessian in the free parameters has besides J'HJ, if anything."""
        if self.live == self._free:
            return None
        weight = gradient[self._free : self.steady] * self._logged[: len(self._steady)]
        logs = _negated_gram(self._steady.jacobian(point.theta), weight * point.steady_slope**2)
        entries = zip(logs, *self._curvatures(point, gradient, by_varying), strict=True)
        rows, columns, values = map(np.concatenate, entries)
        free, count = self._parameters.free, len(point.theta)
        return sparse.csr_array((values, (rows, columns)), (count, count))[free][:, free]

    def hessian(
        self, point: Point, gradient: Floats, hessian: Floats, by_varying: Floats
    ) -> Floats:
        """J'HJ, plus the gradient times each variable's own curvature."""
        free, terms = self._parameters.free, np.arange(self._free, self.steady)
        hessian = hessian[: self.steady, : self.steady]
        hessian[terms, terms] -= np.where(self._logged[: len(terms)], gradient[terms], 0)
        result = self.chain(point, self.chain(point, hessian).T)
        if self._varying or not self._steady.is_linear:
            extra = np.zeros((len(point.theta),) * 2)
            add_entries(extra, self._curvatures(point, gradient, by_varying))
            result += extra[np.ix_(free, free)]
        return (result + result.T) / 2


def _negated_gram(jacobian: sparse.csr_array, weight: Floats) -> Entries:
    """-J' diag(weight) J"""
    gram = (jacobian.T @ jacobian.multiply(weight[:, None])).tocoo()
    return gram.row, gram.col, -gram.data
