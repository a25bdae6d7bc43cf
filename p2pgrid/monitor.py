"""Watching a clearing while it runs: its log, its time limit, and signs of life.

Work is marked with `step`, and long loops call `check_time`. Everything is logged to the logger
`p2pgrid` at the level INFO, which is what `--verbose` prints.
"""

from __future__ import annotations

import logging
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from p2pgrid.errors import SolverError
from p2pgrid.progress import progress_bar

LOGGER = logging.getLogger("p2pgrid")
# Signs of life have a logger of their own, so that a command can show them without all the rest.
HEARTBEAT = logging.getLogger("p2pgrid.heartbeat")
# In seconds: when the first sign of life is due, and the longest pause between two in a log.
FIRST_BEAT = 4.0
LONGEST_PAUSE = 30.0
# A step that takes at least this many seconds logs how long it took.
NOTABLE = 0.1

# The time.time() at which the clearing must end. That clock is shared with worker processes.
_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
# The names of the steps under way, outermost first. The heartbeat's thread reads the same list.
_steps: ContextVar[list[str] | None] = ContextVar("steps", default=None)


class OutOfTime(SolverError):
    """The clearing's time limit has passed."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "the clearing reached its time limit before an optimum, so there are no prices. "
            "Raise the limit."
        )


def log(message: str, *values: object) -> None:
    """Log a line, indented by the steps that it is part of."""
    if LOGGER.isEnabledFor(logging.INFO):
        indent = "  " * len(_steps.get() or ())
        LOGGER.info(indent + message, *values)


@contextmanager
def step(name: str) -> Iterator[None]:
    """Mark a piece of work. Its `name` is a phrase such as "breaking ties"."""
    check_time()
    log("%s", name)
    steps = _steps.get()
    if steps is None:
        steps = []
    token = _steps.set(steps)
    steps.append(name)
    started = time.perf_counter()
    try:
        yield
    finally:
        steps.pop()
        _steps.reset(token)
    seconds = time.perf_counter() - started
    if seconds >= NOTABLE:
        log("%s took %.1f s", name, seconds)


@contextmanager
def time_limited(seconds: float | None) -> Iterator[None]:
    """Within this block, `check_time` raises once so many seconds have passed."""
    with ending_at(math.inf if seconds is None else time.time() + seconds):
        yield


@contextmanager
def ending_at(moment: float) -> Iterator[None]:
    """The same with a `deadline` from another process. An earlier one stays in force."""
    token = _deadline.set(min(moment, deadline()))
    try:
        yield
    finally:
        _deadline.reset(token)


def deadline() -> float:
    return _deadline.get()


def seconds_left() -> float | None:
    """None without a time limit."""
    return None if deadline() == math.inf else max(deadline() - time.time(), 0.0)


def check_time() -> None:
    if time.time() > deadline():
        raise OutOfTime


class Interruption:
    """Lets a solver in compiled code stop for Ctrl-C or for the time limit.

    Python only notices a signal while it runs Python code, so the solver must call `should_stop`
    in each iteration. An exception cannot pass through the solver. It is kept, and raised when
    the block ends.
    """

    def __init__(self) -> None:
        self._error: BaseException | None = None
        self._handler: Any = None

    def __enter__(self) -> Interruption:
        is_main_thread = threading.current_thread() is threading.main_thread()
        if is_main_thread and callable(signal.getsignal(signal.SIGINT)):
            self._handler = signal.signal(signal.SIGINT, self._note_ctrl_c)
        return self

    def _note_ctrl_c(self, *arguments: object) -> None:
        """The program's own handler still decides, as a notebook or a web server may have one."""
        try:
            self._handler(*arguments)
        except BaseException as error:
            self._error = error

    def should_stop(self, *_: object) -> bool:
        if self._error is None and time.time() > deadline():
            self._error = OutOfTime()
        return self._error is not None

    def __exit__(self, *_: object) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
        if self._error is not None:
            raise self._error


@contextmanager
def heartbeat(wanted: bool | None) -> Iterator[None]:
    """While the block runs, say every few seconds which step is under way.

    That goes to the log, and to a status line wherever a progress bar would show.
    """
    if _steps.get() is not None:  # an outer block is watching already
        yield
        return
    steps: list[str] = []
    token = _steps.set(steps)
    is_over = threading.Event()
    thread = threading.Thread(target=_beat, args=(steps, is_over, wanted), daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
        _steps.reset(token)


def _beat(steps: list[str], is_over: threading.Event, wanted: bool | None) -> None:
    started = time.monotonic()
    if is_over.wait(FIRST_BEAT):
        return
    next_line = 0.0
    with progress_bar(wanted, bar_format="{desc}", leave=False) as status_line:
        while not is_over.is_set():
            seconds = time.monotonic() - started
            message = f"Working for {seconds:.0f} s: {', '.join(steps[:3]) or 'gathering results'}"
            status_line.set_description_str(message, refresh=False)
            status_line.update()
            if seconds >= next_line:
                HEARTBEAT.info("%s", message)
                next_line = seconds + min(seconds, LONGEST_PAUSE)
            is_over.wait(1)
