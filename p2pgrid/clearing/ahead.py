"""Horizons that workers clear ahead of their turn.

Where stores or ramps link the horizons, a worker cannot know how its first horizon begins. It
guesses, by clearing the horizon before from the case's initial state. That seam is the only
approximation, and it does not reach the result: a horizon counts only if it began as the last one
really ended, and is otherwise cleared again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.errors import ClearingError
from p2pgrid.jobs.workers import Pool, WorkerLost
from p2pgrid.results.books import next_horizon
from p2pgrid.results.part import Part

# The most linked horizons in one task. Each task clears one more, for its guess.
MOST_IN_A_ROW = 16
# States are the same if they differ by less than this share of themselves, plus so many MWh or MW.
STATE_RTOL = 1e-9
STATE_ATOL = 1e-12

Clear = Callable[[Horizon], Part]


class Attempt(NamedTuple):
    """The state from which a worker cleared a horizon, and what came of it."""

    start_state: np.ndarray
    part: Part


# By the horizon's number.
Cleared = dict[int, Attempt]


class Ahead:
    """Starts the horizons `numbers` on a pool's workers. Without workers it has none to give."""

    def __init__(self, pool: Pool, timeline: Timeline, clear: Clear, numbers: list[int]) -> None:
        self.timeline = timeline
        self.ready = Cleared()
        self.runs = _runs(numbers, timeline, pool) if pool.client else []
        self.awaited = {number for run in self.runs for number in run}
        tasks = [(run,) for run in self.runs]
        self.finished = pool.finished(_in_a_row, tasks, timeline, clear)
        self.largest_gap = 0.0  # between a guessed state and the real one
        self.repeated = 0  # how many horizons had to be cleared again

    def take(self, horizon: Horizon) -> Part | None:
        """Wait for this horizon. None unless a worker cleared it, and from the same state."""
        if not self.runs:
            return None
        while horizon.number in self.awaited:
            position, cleared = next(self.finished)
            if isinstance(cleared, WorkerLost):
                raise cleared
            self.awaited -= set(self.runs[position])
            self.ready |= cleared
        if horizon.number in self.ready:
            state, part = self.ready.pop(horizon.number)
            gap = np.abs(state - horizon.start_state).max(initial=0)
            self.largest_gap = max(self.largest_gap, gap)
            if np.allclose(state, horizon.start_state, rtol=STATE_RTOL, atol=STATE_ATOL):
                return part
        self.repeated += 1
        return None

    @property
    def notes(self) -> list[str]:
        if len(self.runs) < 2 or not self.timeline.has_memory:
            return []
        outcome = "Every guess was right."
        if self.repeated:
            outcome = (
                f"The worst guess was off by {self.largest_gap:.3g} MWh or MW, and "
                f"{self.repeated:,} of {len(self.timeline.spans):,} horizons were cleared again."
            )
        seams = "1 seam" if len(self.runs) == 2 else f"{len(self.runs) - 1:,} seams"
        return [
            f"Workers guessed the state of stores and ramps at {seams} between horizons. "
            f"{outcome} The result is that of a run in order."
        ]

    def close(self) -> None:
        self.finished.close()


def _runs(numbers: list[int], timeline: Timeline, pool: Pool) -> list[range]:
    """The horizons that each task clears, one after another."""
    length = 1
    if timeline.has_memory:
        # Runs of equal length, as long as is allowed, so that every worker takes as many turns.
        workers = max(len(pool.client.nthreads()), 2)
        turns = math.ceil(len(numbers) / workers / MOST_IN_A_ROW)
        length = math.ceil(len(numbers) / workers / max(turns, 1))
    runs: list[range] = []
    for number in numbers:
        if runs and runs[-1].stop == number and len(runs[-1]) < length:
            runs[-1] = range(runs[-1].start, number + 1)
        else:
            runs.append(range(number, number + 1))
    return runs


def _in_a_row(timeline: Timeline, clear: Clear, numbers: range) -> Cleared:
    """Clear these horizons in order, on a worker, and stop at the first that fails.

    A failure may come of a wrong guess. If not, it comes again in the horizon's own turn.
    """
    cleared = Cleared()
    needs_guess = timeline.has_memory and numbers.start > 0
    first = numbers.start - 1 if needs_guess else numbers.start
    horizon = Horizon(timeline, first)
    with suppress(ClearingError):
        for number in range(first, numbers.stop):
            part = clear(horizon)
            if number in numbers:
                cleared[number] = Attempt(horizon.start_state, part)
            horizon = next_horizon(horizon, part.books)
    return cleared
