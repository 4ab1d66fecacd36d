"""A market's choosers one by one, for whatever needs each one's solution of the network.

An *agent* is one distinct situation at one draw. A crowd's engine has the agents as its situations
and the items (see `items`) as its alternatives, so the kernels' offsets and sums by alternative are
by item.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._data.layout import Layout
from .._data.tables import Move, Table, Tables
from .._engine.arrangement import arrange
from .._engine.engine import Engine
from .._engine.terms import by_situation
from .._engine.variables import Point
from .._expressions.evaluate import evaluate
from .._expressions.nodes import Array, Node, names_in
from .._expressions.parse import substitute
from .._ground.arrays import Bools, Floats, Ints, runs_of
from .._ground.memory import require_memory
from .._kernels.runner import situation_costs
from .._kernels.tables import Level
from .items import Items
from .market import Market
from .mixed import at_draw

_BLOCK_ARCS = 1 << 18  # few enough that a block's arrays stay in the cache
_BYTES_AN_ARC = 120
_SOURCE, _MARKET, _AGENT = (
    "situation of the forecast",
    "number of the market",
    "number of the agent",
)


class Crowd(Items):
    """The draws come in *blocks*, each of which gives every situation `lanes` of them.

    tables: the market's, perhaps with further columns.
    further: expressions that `bound` will be asked for.
    varied: columns that become one input by item, `self.input`.
    whole: put all draws in one block.
    solved: whether its agents are to be solved, for which there must be room.
    """

    def __init__(
        self,
        market: Market,
        tables: Tables,
        further: Sequence[Node] = (),
        varied: Sequence[str] = (),
        whole: bool = False,
        solved: bool = True,
    ) -> None:
        self._market, self.tables = market, tables
        layout, self._source, self._part = _distinct(market, tables, names_in(further))
        self.draws = market.draw_count
        arcs = int(situation_costs(market.engine.graphs)[self._source].sum()) - 40 * len(layout)
        blocks = 1 if whole else min(self.draws, -(-arcs * self.draws // _BLOCK_ARCS))
        self.lanes = -(-self.draws // blocks)
        require_memory(
            _BYTES_AN_ARC * (arcs if solved else len(layout)) * self.lanes,
            f"Holding {len(layout) * self.lanes:,} situations and draws side by side",
            "Use fewer draws or consumers, or a part of the data.",
        )

        alternative: Ints = np.arange(len(tables.alternatives))
        item_start, markets = np.array([0, len(alternative)]), None
        if tables.markets is not None:
            alternative, item_start = layout.offer_alternative, layout.menu_start
            markets = tables.markets.labels[np.unique(tables.menu[layout.situation_row])]
        # Within a market, the agents' weights sum to 1.
        weight = np.bincount(layout.menu * (markets is not None), self._part)
        super().__init__(
            tables.alternatives, tables.outside, alternative, item_start, markets, weight
        )
        self.offset = None if market.offset is None else market.offset[self.alternative]

        spec = market.engine.spec
        self.input = Array(np.ones(len(self.alternative)), Level.ALTERNATIVE, "input", True)
        given = dict.fromkeys(varied, Node("array", (), self.input))
        spec = replace(spec, utilities=substitute(spec.utilities, given))
        agents = layout.take(np.arange(len(layout)).repeat(self.lanes))
        self.engine = Engine(spec, _flattened(agents), False, apart=[_AGENT])
        self.agent_market: Ints = agents.menu * (tables.markets is not None)

    @cached_property
    def row_item(self) -> Ints:
        layout = self.engine.layout
        return runs_of(layout.offer_alternative, layout.rows.offer_start, layout.sizes)

    @cached_property
    def offered(self) -> Bools:
        """By item: whether it is a product that somebody can choose."""
        scope, offered = self.engine.scope, self.engine.offered
        if scope.available is not None or not self._part.all():
            rows = (self._part > 0).repeat(self.lanes).repeat(scope.layout.sizes)
            offered = np.bincount(self.row_item, rows & scope.in_use(Level.ROW), len(self)) > 0
        return offered & self.inside & (self.offset is None or self.offset > -np.inf)

    def bound(self, node: Node) -> Node:
        return self.engine.scope.bind([node])[0]

    def is_by_item(self, bound: Node) -> bool:
        """Whether it is the same for all who are offered an item. In markets an offer is one."""
        is_offer = bound.level == Level.OFFER and self.market_labels is not None
        return is_offer or bound.level in (None, Level.ALTERNATIVE)

    def by_item(self, bound: Node) -> Floats:
        return np.broadcast_to(evaluate([bound])[0], len(self))

    @cached_property
    def prior(self) -> Node | None:
        """By agent: the log of its draw's weight, whose mean is 1."""
        engine = self.engine
        return (
            by_situation(engine.personal[0], engine.scope, "Class membership")
            if engine.draws
            else None
        )

    def blocks(self, point: Point | None = None) -> Iterator[tuple[Point, Floats]]:
        """The point with each block's draws, and the agents' weights within their markets."""
        market, point = self._market, point or self.point
        total = self.market_weight[self.agent_market]
        part = self._part.repeat(self.lanes) / np.where(total > 0, total, 1)
        if self.prior is None:  # there is nothing to draw
            yield point, part
            return
        for first in range(0, self.draws, self.lanes):
            lanes = np.arange(first, first + self.lanes)
            draws = np.minimum(lanes, self.draws - 1)  # the last block is padded
            values, known = market.drawn(self._source, draws)
            own = at_draw(self.engine, point, values.reshape(len(values), -1))
            weight = np.exp(evaluate([self.prior], None, own.theta, own.variables.inputs)[0])
            weight = np.broadcast_to(weight / self.draws, len(part)).reshape(-1, self.lanes)
            weight = np.where(np.isnan(known), weight, known)
            yield own, part * (weight * (lanes == draws)).ravel()

    @cached_property
    def point(self) -> Point:
        names = self._market.engine.parameters.names
        return self.engine.point_of(pd.Series(self._market.point.theta, names))


def _distinct(market: Market, tables: Tables, further: list[str]) -> tuple[Layout, Ints, Floats]:
    """The situations that differ for the model or in a further column; for each, the market's
    situation that it is, and its part of the population, which is 0 if that has no weight."""
    theirs, columns = market.engine.arrangement, tables.columns.copy()
    columns.put(Table.CHOICES if theirs.by_choice else Table.SITUATIONS, _SOURCE, theirs.solved_as)
    columns.put(Table.SITUATIONS, _MARKET, tables.menu * (tables.markets is not None))
    tables = replace(tables, columns=columns)
    own = arrange(tables, [_SOURCE, _MARKET, *further, *_of_choices(market, tables)], False)
    layout, weight = own.scope.layout.drop_unused_menus(), market.population.by_case
    if own.by_choice:
        assert tables.choices is not None
        weight = tables.choices.weighted_count
    source = layout.arrange(_SOURCE, theirs.solved_as, 0)
    return layout, source, np.bincount(own.solved_as, weight) / (market.population.total or 1)


def _of_choices(market: Market, tables: Tables) -> list[str]:
    used = [*market.engine.columns, *market.engine.apart]
    return [name for name in used if tables.columns[name][0] == Table.CHOICES]


def _flattened(agents: Layout) -> Tables:
    """Tables whose situations are these agents, and whose alternatives are the items."""
    tables, offered = agents.tables, agents.offer_alternative
    offers = np.arange(len(offered)) if agents.offer_row is None else agents.offer_row
    moves = {Table.SITUATIONS: Move(Table.SITUATIONS, agents.situation_row)}
    if agents.choice_row is not None:
        moves[Table.CHOICES] = Move(Table.SITUATIONS, agents.choice_row)
    flat = replace(
        tables,
        situations=tables.situations[agents.situation_row],
        menu=agents.menu,
        menu_start=agents.menu_start,
        offer_alternative=offered,
        choices=None,
        situation_weight=None,
        situation_person=None,
        withdrawn=None,
        markets=None,
    )
    moves[Table.OFFERS] = Move(Table.OFFERS, offers)
    if tables.markets is not None:
        moves[Table.ALTERNATIVES] = Move(Table.ALTERNATIVES, offered)
        flat = replace(
            flat,
            alternatives=tables.alternatives[offered],
            offer_alternative=np.arange(len(offered), dtype=np.int32),
            outside=~tables.inside[offered],
            like=None if tables.like is None else tables.like[offered],
        )
    flat = replace(flat, columns=tables.columns.moved(moves))
    flat.columns.put(Table.SITUATIONS, _AGENT, np.arange(len(agents)))
    return flat
