"""Long and linked runs, from a loaded case to verified tables and the members' bills."""

from common import in_own_process, print_table, target

import p2pgrid as pg
from p2pgrid.choices import GOALS
from p2pgrid.examples.flagship import flagship_day
from p2pgrid.examples.homes import home_collective, synthetic_homes


def year(goal, norm="l1"):
    case = home_collective(*synthetic_homes(365))
    settings = {"collective.goal": goal, "collective.norm": norm}
    return pg.clear(case, settings=settings, progress=False).seconds


def day():
    return pg.clear(flagship_day(), progress=False).seconds


def run():
    years = {f"A year of 15 homes, `{goal}`": in_own_process(year, goal) for goal in GOALS}
    norms = {norm: in_own_process(year, "autonomy", norm) for norm in ("linf", "l2")}
    seconds, megabytes = linked = in_own_process(day)
    found = years | {f"A year of 15 homes, `autonomy` by `{n}`": run for n, run in norms.items()}
    found["24 linked hours of the flagship, with storage"] = linked
    print_table(
        ["Case", "Seconds", "Peak memory, MB"],
        ([name, f"{took:.1f}", f"{peak:.0f}"] for name, (took, peak) in found.items()),
    )
    return [
        target("a year in under 26 s per goal", max(took for took, _ in years.values()) < 26),
        target("by the norm linf, in under 31 s", norms["linf"][0] < 31),
        target("by the norm l2, in under 46 s", norms["l2"][0] < 46),
        target("the linked day in under 30 s and 2 GB", seconds < 30 and megabytes < 2000),
    ]
