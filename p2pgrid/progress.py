"""Progress bars, shown only where someone is watching."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

# In place of any bar, this is told a step's name, how much of it is done, and of how much.
listener: ContextVar[Callable[[str, int, int], None]] = ContextVar("listener")


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """A tqdm bar. Unless told, it shows in terminals and notebooks, after the first second."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without widgets, a notebook gets a text bar
        from tqdm.auto import tqdm
    if listener.get(None) and options.get("total"):
        tell = listener.get()

        class Told(tqdm):
            def display(self, *_: Any, **__: Any) -> None:
                tell(self.desc, self.n, self.total)

        return Told(file=io.StringIO(), **options)
    if wanted is None:
        return tqdm(disable=not is_watched, **{"delay": 1, "leave": False, **options})
    return tqdm(disable=not wanted, **options)
