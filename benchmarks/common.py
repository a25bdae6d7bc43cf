"""Timing, and the Markdown tables that the docs quote."""

import json
import multiprocessing
import os
import platform
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

MOST_SECONDS = 900


class Run(NamedTuple):
    seconds: float  # of the whole process
    without_imports: float
    peak: float  # in MB
    cost: float


def measured(folder, tool, path, *options):
    """One of the tools of peer.py, in a process of its own. None if it fails."""
    out = Path(tempfile.mkdtemp(dir=folder), "out")
    command = [sys.executable, Path(__file__).with_name("peer.py"), tool, path, out, *options]
    started = time.perf_counter()
    try:
        subprocess.run(command, check=True, capture_output=True, timeout=MOST_SECONDS)
    except (subprocess.CalledProcessError, subprocess.TimeoutExpired):
        return None
    return Run(time.perf_counter() - started, *json.loads(out.with_suffix(".json").read_text()))


def timed(action, repeats=3):
    """The median time of some runs, and the last run's result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = action()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def print_table(titles, rows):
    for row in (titles, ["---"] * len(titles), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def target(claim, is_met):
    print(f"{'met   ' if is_met else 'MISSED'} {claim}", flush=True)
    return bool(is_met)


def hardware():
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor() or platform.machine()
    return (
        f"{os.cpu_count()} cores of {processor}, {platform.system()}, Python "
        f"{platform.python_version()}"
    )


def in_own_process(function, *arguments):
    """What a function returns in a fresh process, and that process's peak memory in MB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    return function(*arguments), peak_megabytes()


def peak_megabytes():
    """Linux's ru_maxrss starts from the parent's size, so its own record comes first."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
