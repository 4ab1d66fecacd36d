"""A column of a user's table, read as numbers or as labels."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints
from .._errors import InputError, show
from .._labels import as_index, factorize, kind_of, locate

_NUMERIC = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")


class Column:
    def __init__(self, values: Any, name: Any) -> None:
        self.series = pd.Series(values, copy=False)
        self.name = name

    @cached_property
    def is_numeric(self) -> bool:
        dtype = self.series.dtype
        if dtype.kind in "biuf":
            return True
        values = dtype.categories if isinstance(dtype, pd.CategoricalDtype) else self.series
        return pd.api.types.infer_dtype(values, skipna=True) in _NUMERIC

    @cached_property
    def numbers(self) -> Floats:
        """As doubles, with NaN for whatever is missing or infinite."""
        if not self.is_numeric:
            present = self.series.dropna()
            odd = present[pd.to_numeric(present.astype(str), errors="coerce").isna().to_numpy()]
            example = odd if len(odd) else present
            where = (
                f" (row {show(example.index[0])}: {show(example.iloc[0])})" if len(example) else ""
            )
            raise InputError(
                f"Column {show(self.name)} is used as a number, but holds {self.kind}{where}."
                " Convert it, compare it with a value, or give each level a parameter: b[column]."
            )
        series = self.series
        if not isinstance(series.dtype, np.dtype) or series.dtype == object:
            series = series.astype(object) if series.dtype == "category" else series
            numbers = series.to_numpy(np.float64, na_value=np.nan)
        else:
            numbers = series.to_numpy(np.float64)
        infinite = np.isinf(numbers)
        return np.ascontiguousarray(
            np.where(infinite, np.nan, numbers) if infinite.any() else numbers
        )

    @cached_property
    def is_exact(self) -> bool:
        """Whether `numbers` tells all its values apart. Long integer identifiers do not fit."""
        if not self.is_numeric:
            return False
        return self.series.dtype.kind in "bf" or not (np.abs(self.numbers) >= 2**53).any()

    @cached_property
    def coded(self) -> tuple[Ints, pd.Index]:
        """Each row's place among the sorted levels, or -1 if it is missing; and the levels."""
        try:
            codes, found = pd.factorize(self.series)
        except TypeError as error:
            raise InputError(
                f"Column {show(self.name)} must hold numbers or text ({error})."
            ) from None
        finite = ~np.isinf(found) if found.dtype.kind == "f" else np.ones(len(found), bool)
        rank = np.full(len(found) + 1, -1)
        rank[:-1][finite], levels = factorize(as_index(found[finite], f"Column {show(self.name)}"))
        return rank[codes], levels

    @property
    def kind(self) -> str:
        kind = "numbers" if self.is_numeric else kind_of(self.coded[1])
        return "values of several types" if kind == "mixed" else kind

    @property
    def fingerprint(self) -> Floats | Ints:
        """Equal exactly where the column's values are."""
        return self.numbers if self.is_exact else self.coded[0]


def _by_category(column: Column, ordered: Column) -> Floats:
    code, levels = column.coded
    categories = as_index(ordered.series.dtype.categories, f"Column {show(ordered.name)}")
    place = locate(
        levels, categories, "a comparison", f"the ordered categories of {show(ordered.name)}"
    )
    return np.append(place, np.nan)[code]


def joint_ranks(left: Column, right: Column, ordered: bool) -> tuple[Floats, Floats]:
    """Two columns as numbers that compare as their values do."""
    for column in left, right:
        if ordered and getattr(column.series.dtype, "ordered", False):
            return _by_category(left, column), _by_category(right, column)
    sides = [left.coded[1], right.coded[1]]
    kinds = [left.kind, right.kind]
    if sorted(kinds) == ["dates", "text"]:
        text = kinds.index("text")
        try:
            sides[text] = pd.to_datetime(sides[text], format="ISO8601")
        except ValueError:
            raise InputError(
                f"{show(sides[text][0])} is no date. Write it as 2024-12-31."
            ) from None
    elif (
        {"numbers", "text", "dates"} >= set(kinds) and kinds[0] != kinds[1] and all(map(len, sides))
    ):
        raise InputError(
            f"{show(left.name)} holds {kinds[0]} (such as {show(sides[0][0])}) and is compared with"
            f" {show(right.name)}, which holds {kinds[1]}. Convert them to one type."
        )
    both = sides[0].astype(object).append(sides[1].astype(object))
    if ordered:
        try:
            sorted(both)
        except TypeError as error:
            raise InputError(
                f"{show(left.name)} and {show(right.name)} have no order ({error})."
            ) from None
    ranks = np.split(factorize(both)[0].astype(np.float64), [len(sides[0])])
    return np.append(ranks[0], np.nan)[left.coded[0]], np.append(ranks[1], np.nan)[right.coded[0]]
