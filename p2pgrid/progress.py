"""Progress bars, shown only where someone is watching."""

from __future__ import annotations

import sys
import warnings
from typing import Any


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """A tqdm bar. Unless told, it shows in terminals and notebooks, after the first second."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without widgets, a notebook gets a text bar
        from tqdm.auto import tqdm
    if wanted is None:
        return tqdm(disable=not is_watched, delay=1, leave=False, **options)
    return tqdm(disable=not wanted, **options)
