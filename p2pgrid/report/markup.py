"""Numbers and tables, for a terminal or a page. Users' text is escaped here and nowhere else."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd

# Longer tables are left to the files.
MOST_ROWS = 16


def number(value: float, digits: int = 2, *, sign: bool = False) -> str:
    if math.isnan(value):
        return "-"
    value = round(value, digits) + 0.0
    return f"{value:{'+' if sign and value else ''},.{digits}f}"


def digits_for(values: Iterable[float], figures: int = 4, least: int = 2) -> int:
    """Enough decimals for the largest value to show so many figures."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    if largest <= 1e-9:
        return least
    return min(max(least, figures - 1 - math.floor(math.log10(largest))), 9)


def amount(value: float, figures: int = 4) -> str:
    return number(value, digits_for([value], figures))


def count(size: int, noun: str) -> str:
    return f"{size:,} {noun}{'' if size == 1 else 'es' if noun.endswith('s') else 's'}"


@dataclass(frozen=True)
class Table:
    """Text to the left, numbers to the right."""

    titles: Sequence[str]
    rows: Sequence[Sequence[object]]
    text_columns: int = 1
    caption: str = ""

    def __str__(self) -> str:
        rows = [self.titles] * bool(self.titles) + list(self.rows)
        cells = [[" ".join(str(cell).split()) for cell in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = (
            "  ".join(
                cell.ljust(width) if k < self.text_columns else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in cells
        )
        return "\n".join([f"{self.caption}:"] * bool(self.caption) + list(lines))

    def html(self) -> str:
        def line(row: Sequence[object], kind: str) -> str:
            sides = ("left" if k < self.text_columns else "right" for k in range(len(row)))
            cells = (
                tag(kind, cell, f' style="text-align:{side}"')
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head = tag("caption", self.caption, ' style="text-align:left"') * bool(self.caption)
        head += line(self.titles, "th") * bool(self.titles)
        return f"<table>{head}{''.join(line(row, 'td') for row in self.rows)}</table>"


class Note(str):
    __slots__ = ()


Block = str | Table


def tag(name: str, text: object, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(str(text))}</{name}>"


def facts(pairs: dict[str, str]) -> Table:
    return Table((), list(pairs.items()), 2)


def frame(rows: pd.DataFrame, titles: dict[str, str], caption: str = "") -> Table:
    """Some columns of a table under new titles; the text columns come first."""
    numeric = [column for column in titles if rows[column].dtype.kind == "f"]
    shown = rows[list(titles)].astype(object)
    for column in numeric:
        digits = digits_for(rows[column])
        shown[column] = [number(value, digits) for value in rows[column]]
    return Table(
        list(titles.values()), shown.to_numpy().tolist(), len(titles) - len(numeric), caption
    )


def more(shown: int, size: int) -> list[Block]:
    return [f"and {size - shown:,} more"] * (size > shown)


def to_text(blocks: Iterable[Block]) -> str:
    text, was_note = "", False
    for block in blocks:
        is_note = isinstance(block, Note)
        text += "\n" if is_note and was_note else "\n\n"
        text += (
            textwrap.fill(f"Note: {block}", 100, subsequent_indent=" " * 6)
            if is_note
            else str(block)
        )
        was_note = is_note
    return text.lstrip("\n")


def to_html(blocks: Iterable[Block]) -> str:
    def one(block: Block) -> str:
        if isinstance(block, Table):
            return block.html()
        return tag("p", f"Note: {block}" if isinstance(block, Note) else block).replace(
            "\n", "<br>"
        )

    return "".join(map(one, blocks))
