"""A new case folder, made from an existing case or from meter files."""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from p2pgrid.case.case import Case, contents_of, revised
from p2pgrid.case.settings import EXAMPLE_TARIFF
from p2pgrid.errors import InputError, listing
from p2pgrid.examples import flagship, village
from p2pgrid.io.assemble import source_net
from p2pgrid.io.bundled import bundled_cases
from p2pgrid.io.load import CaseSource, load, locate, make_case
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
            case = load(source)
            if (lean := _with_only_ext_grids_imported(case)) is None:
                write_case(case, scratch, list_units=True)
            else:
                write_case(lean, scratch, list_units=False)


def new_metered_case(
    folder: str | os.PathLike[str],
    meters: pd.DataFrame,
    grid: str | None = None,
    buses: Sequence[int] | None = None,
) -> None:
    """A case with an agent for each meter, and a supplier at example prices."""
    agents: Mapping[str, Any] | None = None
    if buses is not None:
        if grid is None:
            raise InputError("--buses needs a grid. Name its file with --from.")
        if len(buses) != len(meters.columns):
            raise InputError(
                f"--buses lists {len(buses)}, for {len(meters.columns)} meters. Give a bus for "
                f"each of {listing(meters.columns, 12)}, in that order."
            )
        agents = {"agent": list(meters.columns), "grid": "grid", "bus": list(buses)}
    grids = {} if grid is None else {"grid": grid}
    case = make_case(meters=meters, agents=agents, grids=grids, settings=EXAMPLE_TARIFF)
    with writing(folder, kind="draft") as scratch:
        write_case(case, scratch, list_units=True)


def _with_only_ext_grids_imported(case: Case) -> Case | None:
    """A SimBench grid's ext_grid stays in the net, so that a supplier can still take its place.

    None for any other case, and where the net has gens, whose voltages it must keep.
    """
    grids = [grid for _, grid in case.settings.grids]
    origin = contents_of(case).origin
    if len(grids) != 1 or not (grids[0].is_simbench and grids[0].uses_profiles):
        return None
    net = dict(source_net(origin.sources[grids[0].source]))
    if len(net["gen"]):
        return None
    emptied = net | {kind: net[kind][:0] for kind in ("load", "sgen", "storage")}
    count = len(origin.ext_grids)  # They come first in the tables.
    return revised(
        case,
        settings=case.settings.changed({"grids.*.profiles": False}),
        origin=replace(
            origin, sources={grids[0].source: emptied}, agents=count, assets=count, stores=0
        ),
    )
