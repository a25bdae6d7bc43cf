"""A new case folder, made from an existing case."""

from __future__ import annotations

import os

from p2pgrid.errors import InputError
from p2pgrid.examples import flagship
from p2pgrid.io.load import CaseSource, load
from p2pgrid.io.output import writing
from p2pgrid.io.save import write_case


def new_case(
    folder: str | os.PathLike[str],
    source: CaseSource,
    feeders: int | None = None,
) -> None:
    """An editable copy of a case, in which a grid's own units are rows of the tables."""
    if feeders is not None and (source != flagship.NAME or not 0 <= feeders <= 10_000):
        raise InputError(f"--feeders takes a number from 0 to 10,000, with --from {flagship.NAME}.")
    with writing(folder, kind="draft") as scratch:
        if feeders is not None:
            source = scratch.with_name("made")
            source.mkdir()
            flagship.write_flagship(source, feeders)
        write_case(load(source), scratch, list_units=True)
