"""Congested SimBench grids on 26 May 2016 beside a bare solve, and many homes without a grid."""

import statistics
import time

import bare_feeder
import numpy as np
import pandas as pd
from common import in_own_process, print_table, target
from simbench_grids import TARIFF

import p2pgrid as pg

LOW, TWO_LEVELS = "1-LV-rural1--2-sw", "1-MVLV-rural-1.108-2-sw"
MEDIUM, WHOLE = "1-MV-rural--2-sw", "1-MVLV-rural-all-2-sw"
DAY, NOON = 96, 48  # in quarter-hours
EXTRA_SOLAR_MW = 0.02
# Short jobs are timed so often, in turns, as a machine's speed drifts.
ROUNDS = 3


def simbench_case(code, first, periods, extra_solar_mw=0, settings=None):
    start = pd.Timestamp("2016-05-26") + pd.Timedelta(minutes=15 * first)
    window = {"time.start": start.isoformat(), "time.periods": periods}
    case = pg.load(f"simbench:{code}", TARIFF | window | (settings or {}))
    if not extra_solar_mw:
        return case
    # As in the bare solve, each home's new panels follow the grid's first solar plant.
    sun = next(limit for limit in case.assets.p_max_mw if "*PV" in str(limit)).partition("*")[2]
    homes = case.agents.agent
    roofs = {"asset": homes + " roof", "agent": homes, "p_min_mw": 0.0}
    roofs = pd.DataFrame(roofs | {"p_max_mw": f"{extra_solar_mw}*{sun}"})
    return pg.edit_case(case, assets=pd.concat([case.assets, roofs], ignore_index=True))


def synthetic_homes(count, periods, *, is_flexible):
    """Every second home has solar panels. If flexible, every fourth has a battery too."""
    random = np.random.default_rng(0)
    times = pd.date_range("2025-01-01", periods=periods, freq="15min")
    hour = np.array(times.hour + times.minute / 60)
    names = [f"home{k}" for k in range(count)]
    profiles = pd.DataFrame(random.uniform(0.1, 2, (periods, count)).round(3), times, names)
    profiles["sun"] = np.clip(np.sin((hour - 6) * np.pi / 12), 0, None).round(3)
    loads = [
        {"asset": f"{name} load", "agent": name, "p_min_kw": f"-{name}", "p_max_kw": f"-{name}"}
        for name in names
    ]
    least = 0 if is_flexible else "6*sun"
    panels = [
        {"asset": f"{name} roof", "agent": name, "p_min_kw": least, "p_max_kw": "6*sun"}
        for name in names[::2]
    ]
    battery = {"energy_kwh": 10, "power_kw": 5}
    battery |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    batteries = [{"asset": f"{name} battery", "agent": name} | battery for name in names[::4]]
    return pg.make_case(
        agents={"agent": names},
        assets=loads + panels,
        storage=batteries if is_flexible else None,
        profiles=profiles,
        settings=TARIFF,
    )


def seconds_to_clear(make, arguments, keywords, options):
    case = make(*arguments, **keywords)
    clear = pg.clear  # which imports the solvers
    started = time.perf_counter()
    clear(case, progress=False, **options)
    return time.perf_counter() - started


def ours(make, *arguments, options=None, **keywords):
    """The seconds of `pg.clear`, and the peak MB, in a process that has compiled nothing yet."""
    return in_own_process(seconds_to_clear, make, arguments, keywords, options or {})


def beside_bare(code, first, periods, extra_solar_mw=0, settings=None):
    """Our median seconds and peak MB, and the median seconds within the bare solve's solver."""
    grid = bare_feeder.read(code, first, periods, extra_solar_mw)
    rounds = [
        (
            *ours(simbench_case, code, first, periods, extra_solar_mw, settings),
            bare_feeder.solve(grid, waste_cost=1)["solver_seconds"],
        )
        for _ in range(ROUNDS)
    ]
    return [statistics.median(figures) for figures in zip(*rounds, strict=True)]


def run():
    rows, met = [], []

    def add(job, seconds, megabytes, claim, is_met, bare=None):
        rows.append([job, f"{seconds:.1f}", f"{megabytes:.0f}", f"{bare:.2f}" if bare else ""])
        met.append(target(f"{job}: {claim}", is_met))

    def add_ratio(job, most, *case):
        seconds, megabytes, bare = beside_bare(*case)
        claim = f"{seconds / bare:.1f} times the bare solve; at most {most}"
        add(job, seconds, megabytes, claim, seconds <= most * bare, bare)

    sunny = LOW, 0, DAY, EXTRA_SOLAR_MW
    add_ratio(f"`{LOW}` with 20 kW more solar at each home, a day", 10, *sunny)
    add_ratio("The same under `branch_flow`", 25, *sunny, {"grids.*.model": "branch_flow"})
    seconds, megabytes, bare = beside_bare(TWO_LEVELS, NOON, 4, 0, {"grids.*.split_below_kv": 1})
    job = f"`{TWO_LEVELS}` split below 1 kV, an hour from noon"
    add(job, seconds, megabytes, "at most 3 s", seconds <= 3, bare)
    add_ratio(f"`{MEDIUM}`, a day", 3, MEDIUM, 0, DAY)
    add_ratio(f"`{WHOLE}`, at noon", 20, WHOLE, NOON, 1)

    seconds, megabytes = ours(simbench_case, WHOLE, 0, DAY, settings={"time.horizon": 4})
    is_met = seconds <= 300 and megabytes <= 3000
    add("Its day, in horizons of an hour", seconds, megabytes, "5 minutes and 3 GB", is_met)

    few, _ = ours(synthetic_homes, 100, DAY, is_flexible=True)
    seconds, megabytes = ours(synthetic_homes, 1000, DAY, is_flexible=True)
    claim = f"{seconds / few:.1f} times 100 homes; at most 12, in 1 GB"
    is_met = seconds <= 12 * few and megabytes <= 1000
    add("A day of 1,000 homes, a quarter with batteries", seconds, megabytes, claim, is_met)

    year = 300, 365 * DAY
    seconds, megabytes = ours(synthetic_homes, *year, is_flexible=False, options={"parquet": True})
    is_met = seconds <= 120 and megabytes <= 2000
    add("A year of 300 plain meters, as Parquet", seconds, megabytes, "2 minutes and 2 GB", is_met)

    print_table(["Job", "Seconds", "Peak MB", "Bare solve"], rows)
    return met
