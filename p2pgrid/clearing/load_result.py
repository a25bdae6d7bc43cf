"""A result from the folder that it was saved in."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from p2pgrid.case.case import market_of, timeline_of
from p2pgrid.clearing.assignment.matching import GAME, Matching
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.results.result import Result
from p2pgrid.results.saving import opening
from p2pgrid.results.schedule import Schedule
from p2pgrid.results.verification import Tolerance


def load_result(folder: str | os.PathLike[str]) -> Any:
    """Open what `Result.save` or `Matching.save` wrote, or a command's `--out`, whole."""
    with opening(folder) as saved:
        if (saved.folder / GAME).is_file():
            return Matching._load(saved)
        saved.unpack()
        market, timeline = market_of(saved.case), timeline_of(saved.case)
        state, tables = saved.state, saved.tables()
        history, bills = tables.pop("history", None), tables.pop("bills", None)
        books = {name: {key: rows[key].to_numpy() for key in rows} for name, rows in tables.items()}
        for name, columns in state["hidden"].items() if market.operators else ():
            listed = np.tile(getattr(market.system, name).listed, len(timeline) if timeline else 1)
            order = np.argsort(np.argsort(~listed, kind="stable"))
            for key, column in books[name].items():
                books[name][key] = np.append(column, np.array(columns[key], column.dtype))[order]
        volumes = np.abs(books["trades"]["p_mw"]) if "trades" in books and not timeline else None
        result = (Schedule if timeline else Result)(
            saved.case,
            Allocation(market, volumes),
            books,
            {key: saved.summary[key] for key in state["run"]},
            tolerance=Tolerance(**state["tolerance"]),
            constrained=state["constrained"],
            history=history,
        )
        result.notes = tuple(saved.summary["notes"])
        if isinstance(result, Schedule):
            result.bills = bills
    return result
