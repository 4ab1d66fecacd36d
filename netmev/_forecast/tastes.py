"""Expressions in tastes, over a population: their distribution, and whether it has a mean."""

import copy
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._data.layout import Layout
from .._data.scope import Scope
from .._data.tables import Table
from .._engine.terms import by_situation
from .._expressions.evaluate import evaluate
from .._expressions.nodes import (
    PARAMETERS,
    ZERO,
    Node,
    array,
    constant,
    make,
    names_in,
    rebuild,
    replaced,
    rewrite,
    walk,
)
from .._ground.arrays import Floats, Ints, mix
from .._ground.errors import InputError, show
from .._ground.memory import require_memory
from .._kernels.runs import group_rows
from .._kernels.tables import Level
from .._specification.distributions import is_normal
from .._specification.draws import Draws, Sampler
from .demand import Demand
from .formulas import Formulas, by_name, divisors
from .market import Market

QUANTILES = (0.05, 0.25, 0.75, 0.95)
_POINTS = 1 << 16
_PROBES, _PROBED_ROWS = 256, 64
_FAR = 40.0  # standard deviations: no double is as small as the probability beyond
_FACTORS = ("mul", "abs", "neg", "sqrt")  # zero where an argument is


class Tastes:
    """Expressions from `Formulas.in_tastes`, bound to the choosers of a market, or to nobody's
    columns without one. A *row* is a case, or a choice if they use a column of `choices`. It
    keeps nothing else of the market, so the rows of several parts of a population can be joined.

    roots: the bound expressions.
    dimensions: those of the draws that they use. The class is the last of a model's.
    case, weight: by row.
    """

    def __init__(
        self, formulas: Formulas, roots: Sequence[Node], what: str, market: Market | None
    ) -> None:
        self._theta = formulas.params.to_numpy()
        self.dimensions = sorted(x.value for x in walk(roots) if x.op == "draw")
        kinds = list(formulas.random.values())
        self._normal = [is_normal(kinds[d]) for d in self.dimensions if d < len(kinds)]
        self._classes, prior = 1, ZERO
        if len(kinds) in self.dimensions:
            self._classes, [prior] = len(formulas.spec.mixing.classes), formulas.spec.personal

        # Like a parameter, a draw is not known when the columns are bound.
        self._slots = [Node("parameter", (), len(self._theta) + d) for d in self.dimensions]
        slot = dict(zip(self.dimensions, self._slots, strict=True))
        nodes = rewrite(
            [prior, *roots], lambda x, args: slot[x.value] if x.op == "draw" else rebuild(x, args)
        )
        self.case: Ints = np.zeros(1, np.intp)
        self.weight: Floats = np.ones(1)
        if market is None:
            nodes = [formulas.bind(x, what, None, " Pass `data` if it is a column.") for x in nodes]
        else:
            scope = self._rows(market, names_in(nodes))
            nodes = [by_situation(formulas.bind(x, what, scope), scope, what) for x in nodes]
        self.holes: list[Node] = []
        self.columns: list[Floats] = []  # what fills each hole, by row
        self.prior, *self.roots = map(self._hollowed, nodes)
        # Given past choices: the draws (rows, dimensions, draws), and their probabilities.
        self.known: list[Floats] = []

    def _hollowed(self, node: Node) -> Node:
        """With a hole for each largest part that uses data alone. How such a part is computed, and
        which of them are equal, may differ between parts of the population."""
        if node.level is None:
            return node
        if node.uses & PARAMETERS:
            return rebuild(node, [self._hollowed(x) for x in node.args])
        self.columns.append(evaluate([node])[0])
        self.holes.append(Node("parameter", (), -len(self.columns)))
        return self.holes[-1]

    def _rows(self, market: Market, names: list[str]) -> Scope:
        tables, arrangement = market.engine.tables, market.engine.arrangement
        used = {tables.columns[name][0] for name in names if name in tables.columns}
        if tables.choices is not None and (arrangement.by_choice or Table.CHOICES in used):
            self.case, self.weight = arrangement.case_of_choice, tables.choices.weighted_count
            return Scope(Layout.by_choice(tables))
        self.weight = market.population.by_case
        self.case = np.arange(len(self.weight))
        return Scope(Layout.of(tables))

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in [self.case, self.weight, *self.columns, *self.known])

    def take(self, rows: Ints) -> "Tastes":
        other = copy.copy(self)
        other.case, other.weight = self.case[rows], self.weight[rows]
        other.columns, other.known = ([x[rows] for x in y] for y in (self.columns, self.known))
        return other

    @staticmethod
    def joined(parts: Sequence["Tastes"]) -> "Tastes":
        """Their rows, one after another. Each part's cases keep their numbers."""
        whole = copy.copy(parts[0])
        if len(parts) > 1:
            assert all((x.prior, x.roots) == (whole.prior, whole.roots) for x in parts)
            own = ([x.case, x.weight, *x.columns, *x.known] for x in parts)
            whole.case, whole.weight, *rest = map(np.concatenate, zip(*own, strict=True))
            whole.columns, whole.known = rest[: len(whole.holes)], rest[len(whole.holes) :]
        return whole

    def merged(self, *keys: Ints) -> "Tastes":
        """A row for each group of `distinct` that has some weight."""
        group, rows = self.distinct(*keys)
        mass = np.bincount(group, self.weight).astype(float, copy=False)
        other = self.take(rows[mass > 0])
        other.weight = mass[mass > 0]
        return other

    def condensed(self, market: Market) -> "Tastes":
        """A row for each kind of chooser in the market that it was made for."""
        market.population.require_weight()
        situation = market.engine.arrangement.solved_as
        if not self.dimensions:
            return self.merged()
        kinds = self.merged(market.owners()[situation[self.case]])
        if (known := market.conditional_draws(situation[kinds.case])) is not None:
            kinds.known = [known[0][self.dimensions].swapaxes(0, 1), known[1]]
        return kinds

    @staticmethod
    def pooled(parts: Sequence["Tastes"]) -> "Tastes":
        """From `condensed` parts. A row's points depend on its place, so the rows are sorted: then
        neither the order of the data matters, nor how they are divided."""
        whole = Tastes.joined(parts)
        if whole.known:  # each has its person's own draws
            return whole
        whole = whole.merged() if len(parts) > 1 else whole
        return whole.take(np.lexsort(whole.columns)) if whole.columns else whole

    @property
    def is_continuous(self) -> bool:
        return bool(self._normal)

    def distinct(self, *keys: Ints) -> tuple[Ints, Ints]:
        """Groups the rows that are equal in the columns and keys: each row's group, and each
        group's first row."""
        return group_rows([np.zeros(len(self.case)), *self.columns, *keys], len(self.case))

    def values(self, roots: Sequence[Node], rows: Ints, draws: Floats) -> list[Floats]:
        """At points, each with its row and its column of draws, which are (dimensions, points)."""
        drawn = {slot: array(x, Level.ROW) for slot, x in zip(self._slots, draws, strict=True)}
        holes = zip(self.holes, self.columns, strict=True)
        nodes = replaced(roots, drawn | {hole: array(x, Level.SITUATION) for hole, x in holes})
        found = evaluate(nodes, {Level.SITUATION: rows}, self._theta)
        return [np.broadcast_to(x, len(rows)) for x in found]

    def sample(self, roots: Sequence[Node] | None = None) -> tuple[list[Floats], Floats]:
        """Each expression at points that represent the population, and the points' weights.

        The rows are `pooled`. The points do not depend on the parameters, so results are smooth in
        them.
        """
        rows, mass, known = np.arange(len(self.weight)), self.weight, self.known
        draws = known[0].swapaxes(0, 1) if known else self._spread(len(rows))
        count = draws.shape[2]
        prior, *found = self.values(
            [self.prior, *(roots or self.roots)],
            rows.repeat(count),
            draws.reshape(-1, len(rows) * count),
        )
        weight = np.exp(prior).reshape(-1, count) / count
        if known:
            weight = np.where(np.isnan(known[1]), weight, known[1])
        weight = (weight * mass[:, None]).ravel()
        return [x[weight > 0] for x in found], weight[weight > 0] / weight.sum()

    def _spread(self, groups: int) -> Floats:
        """(dimensions, groups, draws): a Sobol net for each group, once for each class."""
        count = max(4, _POINTS >> max(0, groups.bit_length() - 3))
        keys = mix(np.arange(groups, dtype=np.uint64))
        sampler = Sampler(Draws(count=count), self._normal, self._classes, keys, np.arange(groups))
        size = 8.0 * groups * sampler.count * (8 + len(self.dimensions) + len(self.roots))
        require_memory(size, "This distribution", "Use a sample of the data.")
        return sampler.values(np.arange(groups))

    def has_mean(self, root: Node) -> bool:
        """Whether it is finite wherever the draws can reach, and not only where they happen to lie.

        It is probed at the ends of their range, and where a divisor passes through zero.
        """
        if not self.is_continuous:
            return True

        def without_underflow(node: Node, args: Sequence[Node]) -> Node:
            return rebuild(
                node, [make("max", args[0], constant(-30))] if node.op == "exp" else args
            )

        [root], (rows, draws) = rewrite([root], without_underflow), self._probes()
        factors = walk(divisors([root]), lambda x: x.op not in _FACTORS)
        factors = [x for x in factors if x.op not in _FACTORS]
        value, *below = self.values([root, *factors], rows, draws)
        if not np.isfinite(value).all():
            return False
        for factor, x in zip(factors, below, strict=True):
            pairs = 2 * np.flatnonzero((x[::2] > 0) != (x[1::2] > 0))
            pairs = pairs[:: 1 + len(pairs) // _PROBES]
            up = x[pairs] > 0
            if len(pairs) and self._has_pole(
                root, factor, rows[pairs], draws[:, pairs + ~up], draws[:, pairs + up]
            ):
                return False
        return True

    def _probes(self) -> tuple[Ints, Floats]:
        """Points at the middle and ends of each draw's range, in pairs of one row and class."""
        rows = self.distinct()[1]
        extremes = [rows[pick(x[rows])] for x in self.columns for pick in (np.argmin, np.argmax)]
        rows = np.unique([*rows[:: 1 + len(rows) // _PROBED_ROWS], *extremes])
        side = np.random.default_rng(0).choice([-1, 0.01, 1], (len(self._normal), _PROBES))
        side[:, :2] = -1, 1
        draws = np.where(np.c_[self._normal], _FAR * side, (1 + side) / 2)
        which = np.arange(self._classes).repeat(_PROBES)
        draws = np.vstack([np.tile(draws, self._classes), which])[: len(self.dimensions)]
        return rows.repeat(len(which)), np.tile(draws, len(rows))

    def _has_pole(self, root: Node, factor: Node, rows: Ints, above: Floats, below: Floats) -> bool:
        """Closes in on the factor's zeros. A guard or a cancellation may keep root finite there."""
        sizes = []
        for _ in "far", "near":
            for _ in range(20):
                middle = (above + below) / 2
                positive = self.values([factor], rows, middle)[0] > 0
                above, below = np.where(positive, middle, above), np.where(positive, below, middle)
            sizes.append(np.fmax(*(abs(self.values([root], rows, x)[0]) for x in (above, below))))
        return bool((sizes[1] > 1e3 * sizes[0]).any())


def population_tastes(
    formulas: Formulas, roots: Sequence[Node], what: str, demand: Demand | None
) -> Tastes:
    """With a row for each kind of chooser."""
    if demand is None:
        return Tastes(formulas, roots, what, None)
    markets = demand.using(columns_in(formulas, roots)).markets
    return Tastes.pooled(markets.ask(_condensed, formulas, roots, what))


def columns_in(formulas: Formulas, roots: Sequence[Node]) -> list[str]:
    return [name for name in names_in(roots) if name not in formulas.params.index]


def _condensed(market: Market, formulas: Formulas, roots: Sequence[Node], what: str) -> Tastes:
    return Tastes(formulas, roots, what, market).condensed(market)


def percent(part: float) -> str:
    return f"{100 * part:.3g}%"


def distribution(
    expressions: Any, formulas: Formulas, demand: Demand | None, quantiles: Any
) -> pd.DataFrame:
    levels = list(quantiles) if np.ndim(quantiles) else [quantiles]
    if odd := [x for x in levels if not isinstance(x, Real) or not 0 < float(x) < 1]:
        raise InputError(f"`quantiles` must lie between 0 and 1, such as 0.9, not {show(odd[0])}.")
    columns = {"median": 0.5} | {f"{100 * x:.10g}%": float(x) for x in levels}
    expressions, table = by_name(expressions), []
    for name, text in expressions.items():
        what = f"The expression {show(name)}"
        tastes = population_tastes(formulas, [formulas.in_tastes(text, what)], what, demand)
        [x], weight = tastes.sample()
        row = np.full(1 + len(columns), np.nan)
        table.append(row)
        if not np.isfinite(x).all():
            formulas.cautions.append(
                f"{what} is not finite for {percent(weight[~np.isfinite(x)].sum())} of the"
                " population, so its distribution is NaN. Keep a divisor from zero with max()."
            )
            continue
        row[1:] = _quantiles(x, weight, np.array([*columns.values()]), tastes.is_continuous)
        if tastes.has_mean(*tastes.roots):
            row[0] = weight @ (x if not tastes.is_continuous else _softened(tastes, x, weight))
        else:
            formulas.cautions.append(
                f"{what} has no mean, because a divisor can be zero or change sign, or a tail is"
                " too heavy. Use its median and quantiles, or a divisor of one sign, such as a"
                " LogNormal."
            )
    return pd.DataFrame(table, list(expressions), ["mean", *columns], dtype=float)


def _softened(tastes: Tastes, x: Floats, weight: Floats) -> Floats:
    """A comparison's step becomes a narrow ramp, so that its mean has a slope in the parameters."""
    [root] = tastes.roots
    if root.op not in ("lt", "le"):
        return x
    [gap], part = tastes.sample([make("sub", *root.args[::-1])])[0], weight @ x
    [width] = _quantiles(abs(gap), weight, np.array([0.1 * part * (1 - part)]), False)
    return np.clip(0.5 + gap / (2 * width), 0, 1) if 0 < width < np.inf else x


def _quantiles(x: Floats, weight: Floats, levels: Floats, smooth: bool) -> Floats:
    """If `smooth`, each is the mean over a narrow band of probability. One point's slope in the
    parameters is not the quantile's, which the delta method needs, but the band's is."""
    order = np.argsort(x)
    x, top = x[order], np.cumsum(weight[order])
    if not smooth:
        return x[np.searchsorted(top[:-1], levels - 1e-12)]
    found = []
    for level in levels:
        half = 0.05 * level * (1 - level)
        part = np.diff(np.clip(top, level - half, level + half), prepend=level - half)
        found.append(part @ x / part.sum())
    return np.array(found)
