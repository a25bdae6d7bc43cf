"""Running many independent tasks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from p2pgrid.progress import progress_bar


def run_all(function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> list[Any]:
    """`function(*task)` for each task, in order."""
    return [function(*task) for task in progress_bar(None, iterable=tasks, unit=" runs")]
