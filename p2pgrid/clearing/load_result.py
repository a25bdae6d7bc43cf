"""A result from the folder that it was saved in."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd

from p2pgrid.case.case import timeline_of
from p2pgrid.case.no_load import no_load_of
from p2pgrid.clearing.assignment.matching import GAME, Matching
from p2pgrid.io.output import digest
from p2pgrid.results.books import Columns
from p2pgrid.results.borne import bearer_columns
from p2pgrid.results.parquet import open_parquet
from p2pgrid.results.part import Log, Part
from p2pgrid.results.result import Result
from p2pgrid.results.saved_folder import opening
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
            return Matching._load(saved)
        saved.unpack()
        timeline = timeline_of(saved.case)
        state = saved.state
        tables = saved.tables()
        history = tables.pop("history", None)
        bills = tables.pop("bills", None)
        if "trades" in tables:
            tables["trades"] = tables["trades"].drop(columns=["agent", "partner"])
        books = {name: _columns(table, len(timeline)) for name, table in tables.items()}
        if state.get("parquet"):
            # These are read bit by bit, so damage would otherwise show late, or not at all.
            for name, written in state["digests"].items():
                if digest(saved.folder / Path(name).name) != written:
                    raise ValueError(f"{name} is not as it was written")
            books = open_parquet(saved.folder, timeline, [Path(n).name for n in state["parquet"]])
        for name, hidden in state["hidden"].items() if timeline.market.operators else ():
            listed = getattr(timeline.market.system, name).listed
            books[name] = with_hidden(books[name], hidden, listed)
        for name, columns in books.items():
            texts = {key: c for key, c in columns.items() if c.dtype == object and c.ndim > 1}
            if any((column != column[0]).any() for column in texts.values()):
                raise ValueError(f"the names in {name}.csv differ from period to period")
            columns |= {key: column[0] for key, column in texts.items()}
        if "borne_loss_mw" not in books["agents"]:  # the first release did not write it
            books["agents"] |= bearer_columns(timeline.market, books["agents"]["allocated_loss_mw"])
        for key in ("q_mvar", "reactive_price_per_mvarh"):  # nor these, as none crossed then
            books["exchanges"].setdefault(key, np.zeros(books["exchanges"]["p_mw"].shape))
        for name, like in (("agents", "fees"), ("operators", "surplus")):  # and nobody paid these
            books[name].setdefault("charges", np.zeros(books[name][like].shape))
        if "no_load_loss_mw" not in books["agents"]:  # it was cleared without them
            for name in ("agents", "buses", "operators"):
                rows = books[name]["grid"].shape[-1]
                books[name]["no_load_loss_mw"] = np.zeros((len(timeline), rows))
            if len(no_load_of(timeline.market).buses):
                saved.case = saved.case.with_settings({"losses.no_load": False})
        facts = {key: saved.summary[key] for key in state["run"]}
        # Format 1 kept neither of these two, but its summary tells.
        tolerance = {"unsettled_share": facts.get("volume_residual", 0.0)} | state["tolerance"]
        is_extended = any(note.startswith("The model includes") for note in saved.summary["notes"])
        on_grids = state.get("has_constrained_grids", is_extended)
        log = Log(facts, [], Tolerance(**tolerance), history, state["constrained"], on_grids)
        result = Result(
            saved.case,
            Part(books, log),
            version=saved.summary["version"],
            is_parquet=bool(state.get("parquet")),
        )
        result.notes = tuple(saved.summary["notes"])
        result.bills = bills
    return result


def _columns(table: pd.DataFrame, periods: int) -> Columns:
    return {key: table[key].to_numpy().reshape(periods, -1) for key in table}
