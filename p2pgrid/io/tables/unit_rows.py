"""The row of units that people put under a table's header."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

from p2pgrid.errors import Faults
from p2pgrid.io.tables.sheets import Sheet, cell_text, header_key

# A unit of power or energy, as a word of a key.
_MEASURE = re.compile(r"(?<![a-z])[kmg]?(?:w2?h?|var)(?![a-z])")
_UNIT = re.compile(rf"(?:[a-z]{{1,4}}_)?(?:per_)?{_MEASURE.pattern}(?:_per)?(?:_h)?")
_PERCENT = re.compile(r"%|percent", re.IGNORECASE)
# What stands under a column without a unit of power or energy, as `header_key` spells it.
_OTHERS = ("", "unit", "units", "name", "text", "pu", "p_u", "1_h", "per_h", "h", "eur", "percent")
_CENTS = ("c", "ct", "cent", "p", "rp")


def without_units(sheet: Sheet, known: Collection[str], faults: Faults, notes: list[str]) -> Sheet:
    """A unit completes a title that lacks one, and must agree with any other. `known` are keys."""
    if len(sheet.rows) < 2:
        return sheet
    top = replace(sheet, rows=sheet.rows[:1])
    units = {k: cell_text(top.cells(k)[0]) for k, key in enumerate(sheet.keys) if key}
    keys = {k: header_key(unit.replace("²", "2")) for k, unit in units.items()}
    measured = [k for k, key in keys.items() if _UNIT.fullmatch(key)]
    others = [key for k, key in keys.items() if k not in measured]
    if not measured or not all(key in _OTHERS for key in others):
        return sheet
    header = list(sheet.header)
    for k, unit in units.items():
        key = sheet.keys[k]
        measure = _MEASURE.findall(keys[k])
        completed = "_".join([key, *measure])
        if key not in known and completed in known:
            header[k] = completed
        is_other_measure = bool(measure) and measure != _MEASURE.findall(header_key(header[k]))
        is_scaled = bool(_PERCENT.search(unit)) or keys[k].partition("_")[0] in _CENTS
        if is_other_measure or is_scaled:
            faults.add(
                f"{top.origin(0)}, column {sheet.header[k]}: '{unit}' is not this column's unit. "
                "Give its numbers in the unit of its title, with shares as 0.9 for 90 %."
            )
    notes.append(f"{top.origin(0)} is left out as a row of units.")
    return replace(sheet, header=header, rows=sheet.rows[1:])
