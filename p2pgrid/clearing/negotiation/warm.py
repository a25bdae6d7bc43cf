"""Starting a negotiation from an earlier result, of this case or of one like it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.clearing.negotiation.parties import Parties
from p2pgrid.errors import InputError
from p2pgrid.results.result import Result


def starting_point(parties: Parties, earlier: Result | None) -> tuple[Floats, Floats]:
    """Each link's quantity and price. Links are matched by name; new ones start at no quantity."""
    market, links = parties.market, parties.links
    quantity, price = np.zeros((2, len(links)))
    if earlier is None:
        return quantity, price
    if not isinstance(earlier, Result):
        raise InputError(f"warm_start must be an earlier result, not a {type(earlier).__name__}.")
    names = np.array(market.agents.name, dtype=object)

    def fill(kind: str, table: pd.DataFrame, keys: dict[str, Any], columns: list[str]) -> None:
        found = pd.DataFrame(keys).merge(table.drop_duplicates(list(keys)), how="left")[columns]
        usual = table[columns[1]].median() if len(table) else 0.0
        quantity[links.span[kind]] = found[columns[0]].fillna(0.0)
        price[links.span[kind]] = found[columns[1]].fillna(usual)

    def agents(kind: str, side: int = 0) -> Any:
        return names[links.party[side, links.span[kind]]]

    pairs = {"agent": agents("trade"), "partner": agents("trade", 1)}
    fill("trade", earlier.trades, pairs, ["p_mw", "trade_price_per_mwh"])
    for kind, columns in (
        ("injection", ["p_mw", "grid_price_per_mwh"]),
        ("loss", ["allocated_loss_mw", "loss_price_per_mwh"]),
        ("reactive", ["q_mvar", "reactive_price_per_mvarh"]),
    ):
        fill(kind, earlier.agents, {"agent": agents(kind)}, columns)
    if market.operators and len(earlier.lines):
        system, grids = market.system, np.array([o.name for o in market.operators], dtype=object)
        lines = pd.DataFrame({"grid": grids[system.operator_of_line], "line": system.lines.name})
        loss = lines.merge(earlier.lines, how="left").loss_mw.fillna(0.0).to_numpy()
        quantity[links.span["loss"]] = [
            d.size * loss[list(d.lines)] @ d.mix for own in parties.owed for d in own
        ]
        lower = system.boundary_buses[1]
        ends = {
            "to_grid": grids[system.operator_of_bus[lower]],
            "to_bus": system.buses.number[lower],
        }
        fill("exchange", earlier.exchanges, ends, ["p_mw", "exchange_price_per_mwh"])
    return quantity, price
