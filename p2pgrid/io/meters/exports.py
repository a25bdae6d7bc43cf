"""Finding the table in a meter file, and what the rows above it say."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise
from typing import Any

from p2pgrid.case.dates import are_unix_times, is_date
from p2pgrid.errors import Faults, InputError, listing, suggest
from p2pgrid.io.meters import vocabulary
from p2pgrid.io.meters.options import FileOptions
from p2pgrid.io.meters.vocabulary import Layout, meter_rank, units_in, words_of
from p2pgrid.io.tables.period_labels import NUMBER
from p2pgrid.io.tables.sheets import Row, Sheet, cell_text, read_whole_sheets

# How far down the first readings are looked for.
TOP_ROWS = 100
# A date without separators, perhaps with a time.
_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d(:?\d{4}(\d\d)?)?")
_REGISTER_OR_METER = re.compile(r"[A-Za-z]+[-_]?\d+[-/.]\d|\d-\d:|\d\.\d\d?\.\d$")


@dataclass(frozen=True)
class Export:
    """A table of readings. Several rows of titles are joined into the sheet's one header."""

    sheet: Sheet
    layout: Layout = vocabulary.UNKNOWN_LAYOUT
    # What the rows above the table say of all its series.
    meter: str = ""
    unit: str = ""
    register: str = ""
    # What rows of the header say of single columns, by position.
    meters: dict[int, str] = field(default_factory=dict)
    registers: dict[int, str] = field(default_factory=dict)
    # The hours by which the format's clock is ahead of UTC, if the format fixes that.
    utc_offset: int | None = None


def open_sheets(options: FileOptions, notes: list[str]) -> list[Sheet]:
    """All rows of a text file, or of the workbook's sheets that hold the readings."""
    sheets = read_whole_sheets(options.path, _separator_score, notes)
    name = options.path.name
    if options.sheet is not None and "" in sheets:
        notes.append(f"{name} is no workbook, so the option sheet has no effect on it.")
    if "" in sheets:
        return [sheets[""]]
    if options.sheet == "*":
        return list(sheets.values())
    if options.sheet is not None:
        if options.sheet not in sheets:
            hint = suggest(options.sheet, sheets)
            raise InputError(f"{name} has no sheet '{options.sheet}'. {hint}")
        return [sheets[options.sheet]]
    # An overview names a few dates, perhaps once for each meter. Readings have one in each row.
    counts = {title: _distinct_times(sheet) for title, sheet in sheets.items()}
    titles = [title for title in sheets if counts[title] >= min(3, max(counts.values()))]
    if len(titles) != 1:
        raise InputError(
            f"{name}: the sheets {listing(titles)} could each hold the readings. Name one with "
            "sheet=, or read them all with sheet='*'."
            if titles
            else f"{name} is empty."
        )
    if others := [title for title in sheets if title not in titles]:
        notes.append(f"{name}: the sheet '{titles[0]}' is read, and not {listing(others)}.")
    return [sheets[titles[0]]]


def _separator_score(keys: list[str]) -> int:
    """Decimal commas split a row into cells too, so cells that hold words count twice."""
    return len(keys) + sum(key[:1].isalpha() for key in keys) if len(keys) > 1 else 0


def _distinct_times(sheet: Sheet) -> int:
    times = set()
    for _, cells in sheet.rows[: 10 * TOP_ROWS]:
        if (column := _date_column(cells)) is not None:
            times.add(tuple(cells[column : column + 2 if column else 1]))
    return len(times) if len(times) < 3 else len(sheet.rows)


def is_stamp(cell: Any, *, may_be_digits: bool = False) -> bool:
    text = cell_text(cell)
    if _COMPACT_DATE.fullmatch(text) or are_unix_times([text]):
        return may_be_digits
    return len(text) > 5 and not _REGISTER_OR_METER.match(text) and is_date(text)


def _date_column(cells: list[Any]) -> int | None:
    """A row's first date. Plain digits may be a meter's number, so they count only if none is."""
    for may_be_digits in (False, True):
        for k, cell in enumerate(cells[:20]):
            if is_stamp(cell, may_be_digits=may_be_digits):
                return k
    return None


def find_export(whole: Sheet, notes: list[str]) -> Export:
    """Part a sheet into its preamble, its header and its readings."""
    first, column = _first_reading(whole)
    above = [[cell_text(cell) for cell in cells] for _, cells in whole.rows[:first]]
    if not above:
        raise InputError(f"{whole.name} has no header row. Name the columns, as in: time,home (kW)")
    body = _without_foot(whole, first, column, notes)
    labels = {words_of(text) for texts in above for text in texts}
    labels |= {label.replace(" ", "") for label in labels}
    known = (layout for layout in vocabulary.LAYOUTS if labels.issuperset(layout.titles))
    export = Export(replace(whole, rows=body), next(known, vocabulary.UNKNOWN_LAYOUT))
    if column == 0 and (meters := _row_of_meters(above)):
        export = _with_labelled_header(export, above, meters)
    else:
        export = _with_header_and_preamble(export, above, column)
    faults = Faults()
    export.sheet.check_widths(faults)
    faults.raise_any()
    return export


def _first_reading(whole: Sheet) -> tuple[int, int]:
    """The position of the first row of readings, and the column of its date."""
    top = [cells for _, cells in whole.rows[:TOP_ROWS]]
    columns = [_date_column(cells) for cells in top]
    # A preamble has dates too. The table is the last run of rows with theirs in one column.
    runs = []
    position = 0
    for column, rows in groupby(columns):
        length = len(list(rows))
        if column is not None:
            runs.append((min(length, 2), position, column))
        position += length
    if not runs:
        raise InputError(
            f"{whole.name} has no column of dates, so it is not read as a meter file. Each row "
            "needs its date, such as 2024-01-31 13:30."
        )
    _, first, column = max(runs)
    # A faulty date or a repeated header parts the run, and must not hide the readings above it.
    for k in range(first):
        has_number = any(NUMBER.fullmatch(cell_text(cell)) for cell in top[k])
        if columns[k] == column and has_number and len(top[k]) == len(top[first]):
            return k, column
    return first, column


def _without_foot(whole: Sheet, first: int, column: int, notes: list[str]) -> list[Row]:
    """The readings, without repeats of the header and without the totals or remarks below."""
    header = whole.rows[first - 1][1]
    rows = [row for row in whole.rows[first:] if row[1] != header]
    while True:
        number, cells = rows[-1]
        if column < len(cells) and is_stamp(cells[column], may_be_digits=True):
            return rows
        if column < len(cells) and re.match(r"\d", cell_text(cells[column])):
            return rows  # It is meant as a date, and is reported with the others.
        notes.append(f"{whole.name}, row {number} has no date, and is left out.")
        rows.pop()


def _row_of_meters(above: list[list[str]]) -> list[str] | None:
    """The row that names each column's meter, where the header's rows have labels at the left."""
    for texts in above[:-1]:
        names = [text for text in texts[1:] if text]
        are_ids = all(re.search(r"\d", n) or vocabulary.TOTAL.fullmatch(n.lower()) for n in names)
        is_as_wide = len(texts) >= len(above[-1]) and len(names) > 1
        has_code = any(words_of(row[0]) == "metercode" for row in above)
        if meter_rank(texts[0]) is not None and (has_code or (are_ids and is_as_wide)):
            return texts
    return None


def _with_labelled_header(export: Export, above: list[list[str]], meters: list[str]) -> Export:
    titles = [[""] for _ in meters]
    registers = {}
    for texts in above:
        label = words_of(texts[0])
        is_titles = texts is above[-1] and not any(map(NUMBER.fullmatch, texts))
        describes = vocabulary.REGISTER_TITLE.fullmatch(label)
        if describes or vocabulary.UNIT_TITLE.fullmatch(label) or is_titles:
            for k, text in enumerate(texts[: len(meters)]):
                if k and describes and re.search("direction|richtung", label):
                    registers[k] = text
                elif k or is_titles:
                    titles[k].append(text)
    header = [" ".join(parts).strip() or meters[k] for k, parts in enumerate(titles)]
    sheet = replace(export.sheet, header=header)
    return replace(export, sheet=sheet, meters=dict(enumerate(meters)), registers=registers)


def _with_header_and_preamble(export: Export, above: list[list[str]], column: int) -> Export:
    count = 1
    while count < len(above) and _are_one_header(above[-count - 1], above[-count], column):
        count += 1
    width = max(map(len, above[-count:]))
    titles = [""] * width
    for texts in reversed(above[-count:]):
        padded = texts + [""] * (width - len(texts))
        is_repeated = Counter(titles)
        for k in range(width):
            # A title that spans several columns is written only over the first.
            if k > column + 1 and not padded[k] and titles[k] and is_repeated[titles[k]] > 1:
                padded[k] = padded[k - 1]
        titles = [f"{upper} {lower}".strip() for upper, lower in zip(padded, titles, strict=True)]
    export = replace(export, sheet=replace(export.sheet, header=titles))
    return _with_preamble(export, above[:-count])


def _are_one_header(upper: list[str], lower: list[str], column: int) -> bool:
    """Rows of one header name the dates only once, or the lower one holds units."""
    if len([text for text in upper if text]) < 2 and (upper[0] or len(upper) < 2):
        return False
    filled = [words_of(text) for text in lower[column + 1 :] if text]
    are_units = bool(filled) and all(words in vocabulary.UNITS for words in filled)
    is_fact = vocabulary.UNIT_TITLE.fullmatch(words_of(upper[0])) or meter_rank(upper[0]) == 0
    if are_units and not is_fact:
        return True
    return len(lower) > column and len(upper) > column and not (upper[column] and lower[column])


def _with_preamble(export: Export, preamble: list[list[str]]) -> Export:
    """A preamble gives each fact beside its label, below it, or after a colon."""
    facts = []
    for texts, below in pairwise([*preamble, []]):
        facts += [(text.partition(":")[0], text.partition(":")[2].strip()) for text in texts]
        facts += list(pairwise(texts))
        if len([text for text in texts if text]) > 2:
            facts += list(zip(texts, below, strict=False))
    meters = []
    units = []
    registers = []
    for label, value in facts:
        if (rank := meter_rank(label)) is not None and re.search(r"\d", value):
            meters.append((rank, value))
        elif vocabulary.UNIT_TITLE.fullmatch(words_of(label)) and _is_unit(value):
            units.append(value)
        elif vocabulary.REGISTER_TITLE.fullmatch(words_of(label)):
            registers += [value] if vocabulary.directions_in(value) else []
    # Without a label, a title such as "Consumption in kWh" still says the unit.
    for text in (text for texts in preamble for text in texts if not units):
        words = words_of(text)
        is_about = vocabulary.ABOUT_READINGS.search(words) or vocabulary.directions_in(text)
        is_other = vocabulary.OTHER_QUANTITY.search(words) or vocabulary.TOTAL.search(words)
        if is_about and not is_other and units_in(text):
            units.append(text)
    meter = min(meters, key=lambda pair: pair[0])[1] if meters else ""
    return replace(export, meter=meter, unit=" ".join(units), register=" ".join(registers))


def _is_unit(text: str) -> bool:
    return bool(units_in(text) or re.fullmatch("k?var?h?|m3", words_of(text)))
