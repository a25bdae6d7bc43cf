"""The few compiled models that stay in memory, for a later clearing of the same shape."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

# An item whose matrix has more entries than this is not kept, to bound the memory held.
LARGEST_KEPT = 2_000_000


class Recent:
    """A least-recently-used cache of at most `most` items, which threads may share."""

    def __init__(self, most: int) -> None:
        self.most = most
        self.items = OrderedDict[Hashable, Any]()
        self._lock = threading.Lock()

    def recall(self, key: Hashable) -> Any:
        """What was kept under this key, or None."""
        with self._lock:
            if key in self.items:
                self.items.move_to_end(key)
            return self.items.get(key)

    def keep(self, key: Hashable, item: Any, entries: int) -> None:
        """Keep `item`, unless the number of `entries` in its matrix is too large."""
        if entries > LARGEST_KEPT:
            return
        with self._lock:
            self.items[key] = item
            while len(self.items) > self.most:
                self.items.popitem(last=False)


models = Recent(4)
substitutions = Recent(8)
bases = Recent(8)


def forget() -> None:
    """Empty all the caches, so that the next clearing starts from nothing."""
    for recent in (models, substitutions, bases):
        recent.items.clear()
