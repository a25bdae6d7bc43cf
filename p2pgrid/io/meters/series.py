"""Which series a table holds: each one's meter, direction and unit."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.io.meters import vocabulary
from p2pgrid.io.meters.conclusions import Conclusions
from p2pgrid.io.meters.exports import Export
from p2pgrid.io.meters.options import FileOptions
from p2pgrid.io.meters.time_columns import TimeColumns
from p2pgrid.io.meters.vocabulary import UNITS, Unit, directions_in, units_in, words_of
from p2pgrid.io.tables.numbers import is_numeric, read_columns
from p2pgrid.io.tables.sheets import Sheet, cell_text

# What stands in a cell for a reading that is missing.
MISSING = ("", "-", "--", "–", "?", "n/a", "na", "nan", "null", "none", "#n/a")


@dataclass(frozen=True)
class Series:
    """One register of one meter, as it is written. Missing values are NaN."""

    meter: str
    # Whether the meter's name is an ID, rather than a column's title or the file's name.
    has_id: bool
    title: str
    # None where nothing says it. The values are then net consumption.
    direction: str | None
    tariff: str
    unit: Unit
    rows: Ints
    # One for each row; or rows × periods, if each row is a day.
    values: Floats


class _Labels(NamedTuple):
    """What a row's cells of text say. Rows with the same labels form a series."""

    meter: str
    register: str
    unit: str


def find_series(
    export: Export, times: TimeColumns, options: FileOptions, told: Conclusions
) -> list[Series]:
    sheet = export.sheet
    free = [k for k in range(len(sheet.header)) if k not in times.all]
    roles = {k: _role(export, k, options) for k in free}
    labelling = _label_columns(export, [k for k in free if roles[k] != "ignore"], roles)
    candidates = [k for k in free if k not in labelling.values()]
    columns = times.slots or _value_columns(export, candidates, roles, told)
    values = _numbers(sheet, columns)
    _fill_no_flow(sheet, [k for k in candidates if k not in columns], values, told)
    # Where imports and exports have a column each, a row's "Electric usage" says nothing more.
    are_paired = _are_paired(sheet, columns)
    found = []
    by_their_words = []
    faults = Faults()
    for labels, rows in _groups(export, labelling):
        role = options.role(labels.register) if labels.register else None
        is_other = vocabulary.OTHER_QUANTITY.search(words_of(f"{labels.register} {labels.unit}"))
        if role == "ignore" or (is_other and role is None):
            what = f"{labels.register} {labels.unit}".strip()
            told.add(sheet.name, f"the rows of '{what}' are left out")
            continue
        for k, column in enumerate([None] if times.slots else columns):
            block = values[rows] if column is None else values[rows, k]
            title = "" if column is None else sheet.header[column]
            if np.isnan(block).all():
                name = export.meters.get(column or 0) or labels.meter
                what = " ".join(filter(None, (name, labels.register, title)))
                told.add(what or sheet.name, "there are no values, so it is left out")
                continue
            own = labels._replace(
                meter=export.meters.get(column or 0) or labels.meter,
                register=export.registers.get(column or 0) or labels.register,
            )
            if are_paired and column not in export.registers and directions_in(own.register):
                own = own._replace(register="")
            chosen = role or (options.role("values") if column is None else roles[column])
            with faults.collect():
                unit = _unit(sheet, title, own, options, told)
                series = _named(title, own, unit, rows, block)
                found.append(_directed(series, own.register, chosen, sheet.name, told))
                if chosen is None:
                    by_their_words.append(series)
    faults.raise_any()
    _check_one_kind(found, sheet.name)
    _check_one_place(found, by_their_words, sheet.name)
    return found


def _check_one_place(found: list[Series], by_their_words: list[Series], file: str) -> None:
    """Solar power that is used at home has lowered the imports, and must not count twice."""
    importing = {s.meter for s in found if vocabulary.FROM_GRID.search(words_of(s.title))}
    for series in by_their_words:
        words = words_of(series.title)
        is_output = vocabulary.AT_PLANT.search(words) and not vocabulary.TO_GRID.search(words)
        if is_output and series.meter in importing:
            raise InputError(
                f"{file}: beside imports from the grid, '{series.title}' may be all that a plant "
                "makes, of which only a part is exported. If all of it went into the grid, give "
                f"columns={{'{series.title}': 'export'}}; else 'ignore', and add the exports."
            )


def _check_one_kind(found: list[Series], file: str) -> None:
    """Beside a plain "Consumption", an unknown title is as likely a part of it as another meter."""
    plain = [series for series in found if not series.meter and series.direction]
    unknown = [series for series in found if series.meter and not series.direction]
    if plain and unknown and not unknown[0].has_id:
        raise InputError(
            f"{file}: beside '{plain[0].title}', '{unknown[0].title}' could be another meter or a "
            f"detail of the same. Give columns={{'{unknown[0].title}': 'import'}} or 'ignore'."
        )


def _role(export: Export, column: int, options: FileOptions) -> str | None:
    title = export.sheet.header[column]
    meter = export.meters.get(column)
    role = (options.role(f"{meter} {title}") if meter else None) or options.role(title)
    # A pattern such as * means the readings, and not the columns of text beside them.
    if role in vocabulary.DIRECTIONS:
        is_label = not meter and _names_meters(export.sheet, column)
        return None if is_label or not _has_numbers(export.sheet, column) else role
    return role


def _names_meters(sheet: Sheet, column: int) -> bool:
    """A column called "home" may as well hold that home's readings. An ID comes before those."""
    rank = vocabulary.meter_rank(sheet.header[column])
    if rank is None:
        return False
    if rank == 0 or not _has_numbers(sheet, column):
        return True
    are_whole = all(text.isdigit() for text in _sample(sheet, column))
    is_id = re.search("(id|no|number|nummer)$", words_of(sheet.header[column]))
    repeats = 2 * len(set(sheet.cells(column))) <= len(sheet.rows)
    return are_whole and bool(is_id or (repeats and column < len(sheet.header) - 1))


def _sample(sheet: Sheet, column: int) -> list[str]:
    """The distinct texts of some rows. Runs of rows are taken, as registers often take turns."""
    stride = max(8, len(sheet.rows) // 25)
    rows = [row for k in range(0, len(sheet.rows), stride) for row in sheet.rows[k : k + 8]]
    texts = dict.fromkeys(replace(sheet, rows=rows).texts(column))
    return [text for text in texts if text.lower() not in MISSING]


def _has_numbers(sheet: Sheet, column: int) -> bool:
    texts = _sample(sheet, column)
    texts = texts or [text for text in set(sheet.texts(column)) if text.lower() not in MISSING]
    return any(re.search(r"\d", text) for text in texts) and is_numeric(texts)


def _label_columns(
    export: Export, columns: list[int], roles: dict[int, str | None]
) -> dict[str, int]:
    """The columns that give a row's meter, register and unit, by those words."""
    sheet = export.sheet
    found: dict[str, list[tuple[int, int]]] = {"meter": [], "register": [], "unit": []}
    for k in columns:
        words = words_of(sheet.header[k])
        texts = _sample(sheet, k)
        if k in export.meters or not texts or roles[k] in vocabulary.DIRECTIONS:
            continue
        rank = vocabulary.meter_rank(sheet.header[k])
        is_text = not _has_numbers(sheet, k) or all(map(directions_in, texts))
        if roles[k] in found:
            found[str(roles[k])].append((-1, k))
        elif rank is not None and _names_meters(sheet, k):
            found["meter"].append((rank, k))
        elif vocabulary.UNIT_TITLE.fullmatch(words) or all(t.lower() in UNITS for t in texts):
            found["unit"].append((0, k))
        elif is_text and vocabulary.REGISTER_TITLE.fullmatch(words):
            found["register"].append((0 if any(map(directions_in, texts)) else 2, k))
        elif is_text and all(map(directions_in, texts)):
            found["register"].append((1 if len(texts) > 1 else 3, k))
    return {label: min(ranked)[1] for label, ranked in found.items() if ranked}


def _value_columns(
    export: Export, candidates: list[int], roles: dict[int, str | None], told: Conclusions
) -> list[int]:
    sheet = export.sheet
    columns = []
    left_out = []
    for k in candidates:
        title = sheet.header[k]
        words = words_of(title)
        derived = export.layout.derived
        is_no_reading = (
            vocabulary.OTHER_QUANTITY.search(words)
            or (derived and derived.search(words))
            or vocabulary.TOTAL.fullmatch(words_of(export.meters.get(k, "")))
            or (k not in export.meters and _names_meters(sheet, k))
            or (k == 0 and not title)  # the row numbers that pandas writes
        )
        if not _has_numbers(sheet, k):
            if title and not is_no_reading and not _sample(sheet, k):
                told.add(export.meters.get(k) or title, "there are no values, so it is left out")
        elif roles[k] == "ignore" or (roles[k] is None and is_no_reading):
            left_out.append(title)
        else:
            columns.append(k)
    # Beside other readings, a column of their totals or balances would count them twice.
    sums = [vocabulary.TOTAL, *[vocabulary.NET] * _are_paired(sheet, columns)]
    totals = [k for k in columns if roles[k] is None and _is_one_of(sheet.header[k], sums)]
    if len(totals) < len(columns):
        left_out += [sheet.header[k] for k in totals]
        columns = [k for k in columns if k not in totals]
    if left_out:
        told.add(sheet.name, f"the columns {listing(dict.fromkeys(left_out))} are left out")
    if not columns:
        raise InputError(
            f"{sheet.name} has no column of readings among {listing(sheet.header, 12)}. Name one, "
            "as in columns={'TITLE': 'import'}."
        )
    return columns


def _are_paired(sheet: Sheet, columns: list[int]) -> bool:
    """Whether imports and exports have a column each."""
    titled = [directions_in(sheet.header[k]) for k in columns]
    return all({direction} in titled for direction in vocabulary.DIRECTIONS)


def _is_one_of(title: str, patterns: list[re.Pattern[str]]) -> bool:
    words = [word for word in words_of(title).split() if word not in UNITS]
    return any(pattern.fullmatch(" ".join(words)) for pattern in patterns)


def _numbers(sheet: Sheet, columns: list[int]) -> Floats:
    """Rows × columns. An empty cell is a gap, and any other that is no number is a fault."""
    values, _ = read_columns(sheet, columns)
    faults = Faults()
    for k in np.flatnonzero(np.isnan(values).any(axis=0)).tolist():
        column = columns[k]
        unread = [sheet.rows[row] for row in np.flatnonzero(np.isnan(values[:, k])).tolist()]
        texts = replace(sheet, rows=unread).texts(column)
        for (number, _), text in zip(unread, texts, strict=True):
            if text.lower() not in MISSING:
                faults.add(
                    f"{sheet.name}, row {number}, column '{sheet.header[column]}': '{text}' is no "
                    "clear number. Write one such as 0.25, with one decimal mark throughout and "
                    "none between thousands; or leave the cell empty."
                )
                break
    faults.raise_any()
    return values


def _fill_no_flow(sheet: Sheet, others: list[int], values: Floats, told: Conclusions) -> None:
    """Set to zero the empty cells of rows whose status says that nothing flowed."""
    if values.shape[1] > 1:
        return
    for row in np.flatnonzero(np.isnan(values[:, 0])).tolist():
        cells = sheet.rows[row][1]
        for status in (cell_text(cells[k]) for k in others if k < len(cells)):
            if vocabulary.NO_FLOW.fullmatch(words_of(status)):
                values[row] = 0
                told.add(sheet.name, f"empty cells marked '{status}' count as zero")


def _groups(export: Export, labelling: dict[str, int]) -> Iterator[tuple[_Labels, Ints]]:
    sheet = export.sheet
    stated = _Labels(export.meter, export.register, export.unit)
    if not labelling:
        yield stated, np.arange(len(sheet.rows))
        return
    table = pd.DataFrame({label: sheet.texts(k) for label, k in labelling.items()}, dtype=object)
    if "meter" in table and (table.meter == "").any():
        row = int(np.argmax(table.meter == ""))
        raise InputError(f"{sheet.origin(row)}: the meter's name is missing. Fill it in.")
    groups = table.groupby(list(labelling), sort=False).indices
    for rows in sorted(groups.values(), key=lambda rows: rows[0]):
        labels = stated._replace(**table.iloc[rows[0]].to_dict())
        # A long ID is written as ="123", so that a spreadsheet keeps all of its digits.
        yield labels._replace(meter=labels.meter.strip("=\"'")), rows


def _unit(
    sheet: Sheet, title: str, labels: _Labels, options: FileOptions, told: Conclusions
) -> Unit:
    stated = units_in(title) or units_in(labels.unit) or units_in(labels.register)
    said = " or ".join(sorted(unit.name for unit in stated))
    if options.unit is not None:
        unit = UNITS[options.unit.lower()]
        source = options.overruling("unit", said) if stated and unit not in stated else "as you say"
    elif len(stated) == 1:
        [unit] = stated
        source = "as the file says"
    else:
        what = f"'{title}'" if title else "its values"
        raise InputError(
            f"{sheet.name} does not say which unit {what} has. Give unit='kWh', 'Wh', 'kW' or "
            "'W'; or, if it holds no readings, columns={'TITLE': 'ignore'}."
        )
    told.add(sheet.name, f"values are in {unit.name}, {source}")
    return unit


def _named(title: str, labels: _Labels, unit: Unit, rows: Ints, values: Floats) -> Series:
    """Without an ID, the meter is what the title names; that may be nothing."""
    register = vocabulary.REGISTER_CODES.get(labels.register.lower(), labels.register)
    tariff = " ".join([words_of(register), *vocabulary.TARIFF.findall(words_of(title))]).strip()
    meter = labels.meter or vocabulary.name_in(title)
    shown = f"{labels.register} {title}".strip() or "values"
    return Series(meter, bool(labels.meter), shown, None, tariff, unit, rows, values)


def _directed(
    series: Series, register: str, role: str | None, file: str, told: Conclusions
) -> Series:
    """A register's label comes before the column's title, which may be "Consumption" for both."""
    remedy = f"Say which it is, as in columns={{'{register or series.title}': 'export'}}."
    stated = directions_in(vocabulary.REGISTER_CODES.get(register.lower(), register))
    titled = directions_in(series.title)
    if not stated or titled == {"export"}:
        stated |= titled
    if role in vocabulary.DIRECTIONS:
        told.add(series.title, f"read as {role}, as you say")
        return replace(series, direction=role)
    if len(stated) > 1:
        raise InputError(f"{file}: '{series.title}' could be import or export. {remedy}")
    is_negative = np.nanmin(series.values) < 0
    is_positive = np.nanmax(series.values) > 0
    if not stated:
        told.add(series.title, "no direction is named, so positive values are consumption")
        return series
    [direction] = stated
    if direction == "export" and is_negative and not is_positive:
        told.add(series.title, "read as export, which the file writes as negative")
        return replace(series, direction=direction, values=-series.values)
    # An idle inverter draws a little, so a few negative values leave no doubt.
    if np.nansum(series.values) < 0 and (direction == "export" or not is_positive):
        raise InputError(
            f"{file}: '{series.title}' is called {direction}, but is mostly negative. Say what its "
            f"positive values are, as in columns={{'{register or series.title}': 'export'}}."
        )
    told.add(series.title, f"read as {direction}")
    return replace(series, direction=direction)
