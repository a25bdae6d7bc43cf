"""One run of the workbench, and how long it may still take."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from typing import Any

import p2pgrid as pg

# By default a negotiation ends when its disagreement has shrunk to about this share.
AGREED = 1e-6
LEAST_ROUNDS = 10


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
    started: float = math.nan
    seconds: float = math.nan  # once it has ended
    # The step that it is in: its name, how many periods are done, and of how many.
    step: tuple[str, int, int] = ("", 0, 0)
    step_started: float = math.nan

    def hear(self, kind: str, details: Any) -> None:
        if kind == "round":
            primal, dual = details
            self.rounds.append((len(self.rounds) + 1, primal, dual))
        elif kind == "progress":
            if details[0] != self.step[0]:
                self.step_started = time.monotonic()
            self.step = details
        elif kind == "cleared":
            self.result = details
        else:
            self.reason = details

    def seconds_left(self) -> float | None:
        """Of this step, by the periods that are done, or else by how fast the rounds converge."""
        _, done, total = self.step
        spent = time.monotonic() - self.step_started
        if 0 < done < total:
            return spent * (total - done) / done
        gaps = [gap for _, gap, _ in self.rounds if gap > 0]
        if done or len(gaps) < LEAST_ROUNDS:
            return None
        half = len(gaps) // 2
        shrinkage = math.log(min(gaps[:half]) / min(gaps)) / (len(gaps) - half)
        if shrinkage <= 1e-6:
            return None
        rounds_left = max(math.log(min(gaps) / max(gaps) / AGREED), 0) / shrinkage
        return rounds_left * spent / len(self.rounds)


def about(seconds: float) -> str:
    if seconds < 90:
        return f"about {max(round(seconds), 1)} s"
    return f"about {seconds / 60:.0f} min" if seconds < 5400 else f"about {seconds / 3600:,.0f} h"
