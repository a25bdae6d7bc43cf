"""Each meter's net consumption, over periods that all the meters share."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.io.meters import vocabulary
from p2pgrid.io.meters.conclusions import Conclusions
from p2pgrid.io.meters.flows import Flow
from p2pgrid.io.meters.stamps import as_index, as_seconds, shown
from p2pgrid.io.tables.resample import all_cuts, period_means, values_at
from p2pgrid.io.tables.stamps import SECONDS_PER_DAY, SECONDS_PER_HOUR, SUNDAY

MOST_VALUES = 200_000_000
CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)


class Periods(NamedTuple):
    """`edges` are the starts and the last end, in the seconds that flows count."""

    edges: Ints
    zone: datetime.tzinfo | None


def common_periods(
    flows: Sequence[Flow],
    zone: datetime.tzinfo | None,
    seconds: int | None,
    span: tuple[int | None, int | None],
    told: Conclusions,
) -> Periods:
    """Periods of `seconds`, or else of the longest step, so that no detail is made up."""
    steps = [_step(flow) for flow in flows]
    step = seconds or max(steps)
    first = min(int(flow.starts[0]) for flow in flows) if span[0] is None else span[0]
    last = max(int(flow.ends[-1]) for flow in flows) if span[1] is None else span[1]
    if (last - first) // step * len(flows) > MOST_VALUES:
        raise InputError(
            f"the meters run from {shown(first, zone)} to {shown(last, zone)}, which is too many "
            "periods. Check the dates, or give start and end, or more hours."
        )
    longest = flows[int(np.argmax(steps))]
    keeps_phase = seconds is None and len(set((longest.starts % step).tolist())) == 1
    if step % SECONDS_PER_DAY == 0:
        # Days follow the calendar, and have 23 or 25 hours where the clocks change.
        days = as_index(np.array([first, last]), zone).tz_localize(None).normalize()
        midnights = pd.date_range(days[0], days[1], freq=f"{step // SECONDS_PER_DAY}D")
        is_summer = np.ones(len(midnights), bool)
        edges = as_seconds(midnights.tz_localize(zone, is_summer, "shift_forward"))
        edges = edges[edges >= first]
    else:
        origin = int(longest.starts[0]) if keeps_phase else _standard_midnight(first, zone)
        edges = np.arange(first + (origin - first) % step, last + 1, step)
    if len(edges) < 2:
        raise InputError(
            f"from {shown(first, zone)} to {shown(last, zone)} there is no whole period of "
            f"{step / SECONDS_PER_HOUR:g} h. Choose fewer hours, or another start and end."
        )
    if (edges[0], edges[-1]) != (first, last):
        told.notes.append(
            f"Readings before {shown(edges[0], zone)} and after {shown(edges[-1], zone)} fill no "
            "whole period, and are left out."
        )
    for flow, own in zip(flows, steps, strict=True):
        if own != step:
            how = "averaged over" if own < step else "spread evenly over"
            told.add(flow.meter, f"steps of {own / 60:g} min are {how} {step / 60:g} min (hours)")
    return Periods(edges, zone)


def _step(flow: Flow) -> int:
    """A flow's longest regular period, in whole minutes."""
    lengths = (flow.ends - flow.starts)[~flow.is_bridged]
    if (lengths % 60).any():
        return max(60, round(float(np.median(lengths)) / 60) * 60)
    longest = int(lengths.max())
    return SECONDS_PER_DAY if abs(longest - SECONDS_PER_DAY) <= SECONDS_PER_HOUR else longest


def _standard_midnight(time: int, zone: datetime.tzinfo | None) -> int:
    """Periods count from a midnight of standard time, so that any two series line up."""
    stamp = as_index(np.array([time]), zone)[0]
    ahead = (stamp.utcoffset() or pd.Timedelta(0)) - (stamp.dst() or pd.Timedelta(0))
    return -int(ahead.total_seconds())


def net_consumption(
    flows: Sequence[Flow], periods: Periods, fill: str | None
) -> tuple[Floats, float]:
    """One meter's kW in each period, and the share of the time in which something was filled."""
    registers = _registers(flows)
    edges = periods.edges
    # Time is cut at every edge of a period or a reading, so that power is constant in each piece.
    cuts = all_cuts(edges, *(times for flow in registers for times in (flow.starts, flow.ends)))
    middles = (cuts[:-1] + cuts[1:]) / 2
    net = np.zeros(len(middles))
    is_filled = np.zeros(len(middles), bool)
    for sign in (1, -1):
        alike = [flow for flow in registers if (flow.direction == "export") == (sign < 0)]
        if not alike:
            continue
        kw, is_missing, is_bridged = _one_direction(alike, middles)
        if (is_gap := is_missing | is_bridged).any():
            _check_gap(alike, cuts, is_gap, periods.zone, fill)
        if fill == "linear" and not is_missing.all():
            kw[is_missing] = np.interp(middles[is_missing], middles[~is_missing], kw[~is_missing])
        net += sign * kw
        is_filled |= is_gap
    lengths = np.diff(cuts)
    return period_means(cuts, net, edges), float(lengths[is_filled].sum() / lengths.sum())


def _one_direction(flows: list[Flow], times: Floats) -> tuple[Floats, np.ndarray, np.ndarray]:
    """The registers' summed kW at `times`, where it is missing, and where it is bridged."""
    kw = np.array([values_at(f.starts, f.ends, f.kw, times) for f in flows])
    bridged = [values_at(f.starts, f.ends, f.is_bridged, times) == 1 for f in flows]
    is_known = ~np.isnan(kw)
    # A day's and a night's register may take turns. Those that mostly run together must both.
    counts = is_known.sum(axis=0)
    run_together = np.count_nonzero(counts > 1) > np.count_nonzero(counts == 1)
    is_steady = is_known.mean(axis=1) > 0.9
    is_missing = counts == 0
    if run_together:
        is_missing |= ~is_known[is_steady].all(axis=0)
    return np.nansum(kw, axis=0), is_missing, np.any(bridged, axis=0)


def _check_gap(
    flows: list[Flow],
    cuts: Ints,
    is_gap: np.ndarray,
    zone: datetime.tzinfo | None,
    fill: str | None,
) -> None:
    changes = np.flatnonzero(np.diff(np.r_[False, is_gap, False]))
    starts = cuts[changes[::2]]
    ends = cuts[changes[1::2]]
    what = f"meter '{flows[0].meter}' has no readings of {listing({f.title: 0 for f in flows}, 2)}"
    if zone is None:
        stamps = as_index(starts, None)
        is_night = (stamps.dayofweek == SUNDAY) & (stamps.hour <= 3)
        is_season = stamps.month.isin(CLOCK_CHANGE_MONTHS)
        # Filling the hour that the clocks skip would add energy that never flowed.
        for start in starts[is_night & is_season & (ends - starts == SECONDS_PER_HOUR)]:
            raise InputError(
                f"{what} in the hour from {shown(start, None)}. If the clocks change then, give "
                "timezone, such as 'Europe/Brussels'; if they never do, give timezone='UTC'."
            )
    if fill is None:
        more = f", and has {len(starts) - 1:,} more gaps" if len(starts) > 1 else ""
        is_at_edge = is_gap[0] or is_gap[-1]
        raise InputError(
            f"{what} from {shown(starts[0], zone)} to {shown(ends[0], zone)}{more}. Add them, or "
            f"give fill='zero' or 'linear'{', or keep to start and end' * bool(is_at_edge)}."
        )


def _registers(flows: Sequence[Flow]) -> list[Flow]:
    """One flow for each of a meter's registers, after checking that these add up."""
    parts: dict[tuple[str | None, str], list[Flow]] = {}
    for flow in flows:
        parts.setdefault((flow.direction, flow.tariff), []).append(flow)
    registers = [_in_one_piece(pieces) for pieces in parts.values()]
    faults = Faults()
    for k, one in enumerate(registers):
        for other in registers[:k]:
            if not _add_up(one, other) and _overlap(one, other):
                faults.add(_rivals(other, one))
    faults.raise_any()
    return registers


def _add_up(one: Flow, other: Flow) -> bool:
    """An import and an export do, and so do the registers of a tariff."""
    are_tariffs = all(vocabulary.TARIFF.search(flow.tariff) for flow in (one, other))
    if one.direction == other.direction:
        return are_tariffs
    return None not in (one.direction, other.direction)


def _overlap(one: Flow, other: Flow) -> bool:
    middles = (other.starts + other.ends) / 2
    return not np.isnan(values_at(one.starts, one.ends, one.kw, middles)).all()


def _rivals(one: Flow, other: Flow) -> str:
    return (
        f"{other.file}: it is not clear how '{one.title}' and '{other.title}' add up to one meter. "
        "Call each 'import', 'export' or 'ignore', as in columns={'TITLE': 'ignore'}."
    )


def _in_one_piece(pieces: list[Flow]) -> Flow:
    """Files and rows may overlap where they agree."""
    for k, one in enumerate(pieces):
        for other in pieces[:k]:
            if one.file == other.file and one.title != other.title and _overlap(one, other):
                raise InputError(_rivals(other, one))
    starts = np.concatenate([flow.starts for flow in pieces])
    order = np.argsort(starts, kind="stable")
    starts = starts[order]
    ends = np.concatenate([flow.ends for flow in pieces])[order]
    kw = np.concatenate([flow.kw for flow in pieces])[order]
    is_bridged = np.concatenate([flow.is_bridged for flow in pieces])[order]
    sources = np.repeat(np.arange(len(pieces)), [len(flow.kw) for flow in pieces])[order]
    # Within one file, an equal row may be another meter's or the autumn's repeated hour.
    is_copy = (np.diff(starts) == 0) & (np.diff(ends) == 0) & (np.diff(sources) != 0)
    is_copy &= np.isclose(kw[1:], kw[:-1], rtol=1e-9, atol=0)
    if len(clashes := np.flatnonzero((starts[1:] < ends[:-1]) & ~is_copy)):
        k = int(clashes[0])
        one = pieces[sources[k]]
        other = pieces[sources[k + 1]]
        remedy = "Keep one of them; or, if these are two meters, tell them apart with names."
        if one is other:
            remedy = "If the clocks go back then, give timezone. " * (one.zone is None)
            remedy += (
                "If a column tells the rows apart, name it, as in columns={'TITLE': 'meter'} or "
                "'register'. Else keep one."
            )
        raise InputError(
            f"{' and '.join(dict.fromkeys([one.file, other.file]))}: meter '{one.meter}' has two "
            f"readings for {shown(starts[k + 1], one.zone)}. {remedy}"
        )
    kept = np.r_[True, ~is_copy]
    return replace(
        pieces[0], starts=starts[kept], ends=ends[kept], kw=kw[kept], is_bridged=is_bridged[kept]
    )
