"""Where partitions come from."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from .._expressions.nodes import names_in
from .._expressions.parse import parse
from .._ground.errors import InputError
from .._ground.labels import factorize
from .._likelihood.sample import Keys
from .team import Stage, Team


@dataclass(frozen=True)
class Needs:
    names: list[str]  # those that are columns must be there
    persons: bool = False  # each person must lie within one partition
    situations: bool = False  # likewise, but a panel needs only its persons whole


class Source(Protocol):
    sorted_output: bool  # whether results by situation need sorting to be in one machine's order

    def load(self, team: Team, needs: Needs) -> Stage:
        """A ChoiceData for each member. They all list the same alternatives."""

    def in_order(self, by_case: pd.Series, by_choice: bool) -> pd.Series:
        """From the partitions' situations or choices, one after another, to one machine's order."""

    def unchosen(self, team: Team) -> list[pd.Index]:
        """Labels that include the situations that `load` left out, since nobody chose there."""

    def keys(self) -> Keys:
        """For the data that `load` gives to an estimation."""


def union(*parts: pd.Index) -> pd.Index:
    """Sorted, as on one machine."""
    first, *rest = [part for part in parts if len(part)] or parts
    return factorize(first.append(rest))[1]


def names_used(text: Any) -> list[str]:
    """The columns that an argument may need, if it is an expression or a column's name."""
    if not isinstance(text, str):
        return []
    try:
        return [text, *names_in([parse(text, "")])]
    except InputError:  # a column's exact name, or a fault that its reader will name
        return [text]


def near_misses(wanted: Sequence[str], columns: Sequence[Any]) -> list[str]:
    """The unwanted columns that an error about an unknown name might suggest."""
    others = {str(name).lower(): name for name in columns if name not in wanted}
    unknown = [name for name in wanted if name not in columns][:100]
    near = (difflib.get_close_matches(name.lower(), others, n=1) for name in unknown)
    return list(dict.fromkeys(others[match] for matches in near for match in matches))
