"""Vehicles, written stay by stay. Each becomes a store that is drained while it is away."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.clock import INSTANT, Clock
from p2pgrid.case.dates import time_of_day
from p2pgrid.case.schema import Column, Schema, name_column
from p2pgrid.case.traits import WrittenOut
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.market.assets.stores import END, STORAGE

VEHICLES = Schema(
    "vehicles",
    (
        name_column("vehicle"),
        name_column("agent"),
        name_column("arrival"),
        name_column("departure"),
        Column("energy_needed_mwh", required=True),
        Column("power_mw", required=True),
        Column("max_discharge_mw", default=0.0),
        Column("energy_mwh"),
        Column("min_mwh"),
        Column("charge_efficiency", default=1.0),
        Column("discharge_efficiency", default=1.0),
        Column("wear_per_mwh", default=0.0),
    ),
)
# These describe the vehicle, and so are the same in all of its stays.
OF_VEHICLE = ("agent", "energy_mwh", "charge_efficiency", "discharge_efficiency", "wear_per_mwh")
# A stay may miss this share of the energy that it needs.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Stay:
    row: Any
    arrival: float  # in hours from the start of the first period
    departure: float

    def overlaps_periods(self, clock: Clock) -> bool:
        return self.departure > INSTANT and self.arrival < clock.edges[-1] - INSTANT

    def exceeds_periods(self, clock: Clock) -> bool:
        return self.arrival < -INSTANT or self.departure > clock.edges[-1] + INSTANT

    def __str__(self) -> str:
        row = self.row
        return f"{row.Index}: the stay of '{row.vehicle}' from {row.arrival} to {row.departure}"


def with_vehicles(stores: pd.DataFrame, table: pd.DataFrame, clock: Clock) -> WrittenOut:
    """The table of stores with a row for each vehicle, and the profiles that those rows name."""
    faults = Faults()
    series: dict[str, Floats] = {}
    _check_numbers(table, faults)
    notes: list[str] = []
    stays = _stays(table, clock, faults, notes)
    rows: list[dict[str, Any]] = []
    origins = []
    is_cut = False
    absent = []
    for name, listed in table.groupby("vehicle", sort=False):
        if not np.isfinite(listed[["energy_needed_mwh", "power_mw"]].to_numpy(float)).all():
            continue  # Reading has named that cell, and a store made from it would only add faults.
        for column in OF_VEHICLE:
            if listed[column].nunique() > 1:
                faults.add(f"{listed.index[0]}: '{name}' has more than one {column}. Give it one.")
        inside = [stay for stay in stays.get(name, []) if stay.overlaps_periods(clock)]
        if not inside:
            absent.append(name)
        is_cut |= any(stay.exceeds_periods(clock) for stay in inside)
        # What describes the vehicle may stand in any one of its rows.
        row = {"asset": name, **listed[list(OF_VEHICLE)].bfill().iloc[0]}
        if np.isnan(row["energy_mwh"]):
            row["energy_mwh"] = listed.energy_needed_mwh.max()
        with faults.collect():
            row["initial_mwh"], columns = _as_store(
                inside, row["energy_mwh"], row["charge_efficiency"], clock
            )
            for column, values in columns.items():
                profile = f"<{column} of vehicle {len(rows)}>"
                row[column] = profile
                series[profile] = values
            rows.append(row)
            origins.append(listed.index[0])
    faults.raise_any()

    if absent:
        notes.append(f"No stay of {listing(absent)} lies within the periods.")
    if is_cut:
        notes.append(
            "A stay that the first or last period cuts short needs that share of its energy."
        )
    cars = STORAGE.frame(rows, origins).assign(**{END: [row[END] for row in rows]})
    profiles = clock.profiles.table
    profiles = pd.concat([profiles, pd.DataFrame(series, profiles.index)], axis=1)
    return WrittenOut(
        pd.concat([stores, cars]) if len(stores) else cars,
        replace(clock.profiles, table=profiles),
        tuple(notes),
    )


def _check_numbers(table: pd.DataFrame, faults: Faults) -> None:
    for column in VEHICLES.columns:
        if column.is_text:
            continue
        for origin in table.index[table[column.name] < 0]:
            faults.add(f"{origin}, column {column.name}: it cannot be negative. Correct its sign.")
    for origin in table.index[table.charge_efficiency > 1]:
        faults.add(f"{origin}, column charge_efficiency: it is above 1. Write 0.9 for 90 %.")


def _stays(
    table: pd.DataFrame, clock: Clock, faults: Faults, notes: list[str]
) -> dict[Any, list[Stay]]:
    """By vehicle, its stays in order. A row with two times of day stands for one on every day."""
    stays: dict[Any, list[Stay]] = {}
    dated = []
    for row in table.itertuples():
        arrival = time_of_day(row.arrival)
        departure = time_of_day(row.departure)
        if arrival is None or departure is None:
            dated.append(row)
            continue
        departures = clock.each_day_at(departure)
        if departure <= arrival:  # it stays overnight, and leaves on the next day
            departures = departures[1:]
        daily = zip(clock.each_day_at(arrival), departures, strict=False)
        stays.setdefault(row.vehicle, []).extend(Stay(row, *times) for times in daily)

    with faults.collect():
        texts = [text for row in dated for text in (row.arrival, row.departure)]
        if dated and clock.date_order is None and (order := clock.order_within_periods(texts)):
            clock = replace(clock, date_order=order)
            notes.append(
                f"The stays' dates are read as {order}, which puts them within the periods "
                "(time.date_order)."
            )
        times = clock.hours_at(texts, lambda k: dated[k // 2].Index) if dated else np.zeros(0)
        for row, (arrival, departure) in zip(dated, times.reshape(-1, 2), strict=True):
            stay = Stay(row, arrival, departure)
            stays.setdefault(row.vehicle, []).append(stay)
            if departure <= arrival:
                faults.add(f"{stay} does not end after it begins. Correct its times.")

    for of_vehicle in stays.values():
        of_vehicle.sort(key=lambda stay: stay.arrival)
        for earlier, later in pairwise(of_vehicle):
            if later.arrival < earlier.departure:
                faults.add(f"{later} overlaps that in {earlier.row.Index}. Correct its times.")
                break
    faults.raise_any()
    return stays


def _as_store(
    stays: list[Stay], size: float, efficiency: float, clock: Clock
) -> tuple[float, dict[str, Floats]]:
    """A vehicle's first energy, and its series. It leaves full, and arrives short by its need."""
    edges = clock.edges
    hours = clock.profiles.hours
    names = "power_mw", "max_discharge_mw", "min_mwh", "drain_mw", END
    columns = {name: np.zeros(len(hours)) for name in names}
    initial = size
    last_stop = 0  # the first period after the stay before
    for stay in stays:
        row = stay.row
        # A period that two stays share belongs to the first.
        first = max(int(np.searchsorted(edges, stay.arrival + INSTANT)) - 1, last_stop)
        stop = min(int(np.searchsorted(edges, stay.departure - INSTANT)), len(hours))
        hours_present = np.diff(np.clip(edges[first : stop + 1], stay.arrival, stay.departure))
        # A stay that reaches beyond the periods needs only the share that lies within them.
        within = min(stay.departure, edges[-1]) - max(stay.arrival, 0)
        share = within / (stay.departure - stay.arrival)
        need = row.energy_needed_mwh * share
        most_gained = row.power_mw * efficiency * hours_present.sum()
        _check_stay(stay, size, missing=(need - most_gained) / share)
        if stop <= first:
            continue
        periods = slice(first, stop)
        arrives_with = size - need
        for name in ("power_mw", "max_discharge_mw"):
            columns[name][periods] = getattr(row, name) * hours_present / hours[periods]
        # It may always stay as low as it arrived, so that it never has to charge at once.
        columns["min_mwh"][periods] = np.fmin(row.min_mwh, arrives_with)
        columns["min_mwh"][stop - 1] = size
        columns[END][periods] = arrives_with
        if last_stop:
            # It uses up its need while it is away, which takes at least one period.
            away = slice(last_stop, max(first, last_stop + 1))
            columns["drain_mw"][away] = need / hours[away].sum()
        else:
            initial = arrives_with
        last_stop = stop
    return initial, columns


def _check_stay(stay: Stay, size: float, missing: float) -> None:
    row = stay.row
    if row.energy_needed_mwh > size:
        raise InputError(
            f"{stay} needs {1000 * (row.energy_needed_mwh - size):.4g} kWh more than its battery "
            "holds. Raise energy_mwh, or lower the energy needed."
        )
    if row.min_mwh > size:
        raise InputError(
            f"{stay} has a min_mwh above the {1000 * size:.4g} kWh that its battery holds. Raise "
            "energy_mwh, or lower min_mwh."
        )
    if missing > ROUNDING * row.energy_needed_mwh:
        raise InputError(
            f"{stay} misses {1000 * missing:.4g} kWh of the {1000 * row.energy_needed_mwh:.4g} "
            f"that it needs, at {1000 * row.power_mw:.4g} kW. Lengthen the stay, raise its power, "
            "or lower the energy needed."
        )
