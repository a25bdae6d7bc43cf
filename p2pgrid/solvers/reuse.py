"""The few compiled models that stay in memory, for a later clearing of the same shape."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

# How many stay, and the most entries in each one's matrix.
MOST_KEPT, LARGEST_KEPT = 4, 2_000_000

_recent: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


def recall(key: Hashable) -> Any:
    """What was kept under this key, or None."""
    with _lock:
        if key in _recent:
            _recent.move_to_end(key)
        return _recent.get(key)


def keep(key: Hashable, compiled: Any, entries: int) -> None:
    if entries <= LARGEST_KEPT:
        with _lock:
            _recent[key] = compiled
            while len(_recent) > MOST_KEPT:
                _recent.popitem(last=False)


def forget() -> None:
    with _lock:
        _recent.clear()
