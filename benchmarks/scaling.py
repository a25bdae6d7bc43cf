"""The flagship case again and again, with more feeders, and on more workers."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import in_own_process, print_table, target, timed

import p2pgrid as pg
from p2pgrid.examples.flagship import write_flagship


def again():
    case, seconds = pg.load("rts96-ieee33"), []
    for share in range(100, 90, -1):
        assets = case.assets
        assets.loc[assets.p_min_mw < 0, "p_min_mw"] *= 2 - share / 100
        seconds.append(pg.clear(pg.edit_case(case, assets=assets)).seconds)
    return seconds[0], statistics.median(seconds[1:])


def with_feeders(count):
    with tempfile.TemporaryDirectory() as folder:
        write_flagship(Path(folder), count)
        started = time.perf_counter()
        pg.clear(pg.load(folder))
        return time.perf_counter() - started


def in_turns(measure, counts):
    """Each count's median of three runs. They take turns, as a machine's speed drifts."""
    rounds = [[measure(count) for count in counts] for _ in range(3)]
    return dict(zip(counts, np.median(rounds, axis=0), strict=True))


def command(*arguments):
    line = [sys.executable, "-m", "p2pgrid", *map(str, arguments)]
    return timed(lambda: subprocess.run(line, check=True, capture_output=True), 1)[0]


def run():
    (first, repeated), _ = in_own_process(again)
    helping = statistics.median(command("--help") for _ in range(5))
    sizes = in_turns(lambda count: in_own_process(with_feeders, count), (10, 100, 1000))
    ratings = ",".join(f"{60 + step / 10:g}" for step in range(300))
    vary = ["sweep", "rts96-ieee33", "--vary", f"grids.tso.rating_percent={ratings}"]
    one, two = in_turns(lambda count: command(*vary, "--workers", count), (1, 2)).values()
    print_table(
        ["Job", "Seconds", "Peak MB"],
        [
            ["`p2pgrid --help`", f"{helping:.2f}", ""],
            ["The flagship, after loading", f"{first:.2f}", ""],
            ["Again with new bounds", f"{repeated:.2f}", ""],
            *(
                [f"{n:,} feeders, with loading", f"{s:.1f}", f"{mb:.0f}"]
                for n, (s, mb) in sizes.items()
            ),
            ["A sweep of 300 runs, one worker", f"{one:.0f}", ""],
            ["The same on two", f"{two:.0f}", ""],
        ],
    )
    growth = max(sizes[10 * n][k] / sizes[n][k] for n in (10, 100) for k in (0, 1))
    return [
        target("--help in under 0.3 s", helping < 0.3),
        target(
            "the flagship in under 1 s, and again in under 0.15 s", first < 1 and repeated < 0.15
        ),
        target(f"ten times the feeders cost at most ten times as much: {growth:.1f}", growth <= 10),
        target(
            "1,000 feeders in under 35 s and 4 GB", sizes[1000][0] < 35 and sizes[1000][1] < 4000
        ),
        target(f"two workers are at least 1.3 times as fast: {one / two:.2f}", one / two >= 1.3),
    ]
