"""One cleared horizon, and how several add up to a run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.results.books import Books
from p2pgrid.results.verification import Tolerance

MOST_NOTES = 12


@dataclass(frozen=True)
class Log:
    """How a mechanism came to its equilibrium."""

    facts: dict[str, Any]  # for the summary
    notes: list[str] = field(default_factory=list)
    tolerance: Tolerance = field(default_factory=Tolerance)
    history: pd.DataFrame | None = None  # a negotiation's rounds
    constrained: Sequence[str] = ()  # the agents under a user's own constraints or costs
    has_constrained_grids: bool = False  # whether any of those act on an operator

    @property
    def has_unlisted_trades(self) -> bool:
        """Whether the trades are pro rata, and were settled without their table."""
        return bool(self.facts.get("unlisted_trades"))


@dataclass(frozen=True)
class Part:
    books: Books
    log: Log


def joined(
    parts: Iterable[Part],
    spans: Sequence[slice],
    gather: Callable[[Iterable[tuple[slice, Books]]], Books],
) -> Part:
    """All horizons, in order, as one whose books `gather` makes. Rounds get a column `horizon`."""
    logs: list[Log] = []

    def noting_logs() -> Iterator[tuple[slice, Books]]:
        for part, span in zip(parts, spans, strict=True):
            logs.append(part.log)
            yield span, part.books

    # The parts come one at a time, so that their books need never all be in memory together.
    books = gather(noting_logs())
    return Part(books, _joined_logs(logs))


def _joined_logs(logs: list[Log]) -> Log:
    notes = list(dict.fromkeys(note for log in logs for note in log.notes))
    if len(notes) > MOST_NOTES:
        notes[MOST_NOTES:] = [
            f"{len(notes) - MOST_NOTES:,} more notes on other periods are left out."
        ]
    rounds = [
        log.history.assign(horizon=number)
        for number, log in enumerate(logs)
        if log.history is not None
    ]
    loosest = np.max([astuple(log.tolerance) for log in logs], axis=0)
    return Log(
        facts={key: _combined(key, [log.facts[key] for log in logs]) for key in logs[0].facts},
        notes=notes,
        tolerance=Tolerance(*loosest.tolist()),
        history=pd.concat(rounds, ignore_index=True) if rounds else None,
        constrained=logs[0].constrained,
        has_constrained_grids=logs[0].has_constrained_grids,
    )


def _combined(key: str, values: list[Any]) -> Any:
    """One fact for the whole run. Counts add up, and of other numbers the largest stands."""
    if key in ("iterations", "messages"):
        return sum(values)
    if key == "volume_converged":
        return all(values)
    return max(values, key=abs) if isinstance(values[0], int | float) else values[0]
