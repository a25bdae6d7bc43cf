"""Numbers, paragraphs and tables, which read the same in a terminal and on a page."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import pandas as pd

from p2pgrid.results.units import digits_for, number

# Longer tables are left to the files.
MOST_ROWS = 16
# A summary names up to so many agents, and a report's folded table up to so many.
MOST_NAMED = 40
MOST_FOLDED = 2000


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


@dataclass(frozen=True)
class Bullets:
    sentences: Sequence[str]


@dataclass(frozen=True)
class Figures:
    """Each with its caption, as a PNG file in base 64."""

    pictures: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Terms:
    """Words with their meanings."""

    meanings: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Fold:
    """What a page shows only once its title is clicked."""

    title: str
    blocks: Sequence[Block]


# A terminal shows paragraphs and tables. The others are for pages.
Block = str | Table | Bullets | Figures | Terms | Fold


def notes(texts: Iterable[str]) -> list[Block]:
    return [Note(f"Note: {text}") for text in texts]


def facts(pairs: dict[str, str]) -> Table:
    return Table((), list(pairs.items()), 2)


def frame(rows: pd.DataFrame, titles: dict[str, str], caption: str = "", figures: int = 3) -> Table:
    """Some columns of a table under new titles; the text columns come first."""
    numeric = [column for column in titles if rows[column].dtype.kind == "f"]
    shown = rows[list(titles)].astype(object)
    for column in numeric:
        digits = digits_for(rows[column], figures)
        shown[column] = [number(value, digits) for value in rows[column]]
    text_columns = sum(rows[column].dtype.kind not in "fi" for column in titles)
    return Table(list(titles.values()), shown.to_numpy().tolist(), text_columns, caption)


def more(shown: int, size: int) -> list[Block]:
    """The line under a table that was cut short, if it was."""
    return [f"and {size - shown:,} more"] if size > shown else []


def long_table(table: Table, noun: str, most_open: int) -> list[Block]:
    """Folded away if it has over `most_open` rows."""
    if len(table.rows) <= most_open:
        return [table]
    shown = replace(table, rows=table.rows[:MOST_FOLDED])
    rest = more(MOST_FOLDED, len(table.rows))
    return [Fold(f"All {count(len(table.rows), noun)}", [shown, *rest])]


def to_text(blocks: Iterable[Block]) -> str:
    text = ""
    follows_note = False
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
