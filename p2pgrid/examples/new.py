"""A new case folder, made from an existing case."""

from __future__ import annotations

import os
import shutil

from p2pgrid.errors import InputError
from p2pgrid.examples import flagship, village
from p2pgrid.io.bundled import bundled_cases
from p2pgrid.io.load import CaseSource, load, locate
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
        if (
            isinstance(source, str)
            and source == village.NAME
            and locate(village.NAME) == bundled_cases()[village.NAME]
        ):
            # Its own files are in kW, and explain themselves.
            for file in bundled_cases()[village.NAME].iterdir():
                shutil.copyfile(file, scratch / file.name)
        else:
            write_case(load(source), scratch, list_units=True)
