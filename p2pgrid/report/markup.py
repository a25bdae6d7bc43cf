"""Numbers, paragraphs and tables, which read the same in a terminal and on a page."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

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
    """Such as "1 bus" or "2,000 buses"."""
    plural = noun + ("es" if noun.endswith("s") else "s")
    return f"{size:,} {noun if size == 1 else plural}"


@dataclass(frozen=True)
class Table:
    """The first `text_columns` are aligned to the left, and the numbers to the right."""

    titles: Sequence[str]
    rows: Sequence[Sequence[object]]
    text_columns: int = 1
    caption: str = ""

    def __str__(self) -> str:
        rows = [self.titles, *self.rows] if self.titles else self.rows
        cells = [[" ".join(str(cell).split()) for cell in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [f"{self.caption}:"] if self.caption else []
        for row in cells:
            aligned = (
                cell.ljust(widths[k]) if k < self.text_columns else cell.rjust(widths[k])
                for k, cell in enumerate(row)
            )
            lines.append("  ".join(aligned).rstrip())
        return "\n".join(lines)


class Note(str):
    """A paragraph that a terminal wraps, and keeps close to the note before it."""


class Prose(str):
    """A paragraph that a terminal wraps."""


# A paragraph or a table.
Block = str | Table


def notes(texts: Iterable[str]) -> list[Block]:
    return [Note(f"Note: {text}") for text in texts]


def facts(pairs: dict[str, str]) -> Table:
    return Table((), list(pairs.items()), 2)


def frame(rows: pd.DataFrame, titles: dict[str, str], caption: str = "") -> Table:
    """Some columns of a table under new titles; the text columns come first."""
    numeric = [column for column in titles if rows[column].dtype.kind == "f"]
    shown = rows[list(titles)].astype(object)
    for column in numeric:
        digits = digits_for(rows[column])
        shown[column] = [number(value, digits) for value in rows[column]]
    text_columns = len(titles) - len(numeric)
    return Table(list(titles.values()), shown.to_numpy().tolist(), text_columns, caption)


def more(shown: int, size: int) -> list[Block]:
    """The line under a table that was cut short, if it was."""
    return [f"and {size - shown:,} more"] if size > shown else []


def to_text(blocks: Iterable[Block]) -> str:
    text, follows_note = "", False
    for block in blocks:
        if isinstance(block, Note):
            text += "\n" if follows_note else "\n\n"
            text += textwrap.fill(block, 100, subsequent_indent=" " * len("Note: "))
        elif isinstance(block, Prose):
            text += f"\n\n{textwrap.fill(block, 100)}"
        else:
            text += f"\n\n{block}"
        follows_note = isinstance(block, Note)
    return text.lstrip("\n")


def to_html(template: str, **values: Any) -> str:
    """Fill in a file of `templates/`. Every value is escaped, so users' text stays text."""
    return _templates().get_template(template).render(values)


@cache
def _templates() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("p2pgrid.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
