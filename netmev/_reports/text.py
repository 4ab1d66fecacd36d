"""A report as plain text."""

import textwrap
from collections.abc import Sequence

from .blocks import Block, Listing, Notes, printable

_WIDTH = 80


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def render(title: str, blocks: Sequence[Block]) -> str:
    return "\n\n".join([title, *map(_block, blocks)])


def _block(block: Block) -> str:
    if isinstance(block, Notes):
        return "\n".join(_fill("WARNING: " * block.warning + text) for text in block.texts)
    if isinstance(block, Listing):
        return f"{block.name}\n{listed(block)}"
    return block.text or aligned(block.rows, block.left)


def _fill(text: str, indent: str = "") -> str:
    return textwrap.fill(
        printable(text),
        _WIDTH,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def listed(block: Listing) -> str:
    return "\n".join(_fill(f"{name} = {text}", "    ") for name, text in block.lines)


def aligned(rows: Sequence[Sequence[str]], left: Sequence[int]) -> str:
    """Columns are aligned right, except those in `left`."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(
            cell.ljust(w) if i in left else cell.rjust(w)
            for i, (cell, w) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)
