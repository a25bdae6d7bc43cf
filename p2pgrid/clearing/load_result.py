"""A result from the folder that it was saved in."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd

from p2pgrid.case.case import timeline_of
from p2pgrid.case.no_load import no_load_of
from p2pgrid.case.timeline import Timeline
from p2pgrid.clearing.assignment.matching import GAME, Matching, open_matching
from p2pgrid.io.output import digest
from p2pgrid.results.books import Books, Columns
from p2pgrid.results.borne import bearer_columns
from p2pgrid.results.parquet import open_parquet
from p2pgrid.results.part import Log, Part
from p2pgrid.results.result import Result
from p2pgrid.results.saved_folder import Saved, opening
from p2pgrid.results.tables import with_hidden
from p2pgrid.results.verification import Tolerance


def load_result(folder: str | os.PathLike[str]) -> Result | Matching:
    """Open a saved result, whole: with its case, so that it can be verified or cleared again.

    Parameters
    ----------
    folder
        What `Result.save`, `Matching.save` or a command's `--out` wrote, in this release or any
        earlier one. A result is verified by the definitions of the release that cleared it.

    Returns
    -------
    Result or Matching

    Examples
    --------
    >>> import p2pgrid as pg
    >>> pg.clear("five-bus").save("results")
    >>> pg.load_result("results").case.name
    'five-bus'
    """
    with opening(folder) as saved:
        if (saved.folder / GAME).is_file():
            return open_matching(saved)
        saved.unpack()
        return _result(saved)


def _result(saved: Saved) -> Result:
    timeline = timeline_of(saved.case)
    is_parquet = bool(saved.state.get("parquet"))
    tables = saved.tables()
    history = tables.pop("history", None)
    bills = tables.pop("bills", None)

    books = _parquet_books(saved, timeline) if is_parquet else _csv_books(tables, timeline)
    _restore_hidden_rows(books, saved, timeline)
    _keep_names_once(books)
    _migrate_from_format_1(saved, books, timeline)

    part = Part(books, _log(saved, history))
    result = Result(saved.case, part, version=saved.summary["version"], is_parquet=is_parquet)
    result.notes = tuple(saved.summary["notes"])
    result.bills = bills
    return result


def _csv_books(tables: dict[str, pd.DataFrame], timeline: Timeline) -> Books:
    books = {}
    for name, table in tables.items():
        if name == "trades":  # the books go without these names, as the case knows them
            table = table.drop(columns=["agent", "partner"])
        books[name] = _columns(table, len(timeline))
    return books


def _columns(table: pd.DataFrame, periods: int) -> Columns:
    return {key: table[key].to_numpy().reshape(periods, -1) for key in table}


def _parquet_books(saved: Saved, timeline: Timeline) -> Books:
    # These files are read bit by bit, so damage would otherwise show late, or not at all.
    # `Path.name` keeps a name in the archive from pointing outside the folder.
    for name, written in saved.state["digests"].items():
        if digest(saved.folder / Path(name).name) != written:
            raise ValueError(f"{name} is not as it was written")
    names = [Path(name).name for name in saved.state["parquet"]]
    return open_parquet(saved.folder, timeline, names)


def _restore_hidden_rows(books: Books, saved: Saved, timeline: Timeline) -> None:
    """CSV files hold only the buses and lines that users see. The archive has the others."""
    if not timeline.market.operators:
        return
    for name, hidden in saved.state["hidden"].items():
        listed = getattr(timeline.market.system, name).listed
        books[name] = with_hidden(books[name], hidden, listed)


def _keep_names_once(books: Books) -> None:
    """A file repeats its text in every period, and the books do not."""
    for name, columns in books.items():
        texts = {key: c for key, c in columns.items() if c.dtype == object and c.ndim > 1}
        if any((column != column[0]).any() for column in texts.values()):
            raise ValueError(f"the names in {name}.csv differ from period to period")
        columns |= {key: column[0] for key, column in texts.items()}


def _migrate_from_format_1(saved: Saved, books: Books, timeline: Timeline) -> None:
    """Add to the books and to `saved` what format 1 lacks. What they already have stays."""
    agents = books["agents"]
    exchanges = books["exchanges"]
    operators = books["operators"]
    if "borne_loss_mw" not in agents:
        agents |= bearer_columns(timeline.market, agents["allocated_loss_mw"])

    # In its markets no reactive power crossed between grids, and nobody paid network charges.
    for key in ("q_mvar", "reactive_price_per_mvarh"):
        exchanges.setdefault(key, np.zeros(exchanges["p_mw"].shape))
    agents.setdefault("charges", np.zeros(agents["fees"].shape))
    operators.setdefault("charges", np.zeros(operators["surplus"].shape))

    # They were cleared without no-load losses, so the case must say so for the checks to pass.
    if "no_load_loss_mw" not in agents:
        for name in ("agents", "buses", "operators"):
            rows = books[name]["grid"].shape[-1]
            books[name]["no_load_loss_mw"] = np.zeros((len(timeline), rows))
        if len(no_load_of(timeline.market).buses):
            saved.case = saved.case.with_settings({"losses.no_load": False})

    # Its log lacks two entries, which its summary tells.
    state = saved.state
    unsettled = saved.summary["volume_residual"] if "volume_residual" in state["run"] else 0.0
    state["tolerance"] = {"unsettled_share": unsettled} | state["tolerance"]
    is_extended = any(note.startswith("The model includes") for note in saved.summary["notes"])
    state.setdefault("has_constrained_grids", is_extended)


def _log(saved: Saved, history: pd.DataFrame | None) -> Log:
    state = saved.state
    return Log(
        facts={key: saved.summary[key] for key in state["run"]},
        tolerance=Tolerance(**state["tolerance"]),
        history=history,
        constrained=state["constrained"],
        has_constrained_grids=state["has_constrained_grids"],
    )
