"""Each link's first quantity and price, from what was agreed before. New links start at zero."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.no_load import no_load_of
from p2pgrid.clearing.negotiation.links import Links
from p2pgrid.clearing.negotiation.rounds import Agreement
from p2pgrid.clearing.negotiation.scales import boundary_units
from p2pgrid.clearing.negotiation.split import Split
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.results.books import labels
from p2pgrid.results.result import Result, record_of

AGENT_COLUMNS = {
    "injection": ("p_mw", "grid_price_per_mwh"),
    "loss": ("allocated_loss_mw", "loss_price_per_mwh"),
    "reactive": ("q_mvar", "reactive_price_per_mvarh"),
}


def flat_start(split: Split) -> tuple[Floats, Floats]:
    """No flows and no prices, with every voltage at 1 pu."""
    links = split.links
    market = split.problem.horizon.market
    quantity, price = np.zeros((2, len(links)))
    span = links.span["voltage"]
    quantity[span] = 1 / boundary_units(market, "voltage")[links.subject[span]]
    return quantity, price


def from_agreement(links: Links, last: Agreement) -> tuple[Floats, Floats]:
    """Within one market, only who owes losses to whom can change."""
    span = links.span["loss"]
    before = last.links.span["loss"]
    debts = [
        pd.MultiIndex.from_arrays([each.subject[at], each.party[1, at], each.period[at]])
        for each, at in ((last.links, before), (links, span))
    ]
    position = debts[0].get_indexer(debts[1])

    def carried(values: Floats, default: float) -> Floats:
        losses = np.append(values[before], default)[position]
        return np.concatenate([values[: before.start], losses, values[before.stop :]])

    return carried(last.quantity, 0), carried(last.price, links.price)


def from_result(split: Split, allocations: Allocations, earlier: Result) -> tuple[Floats, Floats]:
    """Links are matched by name. Periods are matched by their labels, or else in order."""
    links = split.links
    horizon = split.problem.horizon
    market = split.problem.horizon.market
    tables = _Tables(earlier, split)
    names = labels(market.agents.name)
    quantity, price = flat_start(split)

    def fill(kind: str, quantities: Floats, prices: Floats) -> None:
        span = links.span[kind]
        at = links.period[span], links.subject[span]
        quantity[span] = quantities[at]
        price[span] = prices[at]

    pairs = {
        "agent": names[market.graph.trades.agent],
        "partner": names[market.graph.trades.partner],
    }
    fill("trade", *tables.read("trades", pairs, "p_mw", "trade_price_per_mwh"))
    for kind, columns in AGENT_COLUMNS.items():
        fill(kind, *tables.read("agents", {"agent": names}, *columns))

    # A supervisor's copies are of imports and exports. The one who imports pays the price.
    by_column = np.zeros((2, len(split.program.cost)))
    for side, sign in (("import", -1), ("export", 1)):
        agents, places = split.problem.places.variable(f"{side}s")
        keys = {"agent": names[agents]}
        amounts, prices = tables.read("agents", keys, f"{side}_mw", f"{side}_price_per_mwh")
        by_column[:, places] = amounts, sign * prices
    span = links.span["copy"]
    quantity[span], price[span] = by_column[:, links.subject[span]]

    if market.operators:
        system = market.system
        grids = labels([operator.name for operator in market.operators])
        lower = system.boundary_buses[1]
        keys = {
            "to_grid": grids[system.operator_of_bus[lower]],
            "to_bus": system.buses.number[lower],
        }
        fill("exchange", *tables.read("exchanges", keys, "p_mw", "exchange_price_per_mwh"))
        reactive = tables.read("exchanges", keys, "q_mvar", "reactive_price_per_mvarh")
        fill("reactive_exchange", *reactive)
        # An agent has a link for its losses with each operator to whom it owes some.
        keys = {"grid": grids[system.operator_of_line], "line": labels(system.lines.name)}
        (loss,) = tables.read("lines", keys, "loss_mw")
        (no_load,) = tables.read("operators", {"grid": grids}, "no_load_loss_mw")
        # A start may be rough, so an operator's islands get equal parts of its no-load losses.
        of_pool = no_load_of(market).operator
        by_pool = no_load[:, of_pool] / np.bincount(of_pool)[of_pool]
        owed = [
            allocations.agent_losses(loss * (system.operator_of_line == k))
            + (by_pool * (of_pool == k)) @ allocations.at(0).no_load_per_agent.T
            for k in range(len(grids))
        ]
        span = links.span["loss"]
        operator = links.party[1, span] - len(horizon.market.agents)
        quantity[span] = np.array(owed)[operator, links.period[span], links.subject[span]]
    return quantity, price


class _Tables:
    """An earlier result's figures, in the periods of the horizon that is to be negotiated."""

    def __init__(self, earlier: Result, split: Split) -> None:
        horizon = split.problem.horizon
        known = record_of(earlier).labels
        self.earlier = earlier
        self.count = len(known)
        by_label = known.get_indexer(horizon.timeline.profiles.table.index[horizon.span])
        in_order = np.arange(horizon.span.start, horizon.span.stop) % self.count
        self.periods: Ints = np.where(by_label >= 0, by_label, in_order)

    def read(self, name: str, keys: dict[str, Any], *columns: str) -> list[Floats]:
        """Periods × keys. What the table lacks is zero or, for a price, the median."""
        table = getattr(self.earlier, name, pd.DataFrame())
        wanted = pd.DataFrame(keys)
        if table.empty or wanted.empty or not set(columns) <= set(table):
            return [np.zeros((len(self.periods), len(wanted))) for _ in columns]
        first = table[list(keys)].iloc[: len(table) // self.count]
        first = first.assign(row=np.arange(len(first))).drop_duplicates(list(keys))
        row = wanted.merge(first, how="left").row.fillna(-1).to_numpy(dtype=np.int64)
        figures = []
        for column in columns:
            values = table[column].fillna(0).to_numpy(dtype=float).reshape(self.count, -1)
            usual = np.median(values) if "price" in column else 0.0
            figures.append(np.where(row >= 0, values[self.periods][:, row], usual))
        return figures
