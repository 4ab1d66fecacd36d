"""A report as Markdown, with the tables of GitHub and pandoc."""

import re
from collections.abc import Sequence

from .blocks import Block, Listing, Notes, printable
from .text import listed

# An underscore within a word is no markup. The last two would start a link.
_MARKUP = re.compile(r"[\\`*\[\]|#~$^@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def _escape(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", printable(text)).translate(_ENTITIES)


def render(title: str, blocks: Sequence[Block]) -> str:
    return "\n\n".join([f"# {_escape(title)}", *map(_block, blocks)]) + "\n"


def _block(block: Block) -> str:
    if isinstance(block, Notes):
        return "\n\n".join("**Warning:** " * block.warning + _escape(x) for x in block.texts)
    if isinstance(block, Listing):
        code = listed(block)
        fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", code))])
        return f"## {block.name}\n\n{fence}\n{code}\n{fence}"
    header, *rows = ([_escape(cell) for cell in row] for row in block.rows)
    rule = [":--" if i in block.left else "--:" for i in range(len(header))]
    lines = (f"| {' | '.join(row)} |" for row in (header, rule, *rows))
    return "\n".join([f"## {block.name}", "", *lines])
