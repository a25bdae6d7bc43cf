"""Australia's NEM12, whose records are rewritten as tables with a row for each day.

A record 200 opens a channel, each 300 holds a day, and a 400 gives the quality of some intervals.
"""

from __future__ import annotations

from dataclasses import replace

from p2pgrid.errors import InputError
from p2pgrid.io.meters.exports import Export
from p2pgrid.io.meters.vocabulary import NEM12_DIRECTIONS, Layout
from p2pgrid.io.tables.sheets import Sheet, cell_text

NEM12 = Layout("NEM12", ())
MINUTES_PER_DAY = 1440
# The quality of an interval that has no reading, and holds a zero in its place.
NULL = "N"


def is_nem12(whole: Sheet) -> bool:
    records = [cell_text(cells[0]) for _, cells in whole.rows[:3]]
    return records == ["100", "200", "300"] or records[:2] == ["200", "300"]


def nem12_exports(whole: Sheet, notes: list[str]) -> list[Export]:
    """One table for each channel of active energy."""
    channels: dict[tuple[str, ...], Export] = {}
    for k, (number, cells) in enumerate(whole.rows):
        texts = [cell_text(cell) for cell in cells]
        try:
            if texts[0] == "200":
                key = texts[1], texts[4], texts[7], texts[8]
                sheet = channels.setdefault(key, _channel(whole, *key)).sheet
            elif texts[0] == "300":
                count = len(sheet.header) - 1
                quality = texts[2 + count]
                if not quality[:1].isalpha():
                    raise ValueError
                values = [""] * count if quality == NULL else cells[2 : 2 + count]
                sheet.rows.append((number, [texts[1], *values]))
            elif texts[0] == "400" and texts[3] == NULL:
                for interval in range(int(texts[1]), int(texts[2]) + 1):
                    sheet.rows[-1][1][interval] = ""
            elif texts[0] not in ("100", "400", "500", "900"):
                raise ValueError
        except (IndexError, ValueError, ZeroDivisionError):
            raise InputError(
                f"{whole.origin(k)} is no whole record of NEM12. Download the file again."
            ) from None
    active = []
    for (meter, suffix, _, _), export in channels.items():
        if suffix[:1] in NEM12_DIRECTIONS and export.sheet.rows:
            active.append(export)
        else:
            notes.append(f"{whole.name}: the channel {suffix} of {meter} is left out.")
    return active


def _channel(whole: Sheet, meter: str, suffix: str, unit: str, minutes: str) -> Export:
    count = MINUTES_PER_DAY // int(minutes)
    sheet = replace(whole, header=["date", *map(str, range(1, count + 1))], rows=[])
    # The digit tells the registers of one direction apart, such as a controlled load's.
    register = f"{NEM12_DIRECTIONS.get(suffix[:1])} tariff {suffix}"
    return Export(sheet, NEM12, meter=meter, unit=unit, register=register, utc_offset=10)
