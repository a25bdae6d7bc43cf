"""From times as they are written to periods in real time, through both clock changes."""

from __future__ import annotations

import datetime
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.dates import find_zone
from p2pgrid.errors import InputError
from p2pgrid.io.meters.conclusions import Conclusions
from p2pgrid.io.meters.exports import Export
from p2pgrid.io.meters.options import FileOptions
from p2pgrid.io.meters.stamps import as_index, as_seconds, shown, written_stamps
from p2pgrid.io.meters.time_columns import find_time_columns, titled_as
from p2pgrid.io.tables.stamps import SECONDS_PER_DAY, SECONDS_PER_HOUR, zone_in_title

# So many equal steps in a row are a meter's new step, and no longer gaps.
STEADY_STEPS = 12
# Stands for a time that the clocks skip. It is what pandas stores for NaT.
SKIPPED = np.iinfo(np.int64).min


class Readings(NamedTuple):
    """In order of time, and none missing. Times are seconds since 1970, in UTC given a `zone`."""

    starts: Ints
    ends: Ints
    values: Floats
    zone: datetime.tzinfo | None


class Clock:
    """The times of one table. Each series asks for its own rows, as it has its own step."""

    def __init__(self, export: Export, options: FileOptions, told: Conclusions) -> None:
        self.sheet = export.sheet
        self.columns = find_time_columns(export, options)
        self._layout = export.layout
        self._options = options
        self._told = told
        self._title = " ".join(self.sheet.header[k] for k in self.columns.stamp)
        order = options.date_order or export.layout.date_order
        self._stamps = written_stamps(self.sheet, self.columns, order)
        self._zone = self._find_zone(export.utc_offset)
        # The clock that times without offsets are to be put on.
        self._wall_zone = None if self._stamps.zone else self._zone

    def _find_zone(self, utc_offset: int | None) -> datetime.tzinfo | None:
        given = None if self._options.timezone is None else find_zone(self._options.timezone)
        if self._stamps.zone is not None:
            if given is None:
                self._tell(f"times have offsets, and are on the clock of {self._stamps.zone}")
            return given or self._stamps.zone
        if utc_offset is not None:
            self._tell(f"times are on UTC{utc_offset:+}, as in all {self._layout.name} files")
            return datetime.timezone(datetime.timedelta(hours=utc_offset))
        if named := zone_in_title(self._title):
            self._tell(f"times are on the clock of {named}, as their title says")
            return find_zone(named)
        return given

    @property
    def lists_periods(self) -> bool:
        """Whether the layout is one for periods, rather than for the moments of readings."""
        return bool(self._stamps.marks or self.columns.slots or self._layout.name)

    def _tell(self, conclusion: str) -> None:
        self._told.add(self.sheet.name, conclusion)

    @cached_property
    def _table_step(self) -> int:
        """The commonest step between the table's distinct times."""
        if self._stamps.counted_step:
            return self._stamps.counted_step
        if self._stamps.lengths is not None:
            return int(np.median(self._stamps.lengths))
        steps = np.diff(np.sort(self._stamps.times, axis=None, kind="stable"))
        steps = steps[steps > 0]
        if not len(steps):
            raise InputError(
                f"{self.sheet.name} has only one time, so the length of a period is unknown. Give "
                "more rows, or a column with the periods' ends."
            )
        return _commonest(steps)

    @cached_property
    def _are_ends(self) -> bool:
        given = self._options.stamps
        stated = self._stamps.marks or titled_as(self._title)
        if given is not None:
            is_contrary = stated not in (None, given)
            reason = (
                self._options.overruling("stamps", str(stated)) if is_contrary else "as you say"
            )
        elif stated is not None:
            reason = "as the file says"
        elif self._layout.stamps is not None:
            stated = self._layout.stamps
            reason = f"as in all {self._layout.name} files"
        else:
            stated, reason = self._marks_by_midnight()
        self._tell(f"times mark the {given or stated}s of periods, {reason} (stamps)")
        return (given or stated) == "end"

    def _marks_by_midnight(self) -> tuple[str, str]:
        """Exports begin with a day, so starts begin at midnight, and ends finish there."""
        bounds = np.array([self._stamps.times.min(), self._stamps.times.max()])
        for zone in (self._zone, self._stamps.zone) if self._stamps.zone else (None,):
            first, last = as_seconds(as_index(bounds, zone).tz_localize(None)) % SECONDS_PER_DAY
            if first == 0 and (last != 0 or self._table_step >= SECONDS_PER_DAY):
                return "start", "since the first is at midnight"
            if first == self._table_step and last == 0:
                return "end", "since they run from one step after midnight to midnight"
        raise InputError(
            f"{self.sheet.name} does not say whether '{self._title}' marks the start or the end of "
            "each period. Give stamps='start' or 'end'."
        )

    def _by_time(self, rows: Ints) -> tuple[Ints, Ints]:
        """The rows' times in order, and their positions. Of two equal ones, the older is first."""
        times = self._stamps.times[rows].ravel()
        positions = np.arange(len(times))
        steps = np.diff(times)
        if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
            positions = positions[::-1]
        positions = positions[np.argsort(times[positions], kind="stable")]
        return times[positions], positions

    def in_order(self, rows: Ints, values: Floats) -> Floats:
        """The values that are not missing, in order of time, and one for each time."""
        written, positions = self._by_time(rows)
        is_repeat = np.r_[False, np.diff(written) == 0]
        # The autumn's second hour would seem to go back and forth between the first one's values.
        ordered = values.ravel()[positions[~is_repeat]]
        return np.asarray(ordered[~np.isnan(ordered)])

    def instants(self, rows: Ints, values: Floats) -> Readings:
        """Readings of a running register, each of which holds at one moment."""
        written, positions = self._by_time(rows)
        values = values.ravel()[positions]
        if self._stamps.lengths is not None:
            # A register that is listed by periods is read at their ends, unless the user knows.
            if self._options.stamps != "start":
                written = written + self._stamps.lengths[rows][positions]
            self._tell(f"registers are read at each period's {self._options.stamps or 'end'}")
        elif self._options.stamps is not None:
            self._tell("a register is read at one moment, so stamps has no effect")
        times = self._real(written, written, values)
        return self._readings(times, times, values)

    def periods(self, rows: Ints, values: Floats) -> Readings:
        written, positions = self._by_time(rows)
        values = values.ravel()[positions]
        if self._table_step > SECONDS_PER_DAY + SECONDS_PER_HOUR:
            raise InputError(
                f"{self.sheet.name}: the readings are {self._table_step / SECONDS_PER_DAY:.3g} "
                "days apart. Export them by the quarter-hour, the hour or the day."
            )
        if self._stamps.counted_step:
            starts = self._counted_starts(rows, written, positions, values)
            return self._readings(starts, starts + self._stamps.counted_step, values)
        if self._table_step == SECONDS_PER_DAY and self._stamps.zone is None:
            days = written - SECONDS_PER_DAY * self._are_ends
            bounds = [self._real(t, written, values) for t in (days, days + SECONDS_PER_DAY)]
            return self._readings(bounds[0], bounds[1], values)
        if self._stamps.lengths is not None:
            lengths = self._stamps.lengths[rows][positions]
        else:
            lengths = self._lengths(written)
        if not self._are_ends:
            starts = self._real(written, written, values)
        elif self._are_real_ends(written):
            starts = self._real(written, written, values) - lengths
        else:
            starts = self._real(written - lengths, written, values)
        return self._readings(starts, starts + lengths, values)

    def _lengths(self, written: Ints) -> Ints:
        distinct, positions = np.unique(written, return_inverse=True)
        if len(distinct) == 1:
            return np.full(len(written), self._table_step)
        usual = usual_steps(np.diff(distinct))
        if usual.min() != usual.max():
            self._tell(
                f"the step changes between {usual.min() / 60:g} and {usual.max() / 60:g} min"
            )
        lengths = np.r_[usual[0], usual] if self._are_ends else np.r_[usual, usual[-1]]
        return np.asarray(lengths[positions])

    def _are_real_ends(self, written: Ints) -> bool:
        """Whether a period that ends as the clocks change bears the new time, or else the old."""
        real = _on_clock(written, self._wall_zone)
        return not (real == SKIPPED).any() and bool(np.diff(np.sort(real)).all())

    def _counted_starts(self, rows: Ints, written: Ints, positions: Ints, values: Floats) -> Ints:
        """Where the clocks change, a day is counted to 23 or 25 hours, or keeps the wall's 24."""
        step = self._stamps.counted_step
        assert self._stamps.days is not None
        days = np.repeat(self._stamps.days[rows], len(written) // len(rows))[positions]
        wall = written - step * self._are_ends
        distinct, which = np.unique(days, return_inverse=True)
        is_given = ~np.isnan(values)
        last = np.zeros(len(distinct), int)
        np.maximum.at(last, which[is_given], (wall - days + step)[is_given])
        midnights = _on_clock(distinct, self._wall_zone)
        starts = midnights[which] + wall - days
        by_wall = (last == SECONDS_PER_DAY)[which] & is_given
        starts[by_wall] = self._real(wall[by_wall], written[by_wall], values[by_wall])
        # A table with room for 25 hours may pad the shorter days with zeros.
        is_beyond = starts >= _on_clock(distinct + SECONDS_PER_DAY, self._wall_zone)[which]
        if self.columns.slots:
            starts[is_beyond & (values == 0)] = SKIPPED
        for day in days[is_beyond & is_given & (starts != SKIPPED)][:1]:
            raise InputError(
                f"{self.sheet.name}: {shown(day, None)[:10]} has more periods than that day holds. "
                "If the clocks go back then, give timezone, such as 'Europe/Madrid'."
            )
        return np.asarray(starts)

    def _real(self, wall: Ints, written: Ints, values: Floats) -> Ints:
        """Exports may keep empty rows for the hour that the clocks skip, but no energy."""
        real = _on_clock(wall, self._wall_zone)
        for time in written[(real == SKIPPED) & (np.nan_to_num(values) != 0)][:1]:
            raise InputError(
                f"{self.sheet.name} has a reading at {shown(time, None)}, which the clocks of "
                f"{self._zone} skip. If its clock has no daylight saving, give a timezone such as "
                "'UTC', or 'Etc/GMT-1' for UTC+1; or check stamps."
            )
        return real

    def _readings(self, starts: Ints, ends: Ints, values: Floats) -> Readings:
        kept = np.flatnonzero(~np.isnan(values) & (starts != SKIPPED))
        kept = kept[np.argsort(starts[kept], kind="stable")]
        if not len(kept):
            raise InputError(f"{self.sheet.name} has only times that the clocks skip.")
        return Readings(starts[kept], ends[kept], values[kept], self._zone)


def _on_clock(wall: Ints, zone: datetime.tzinfo | None) -> Ints:
    """Real times, or SKIPPED. Of a time that is there twice, the first is the summer's."""
    if zone is None or not len(wall):
        return wall
    return _localized(wall.astype(np.int64).tobytes(), zone)


@lru_cache(maxsize=4)
def _localized(packed: bytes, zone: datetime.tzinfo) -> Ints:
    """Most series have the same times, and placing them on a clock is slow."""
    stamps = as_index(np.frombuffer(packed, np.int64), None)
    return as_seconds(stamps.tz_localize(zone, ambiguous=~stamps.duplicated(), nonexistent="NaT"))


def _commonest(steps: np.ndarray) -> int:
    sizes, counts = np.unique(steps, return_counts=True)
    return int(sizes[counts.argmax()])


def usual_steps(steps: np.ndarray) -> Ints:
    """For each step between two readings, what the meter's step is there. Longer ones are gaps."""
    commonest = _commonest(steps)
    firsts = np.flatnonzero(np.r_[True, np.diff(steps) != 0])
    counts = np.diff(np.r_[firsts, len(steps)])
    is_steady = np.repeat(counts >= STEADY_STEPS, counts) & (steps <= SECONDS_PER_HOUR)
    is_steady |= steps == commonest
    latest = np.maximum.accumulate(np.where(is_steady, np.arange(len(steps)), is_steady.argmax()))
    return np.asarray(steps[latest], np.int64)
