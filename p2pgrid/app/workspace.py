"""What the workbench holds: the open cases, the finished runs, and the work under way."""

from __future__ import annotations

import shutil
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import p2pgrid as pg
from p2pgrid.app.runs import Run
from p2pgrid.app.worker import Worker

MOST_CASES = 200
MOST_RUNS = 500


class Workspace:
    def __init__(self) -> None:
        self.cases: dict[str, pg.Case] = {}
        self.current = ""
        self.runs: list[Run] = []
        self._stop = threading.Event()
        self._worker = threading.Thread()
        self._drawing = threading.Lock()
        self._turn = threading.Lock()
        self._process = Worker()
        self._batch = list[Run]()

    @property
    def case(self) -> pg.Case:
        if self.current not in self.cases:
            raise pg.InputError("no case is open. Open or generate one under Cases.")
        return self.cases[self.current]

    def add(self, *cases: pg.Case) -> None:
        """The first becomes the current one. No case takes another's place."""
        if len(self.cases) + len(cases) > MOST_CASES:
            raise pg.InputError(f"at most {MOST_CASES} cases can be open. Close some.")
        for position, case in enumerate(cases):
            name = case.name
            count = 1
            while name in self.cases:
                name = f"{case.name} ({(count := count + 1)})"
            self.cases[name] = case if name == case.name else pg.edit_case(case, name=name)
            self.current = self.current if position else name

    def replace(self, case: pg.Case) -> None:
        self.cases[self.current] = case

    def close(self) -> None:
        self.cases.pop(self.current, None)
        self.current = next(iter(self.cases), "")

    @property
    def is_busy(self) -> bool:
        return self._worker.is_alive()

    @property
    def cleared(self) -> dict[str, Run]:
        """The runs that have a result, by their labels."""
        return {run.label: run for run in self.runs if run.result is not None}

    def _require_idle(self) -> None:
        if self.is_busy:
            raise pg.InputError("a run is under way. Wait for it, or stop it.")

    def start(self, runs: Sequence[Run]) -> None:
        self._require_idle()
        if len(self.runs) + len(runs) > MOST_RUNS:
            raise pg.InputError(
                f"at most {MOST_RUNS} runs are kept. Forget the runs, or start fewer."
            )
        for number, run in enumerate(runs, start=len(self.runs) + 1):
            run.label = f"{number}. {run.label}"
        self.runs += runs
        self._batch = list(runs)
        self._stop.clear()
        self._worker = threading.Thread(target=self._work, args=(runs,), daemon=True)
        self._worker.start()

    def stop(self) -> None:
        with self._turn:
            self._stop.set()
            if self.is_busy:
                self._process.stop()

    def forget(self) -> None:
        self._require_idle()
        self.runs = []

    def _work(self, runs: Sequence[Run]) -> None:
        for run in runs:
            with self._turn:  # so that no stop falls between the look and the start
                if self._stop.is_set():
                    run.status = "stopped"
                    continue
                self._process.start()
            run.status = "running"
            run.started = time.monotonic()
            for news in self._process.clear(run.case, run.options):
                run.hear(*news)
            run.seconds = time.monotonic() - run.started
            if run.result is None and self._stop.is_set():
                run.status = "stopped"
                run.reason = ""
            else:
                run.status = "failed" if run.result is None else "cleared"
        if self._stop.is_set():
            self._process.wait()

    def seconds_left(self) -> float | None:
        """For the whole batch. A run that has not ended counts as the mean of those that have."""
        times = [run.seconds for run in self._batch if run.status == "cleared"]
        running = next((run for run in self._batch if run.status == "running"), None)
        waiting = sum(run.status == "waiting" for run in self._batch)
        if running is None:
            return None
        spent = time.monotonic() - running.started
        left = running.seconds_left()
        if not times and left is None:
            return None
        usual = statistics.mean(times) if times else spent + (left or 0)
        return (max(usual - spent, 0) if left is None else left) + waiting * usual

    def report(self, run: Run) -> str:
        with self._drawing:  # matplotlib's settings are shared between threads
            if run.report is None and run.result is not None:
                run.report = run.result.report()
        return run.report or ""


def zipped(write: Callable[[Path], object]) -> bytes:
    """The files that `write` puts in a folder."""
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch, "files"))
        archive = shutil.make_archive(f"{scratch}/packed", "zip", Path(scratch, "files"))
        return Path(archive).read_bytes()
