"""Changed copies of data, for forecasting."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._expressions.nodes import names_in
from .._kernels.tables import Level
from .._labels import as_list, locate
from .choices import expression
from .layout import Layout
from .scope import Scope
from .tables import Table, Tables

# The tables from whose columns a table's column can be computed.
_SOURCES = {
    Table.ALTERNATIVES: {Table.ALTERNATIVES},
    Table.SITUATIONS: {Table.SITUATIONS},
    Table.CHOICES: {Table.CHOICES, Table.SITUATIONS},
    Table.OFFERS: {Table.OFFERS, Table.SITUATIONS, Table.ALTERNATIVES},
}


def with_columns(tables: Tables, changes: Mapping[str, Any]) -> Tables:
    columns = tables.columns.copy()
    for name, source in changes.items():
        name = tables.columns.header(name)
        table = tables.columns[name][0]
        node = expression(source, tables, f"The new {name!r}")
        for used in names_in([node]):
            if (other := tables.columns[used][0]) not in _SOURCES[table]:
                raise InputError(
                    f"{name!r} is a column of the {table.value}, so it cannot depend on {used!r}, a"
                    f" column of the {other.value}. Put it in `offers` to let it vary by both."
                )
        scope = Scope(Layout.by_choice(tables) if table == Table.CHOICES else Layout.of(tables))
        level = scope.layout.column(name)[0]
        # In users' own offers, each row has an offer to itself.
        columns.put(
            table,
            name,
            scope.values(scope.bind([node])[0], Level.ROW if level == Level.OFFER else level),
        )
    return replace(tables, columns=columns)


def with_withdrawn(tables: Tables, alternatives: Any) -> Tables:
    withdrawn = np.zeros(len(tables.alternatives), bool)
    wanted = as_list(alternatives, "The alternatives to withdraw")
    withdrawn[locate(wanted, tables.alternatives, "`without`", "the data's alternatives")] = True
    return replace(
        tables, withdrawn=withdrawn if tables.withdrawn is None else withdrawn | tables.withdrawn
    )
