"""Reading a year of quarter-hours for 300 synthetic meters."""

import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import in_own_process, print_table, target

import p2pgrid as pg

METERS = 300
ZONE = "Europe/Vienna"
STARTS = pd.date_range("2025-01-01", "2026-01-01", freq="15min", tz=ZONE, inclusive="left")
# Every reading in Wh that a meter can have, as the kWh that the files hold.
TEXTS = np.array([f"{wh / 1000:.3f}".replace(".", ",") for wh in range(2000)], object)


def write(path, titles, *columns):
    rows = map(";".join, zip(*columns, strict=True))
    path.write_text("\n".join([";".join(titles), *rows]), encoding="utf-8")
    return [path]


def one_file(folder, times, wh):
    titles = [f"home_{k} (kWh)" for k in range(METERS)]
    return write(folder / "all.csv", ["Start", *titles], times, *TEXTS[wh])


def many_files(folder, times, wh):
    titles = ["Start", "Consumption (kWh)"]
    for k in range(METERS):
        write(folder / f"home_{k}.csv", titles, times, TEXTS[wh[k]])
    return sorted(folder.iterdir())


def read(paths):
    logging.getLogger("p2pgrid").setLevel(logging.ERROR)
    started = time.perf_counter()
    meters = pg.read_meters(paths, timezone=ZONE)
    return time.perf_counter() - started, meters.to_numpy().sum() / 4


def run(layouts=(("A column for each meter", one_file), ("A file for each meter", many_files))):
    times = STARTS.strftime("%d.%m.%Y %H:%M").tolist()
    wh = np.random.default_rng(0).integers(len(TEXTS), size=(METERS, len(STARTS)))
    rows = []
    met = []
    for name, write_files in layouts:
        with tempfile.TemporaryDirectory() as folder:
            (seconds, kwh), peak = in_own_process(read, write_files(Path(folder), times, wh))
        rows.append([name, f"{seconds:.1f}", f"{peak:.0f}"])
        is_right = abs(kwh - wh.sum() / 1000) < 1e-3
        claim = f"{name}: the right energy, in under 60 s and 2 GB"
        met.append((claim, is_right and seconds < 60 and peak < 2000))
    print_table(["Layout", "Seconds", "Peak memory, MB"], rows)
    return [target(claim, is_met) for claim, is_met in met]
