"""From a series as it is written to its mean power in each period."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np

from p2pgrid.arrays import Floats, Ints
from p2pgrid.errors import Faults, InputError
from p2pgrid.io.meters import vocabulary
from p2pgrid.io.meters.clock import Clock, Readings, usual_steps
from p2pgrid.io.meters.conclusions import Conclusions
from p2pgrid.io.meters.exports import Export
from p2pgrid.io.meters.options import FileOptions
from p2pgrid.io.meters.series import Series, find_series
from p2pgrid.io.meters.stamps import shown
from p2pgrid.io.tables.stamps import SECONDS_PER_HOUR

# Values that never fall are a register's if they begin this many rises above zero.
SURE_HEIGHT = 100
# With fewer rises than this, values that seldom fall are no sign of a register.
FEWEST_RISES = 4


@dataclass(frozen=True)
class Flow:
    """One register of one meter. Times are seconds since 1970, in UTC if there is a `zone`."""

    meter: str
    has_id: bool
    file: str
    title: str
    direction: str | None
    tariff: str
    starts: Ints
    ends: Ints
    kw: Floats
    # The periods between two readings of a register that lack the readings in between.
    is_bridged: np.ndarray
    zone: datetime.tzinfo | None


def read_flows(export: Export, options: FileOptions, told: Conclusions) -> list[Flow]:
    clock = Clock(export, options, told)
    found = find_series(export, clock.columns, options, told)
    file = export.sheet.name
    are_registers = _which_are_registers(found, clock, options, told)
    flows = []
    faults = Faults()
    for series, is_register in zip(found, are_registers, strict=True):
        with faults.collect():
            if is_register:
                readings = clock.instants(series.rows, series.values)
                flows.append(_from_register(series, readings, file))
            else:
                readings = clock.periods(series.rows, series.values)
                flows.append(_from_periods(series, readings, file))
    faults.raise_any()
    return flows


def _which_are_registers(
    found: list[Series], clock: Clock, options: FileOptions, told: Conclusions
) -> list[bool]:
    """Whether each series is a running total, which its title or its steady rise shows."""
    file = clock.sheet.name
    if options.cumulative is not None:
        if options.cumulative and not all(series.unit.is_energy for series in found):
            raise InputError(
                f"{file}: a running register counts energy, but the unit is one of power. Change "
                "unit or cumulative, or leave such columns out with columns={'TITLE': 'ignore'}."
            )
        return [options.cumulative] * len(found)
    verdicts = [series.unit.is_energy and _is_register(series, clock) for series in found]
    # Beside running registers, values that never fall are one too, however little they rise.
    has_registers = any(verdicts)
    for k, series in enumerate(found):
        if has_registers and series.unit.is_energy and not (_steps(series, clock) < 0).any():
            verdicts[k] = True
        elif verdicts[k] is None:
            raise InputError(
                f"{file}: by its title or its rise, '{series.title}' may be a running register. "
                "Give cumulative=True if it is one, and else cumulative=False."
            )
        if verdicts[k]:
            told.add(series.title, "a running register, whose rises are read (cumulative)")
    return [bool(verdict) for verdict in verdicts]


def _steps(series: Series, clock: Clock) -> Floats:
    return np.diff(clock.in_order(series.rows, series.values))


def _is_register(series: Series, clock: Clock) -> bool | None:
    """None if the values leave a doubt."""
    steps = _steps(series, clock)
    rises = steps[steps > 0]
    falls = np.count_nonzero(steps < 0)
    if vocabulary.RUNNING_TOTAL.search(vocabulary.words_of(series.title)):
        return None if falls else True
    if len(rises) <= 10 * falls:
        return False
    if np.nanmin(series.values) > SURE_HEIGHT * np.median(rises):
        return None if falls or len(rises) == 1 else True
    return None if len(rises) >= FEWEST_RISES and not clock.lists_periods else False


def _from_periods(series: Series, readings: Readings, file: str) -> Flow:
    kw = readings.values * series.unit.factor
    if series.unit.is_energy:
        kw = kw / ((readings.ends - readings.starts) / SECONDS_PER_HOUR)
    return _flow(series, file, readings._replace(values=kw), np.zeros(len(kw), bool))


def _from_register(series: Series, readings: Readings, file: str) -> Flow:
    is_new = np.r_[True, (np.diff(readings.starts) != 0) | (np.diff(readings.values) != 0)]
    times = readings.starts[is_new]
    rises = np.diff(readings.values[is_new])
    seconds = np.diff(times)
    what = f"{file}: the register '{series.title}'" + (f" of {series.meter}" * series.has_id)
    if not len(rises):
        raise InputError(f"{what} has one reading, and a period needs two.")
    if len(twice := np.flatnonzero(seconds == 0)):
        raise InputError(
            f"{what} has two readings at {shown(times[twice[0]], readings.zone)}. Keep one; or "
            "give timezone, if the clocks go back then."
        )
    if len(falls := np.flatnonzero(rises < 0)):
        raise InputError(
            f"{what} falls at {shown(times[falls[0] + 1], readings.zone)}. If the meter was "
            "exchanged, split the file there; if this is no register, give cumulative=False."
        )
    kw = rises * series.unit.factor / (seconds / SECONDS_PER_HOUR)
    # Loggers read a register a few seconds early or late, which is no gap.
    is_bridged = seconds > 1.5 * usual_steps(np.maximum(60, np.round(seconds / 60) * 60))
    return _flow(series, file, Readings(times[:-1], times[1:], kw, readings.zone), is_bridged)


def _flow(series: Series, file: str, power: Readings, is_bridged: np.ndarray) -> Flow:
    return Flow(
        meter=series.meter,
        has_id=series.has_id,
        file=file,
        title=series.title,
        direction=series.direction,
        tariff=series.tariff,
        starts=power.starts,
        ends=power.ends,
        kw=power.values,
        is_bridged=is_bridged,
        zone=power.zone,
    )
