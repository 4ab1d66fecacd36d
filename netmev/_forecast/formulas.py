"""Users' expressions in a fitted model's parameters, such as a value of time."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from .._data.scope import Scope
from .._errors import InputError, suggestion
from .._expressions.nodes import Node, rebuild, rewrite, walk
from .._expressions.parse import parse, substitute
from .._likelihood.specification import Specification


def bind_formula(
    text: Any, what: str, spec: Specification, names: pd.Index, scope: Scope | None = None
) -> Node:
    """Parameters are numbered by their place in `names`. Here b[Coke] is that one parameter.

    Other names are columns of the scope, if there is one.
    """

    def change(node: Node, args: Sequence[Node]) -> Node:
        name = f"{node.value}[{node.args[0].value}]" if node.op == "subscript" else node.value
        if node.op not in ("name", "subscript"):
            return rebuild(node, args)
        if name in names:
            return Node("parameter", (), int(names.get_loc(name)))
        if scope is None or name not in scope.layout.tables.columns:
            raise InputError(f"{what} has the unknown name {name!r}.{suggestion(name, names)}")
        return node

    parsed = (
        Node("name", (), text) if isinstance(text, str) and text in names else parse(text, what)
    )
    [node] = rewrite(substitute([parsed], spec.definitions), change, lambda x: x.op == "subscript")
    if scope is not None:
        return scope.bind([node])[0]
    if any(x.op == "text" for x in walk([node])):
        raise InputError(f"{what} may use numbers and parameters, but no text.")
    return node
