"""What the workbench holds: the open cases, the finished runs, and the work under way."""

from __future__ import annotations

import re
import shutil
import tempfile
import threading
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import p2pgrid as pg

MOST_CASES, MOST_RUNS = 200, 500


@dataclass
class Run:
    label: str
    case: pg.Case
    options: dict[str, Any]  # `method`, and arguments of `clear` or `negotiate`
    status: str = "waiting"
    reason: str = ""
    result: pg.Result | None = None
    # For each round of a negotiation: its number, and its primal and dual residuals in MW.
    rounds: list[tuple[int, float, float]] = field(default_factory=list)
    report: str | None = None


class Workspace:
    def __init__(self) -> None:
        self.cases: dict[str, pg.Case] = {}
        self.current = ""
        self.runs: list[Run] = []
        self._stop, self._worker = threading.Event(), threading.Thread()
        self._drawing = threading.Lock()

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
            name, count = case.name, 1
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
        self._stop.clear()
        self._worker = threading.Thread(target=self._work, args=(runs,), daemon=True)
        self._worker.start()

    def stop(self) -> None:
        self._stop.set()

    def forget(self) -> None:
        self._require_idle()
        self.runs = []

    def _work(self, runs: Sequence[Run]) -> None:
        for run in runs:
            if self._stop.is_set():
                run.status = "stopped"
                continue
            run.status = "running"
            try:
                run.result = self._clear(run)
                run.status = "cleared"
            except Exception as error:  # the worker must live on for the next run
                is_known = isinstance(error, pg.P2PGridError)
                run.reason = f"error: {error}" if is_known else f"error: unexpected {error!r}"
                run.status = "stopped" if self._stop.is_set() else "failed"

    def _clear(self, run: Run) -> pg.Result:
        def watch(now: Any) -> bool:
            run.rounds.append((len(run.rounds) + 1, now.primal_residual_mw, now.dual_residual_mw))
            return not self._stop.is_set()

        options = dict(run.options)
        if options.pop("method") == "admm":
            return pg.negotiate(run.case, callback=watch, progress=False, **options)
        return pg.clear(run.case, progress=False)

    def report(self, run: Run) -> str:
        with self._drawing:  # matplotlib's settings are shared between threads
            if run.report is None and run.result is not None:
                run.report = run.result.report()
        return run.report or ""


def uploaded_case(files: Sequence[tuple[str, bytes]]) -> pg.Case:
    """One file as it is, or several as a case folder. Only a name's last part is used."""
    named = {
        re.split(r"[/\\]", name)[-1].replace("\0", "")[-120:].strip(". "): data
        for name, data in files
    }
    if "case.toml" not in named and len(named) != 1:
        raise pg.InputError("several files need their case.toml. Add it, or upload one at a time.")
    with tempfile.TemporaryDirectory() as scratch:
        if "case.toml" not in named:
            [(name, data)] = named.items()
            path = Path(scratch, name or "upload")
            path.write_bytes(data)
        else:
            # A zipped case may name no file outside itself, so an upload reads none of ours.
            with zipfile.ZipFile(path := Path(scratch, "upload.zip"), "w") as packed:
                for name, data in named.items():
                    packed.writestr(name or "upload", data)
        return pg.load(path)


def zipped(write: Callable[[Path], object]) -> bytes:
    """The files that `write` puts in a folder."""
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch, "files"))
        archive = shutil.make_archive(f"{scratch}/packed", "zip", Path(scratch, "files"))
        return Path(archive).read_bytes()
