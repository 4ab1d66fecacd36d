"""The arrays of the kernels for mixed models. `nm_panel` in src_c/netmev.h has their meanings."""

from dataclasses import dataclass
from enum import IntEnum

from .._ground.arrays import Floats, Ints
from .tables import Program


class Personal(IntEnum):
    NOTHING = 0
    WEIGHT = 1
    COEFFICIENTS = 2


@dataclass(frozen=True)
class Sheet:
    """Who faces which situations. An estimation has their choices, and a forecast the labels."""

    start: Ints
    most_nests: int
    most_nodes: int
    most_arcs: int
    row_start: Ints
    open: Ints
    situation: Ints | None = None
    row: Ints | None = None
    times: Floats | None = None
    alternative: Ints | None = None
    cell: Ints | None = None
    cells: int = 0


@dataclass(frozen=True)
class Form:
    """The utility and the network's terms, as functions of the coefficients."""

    alike: bool
    personal: Personal
    is_logit: bool
    columns: int
    coefficients: int
    x: Floats
    rest: Program | None
    rest_x: Floats
    term_start: Ints
    term_coefficient: Ints
    term_base: Floats
    term_scaled: Ints
    y: Floats
    slot_coefficient: Ints
    slot_variable: Ints
    slot_x: Floats
    entry: Ints
    second: Ints


@dataclass(frozen=True)
class Panel:
    """One run."""

    sheet: Sheet
    form: Form
    draws: int
    loglikelihood: Floats | None = None
    score: Floats | None = None
    dispersion: Floats | None = None
    frozen: Floats | None = None
    weight: Floats | None = None
    early: Floats | None = None
    early_draws: int = 0
    forecast: int = 0
    tangents: int = 0
    low: int = 0
    high: int = 0
    by_draw: Floats | None = None
