"""A model on market data: the mean utilities as a function of the parameters, with its slopes.

A parameter is *linear* if it multiplies only columns of the products, and has no bounds. Then it
is part of delta = X beta + quality, and is concentrated out. The others are *searched*.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._data.markets import SHARE
from .._engine.constraints import Constraints
from .._engine.utility import parameters_of, slots_in
from .._engine.variables import Point
from .._expressions.calculus import along_columns, differentiate, is_slot
from .._expressions.evaluate import evaluate
from .._expressions.nodes import PARAMETERS, ZERO, Node, constant, make, total, walk
from .._expressions.program import assemble
from .._forecast.crowd import Crowd
from .._ground.arrays import Bools, Floats
from .._ground.memory import require_memory
from .._kernels.runner import Runner
from .._kernels.tables import Level, Mode, Request, Variables
from .._likelihood.starts import mask_of
from .inversion import Inversion, Inverted

_KEPT = 2e7  # doubles of the utility's slopes by row
_FLOOR = 1e-12  # of an arc's weight, whose logarithm must have a slope


@dataclass(frozen=True)
class Means:
    """At some values of the searched parameters."""

    x: Floats
    point: Point | None  # with the draws, unless those are on other machines
    delta: Floats  # by item
    slopes: Floats  # (items, searched): of delta

    @property
    def nbytes(self) -> int:
        return self.delta.nbytes + self.slopes.nbytes


class Demand:
    """`linear` names those parameters, if the crowd is a part of the one that decides it."""

    def __init__(self, crowd: Crowd, linear: pd.Index | None = None) -> None:
        self.crowd, engine = crowd, crowd.engine
        self.parameters = parameters = engine.parameters
        count, self._slopes = len(parameters.names), engine.utility.slopes(parameters.fixed)
        self._prior = differentiate([crowd.prior or ZERO], is_slot)[0]
        self.in_network = mask_of(slots_in(engine.terms.nodes), count)
        personal = [
            slot
            for slot, x in self._slopes.items()
            if x.uses & PARAMETERS or not (crowd.is_by_item(x) and crowd.is_by_item(slot))
        ]
        # Whether it only multiplies columns of the products.
        self.is_term: Bools = mask_of(list(self._slopes), count) & ~parameters.fixed
        self.is_term &= ~(mask_of([*personal, *self._prior], count) | self.in_network)
        self.is_linear = self.is_term & np.isinf(parameters.lower) & np.isinf(parameters.upper)
        if linear is not None:
            self.is_linear = parameters.names.isin(linear)
        held = replace(
            parameters,
            fixed=parameters.fixed | self.is_linear,
            given=np.where(self.is_linear, 0, parameters.given),
        )
        self.searched, self.whole, self.constraints = (
            held.free,
            held.whole,
            Constraints(engine.rules, held),
        )
        self.nodes = [self._slope_in(p) for p in self.searched]
        self._runners: dict[Node, Runner] = {}
        self._kept: list[Floats] | None = None

    @cached_property
    def inversion(self) -> Inversion:
        crowd = self.crowd
        shares = np.where(crowd.inside, crowd.engine.tables.columns[SHARE][1].numbers, 0)
        outside = (1 - crowd.sum(shares))[crowd.market]
        return Inversion(crowd, np.where(crowd.inside, shares, outside))

    def _slope_in(self, parameter: int) -> Node:
        return total(
            x
            if slot.op == "parameter"
            else make(
                "where", x, make("mul", x, make("eq", slot.args[0], constant(parameter))), ZERO
            )
            for slot, x in self._slopes.items()
            if parameter in parameters_of(slot)
        )

    def terms(self) -> tuple[Floats, list[set[str]]]:
        """(products, parameters that are terms): what each multiplies; and its columns' names."""
        inside, place = self.crowd.inside, np.cumsum(self.is_term) - 1
        size = int(inside.sum()), int(self.is_term.sum())
        require_memory(
            48.0 * size[0] * size[1],
            f"{size[1]:,} linear terms",
            "Use `absorb` in place of b[column].",
        )
        columns, names = np.zeros(size), [set[str]() for _ in range(size[1])]
        for slot, node in self._slopes.items():
            if len(own := [p for p in parameters_of(slot) if self.is_term[p]]):
                values = self.crowd.by_item(node)[inside]
                index = slot.value if slot.op == "parameter" else evaluate(slot.args)[0][inside]
                index = np.broadcast_to(index, size[0]).astype(np.intp)
                rows = np.flatnonzero(self.is_term[index])
                columns[rows, place[index[rows]]] += values[rows]
                for p in own:
                    names[place[p]] |= {x.value.name for x in walk([node, slot]) if x.op == "array"}
        return columns, names

    def _by_row(self, nodes: list[Node], point: Point) -> list[Floats]:
        """The kernels gather the columns far quicker than NumPy."""
        engine, found = self.crowd.engine, []
        variables = Variables(point.theta, inputs=point.variables.inputs)
        for node in nodes:
            if node not in self._runners:
                self._runners[node] = Runner(
                    engine.layout.rows, assemble(engine.scope.hoist([node], False)[0])
                )
            found.append(np.empty(engine.layout.row_count))
            self._runners[node].run(Request(Mode.OUTPUT, out=found[-1]), variables)
        return found

    def point(self, theta: Floats) -> tuple[Point, Floats] | None:
        """With the draws; and the agents' weights. None where the model is undefined."""
        point = self.crowd.engine.variables.at(theta, _FLOOR)
        return None if point is None else next(self.crowd.blocks(point))

    def point_of(self, means: Means) -> Point:
        if means.point is not None:
            return means.point
        found = self.point(self.whole(means.x))
        assert found is not None
        return found[0]

    def units(self, point: Point) -> Floats:
        """By searched parameter: the change that moves a utility by about 1."""
        layout = self.crowd.engine.layout
        rows = np.random.default_rng(0).integers(layout.row_count, size=4096)
        where = layout.where(rows[self.crowd.inside[layout.where(rows)[Level.ALTERNATIVE]]])
        found = evaluate(self.nodes, where, point.theta, point.variables.inputs)
        size = np.array([x.std() if x.std() > 1e-9 * abs(x[0]) else abs(x[0]) for x in found])
        return 1 / np.where((size > 0) & np.isfinite(size), size, 1)

    def at(self, x: Floats, guess: Floats | None, rough: bool = False) -> Means | None:
        """None if no mean utilities can be found. `rough` ones are right to about five digits."""
        if (found := self.point(self.whole(x))) is None:
            return None
        guess = self.inversion.guess(*found) if guess is None else guess.copy()
        if (inverted := self.inversion.solve(*found, guess, 1e-2 if rough else 1e-7)) is None:
            return None
        slopes = np.zeros((len(self.crowd), 0))
        if len(x):
            slopes = -inverted.solve(
                self._share_slopes(found[0], inverted), 1e-4 if rough else 1e-10
            )
        return Means(x, found[0], inverted.delta, slopes) if np.isfinite(slopes).all() else None

    def _share_slopes(self, point: Point, inverted: Inverted) -> Floats:
        """(items, searched): through the utilities, the network and the classes' sizes."""
        slopes, solved = np.zeros((len(self.crowd), len(self.searched))), inverted.solved
        felt = np.flatnonzero([x is not ZERO for x in self.nodes])
        parts = int(np.ceil(len(felt) * len(solved.utility) / _KEPT))
        for some in np.array_split(felt, min(parts, len(felt))) if parts else ():
            nodes = [self.nodes[i] for i in some]
            change = self._by_row(nodes, point) if self._kept is None else self._kept
            self._kept = change if parts == 1 and not slots_in(nodes) else None
            slopes[:, some] = inverted.response(change)
        for i, parameter in enumerate(self.searched.tolist()):
            if self.in_network[parameter]:
                slopes[:, i] += self._through_network(point, inverted, parameter)
            if (node := self._prior.get(Node("parameter", (), parameter))) is not None:
                [rate] = evaluate([node], None, point.theta, point.variables.inputs)
                slopes[:, i] += solved.wiring.by_item(
                    replace(solved, weight=solved.weight * rate).shares
                )
        return slopes

    def mean_slopes(self, means: Means) -> Floats:
        """(items, searched): of the utility, averaged over each market's agents."""
        wiring, point = self.inversion.wiring, self.point_of(means)
        found = np.zeros((len(self.crowd), len(self.searched)))
        weight = next(self.crowd.blocks(point))[1].repeat(wiring.sizes)
        felt = [i for i, node in enumerate(self.nodes) if node is not ZERO]
        each = (self._by_row([self.nodes[i]], point)[0] for i in felt)
        for i, change in zip(felt, self._kept or each, strict=True):
            found[:, i] = wiring.by_item(weight * change)
        return found

    def _through_network(self, point: Point, inverted: Inverted, parameter: int) -> Floats:
        engine, size = self.crowd.engine, len(self.crowd)
        steady, varying = engine.variables.along_parameter(point, parameter)
        request = Request(
            Mode.TANGENT,
            alternatives=size,
            offset=inverted.delta,
            weight=inverted.solved.weight,
            direction=np.zeros(size),
            d_steady=steady,
            d_varying=varying,
            sums=2 * size,
        )
        sums = engine.runner.run(request, point.variables).by_alternative
        assert sums is not None
        return sums[size:]

    def own_slopes(self, means: Means, theta: Floats, column: str) -> Floats:
        """By item: the slope of its share in its own column. `theta` has the linear parameters."""
        node = along_columns(self.crowd.engine.utility.node, [column], False)
        point = self.point_of(means)
        [change] = self._by_row([node], replace(point, theta=theta))
        inverted = self.inversion.at(*next(self.crowd.blocks(point)), means.delta)
        return inverted.own_response(change)
