"""A process that clears markets for the workbench, so that even a solver can be stopped."""

from __future__ import annotations

import multiprocessing
import signal
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import p2pgrid as pg
from p2pgrid import progress

# What the process says: "round", "progress", "cleared" or "failed", and the details.
News = tuple[str, Any]


class Worker:
    """It starts on first use, and again after it was stopped."""

    def __init__(self) -> None:
        self._process: Any = None

    def start(self) -> None:
        if self._process is None or not self._process.is_alive():
            context = multiprocessing.get_context("spawn")
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
            self._process.start()
            theirs.close()

    def clear(self, case: pg.Case, options: dict[str, Any]) -> Iterator[News]:
        """The news of one run, up to its last. `options` are `method`, and its arguments."""
        try:
            self._pipe.send((case, options))
            while (news := self._pipe.recv())[0] in ("round", "progress"):
                yield news
        except (EOFError, OSError):
            self._process.join()
            news = "failed", "error: the run's process ended, perhaps for lack of memory."
        yield news

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()

    def wait(self) -> None:
        """Until a process that was stopped has ended, so that the next run starts a new one."""
        if self._process is not None:
            self._process.kill()
            self._process.join()


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl+C is for the server, which then ends us
    progress.listener.set(lambda *step: pipe.send(("progress", step)))
    with suppress(EOFError, BrokenPipeError):  # The server has gone.
        while True:
            pipe.send(_outcome(pipe, *pipe.recv()))


def _outcome(pipe: Any, case: pg.Case, options: dict[str, Any]) -> News:
    def tell(now: Any) -> None:
        pipe.send(("round", (now.primal_residual_mw, now.dual_residual_mw)))

    try:
        if options.pop("method") == "admm":
            return "cleared", pg.negotiate(case, callback=tell, progress=False, **options)
        return "cleared", pg.clear(case, progress=False)
    except pg.P2PGridError as error:
        return "failed", f"error: {error}"
    except Exception as error:  # The process must live on for the next run.
        return "failed", f"error: unexpected {error!r}"
