"""Each link's first quantity and price, from what was agreed before. New links start at zero."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.no_load import no_load_of
from p2pgrid.clearing.negotiation.links import Links, Start
from p2pgrid.clearing.negotiation.rounds import Agreement
from p2pgrid.clearing.negotiation.scales import boundary_units
from p2pgrid.clearing.negotiation.split import Split
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.results.books import labels
from p2pgrid.results.result import Result, record_of

# For each kind of link, the columns of a result's `agents` that hold its quantity and its price.
AGENT_COLUMNS = {
    "injection": ("p_mw", "grid_price_per_mwh"),
    "loss": ("allocated_loss_mw", "loss_price_per_mwh"),
    "reactive": ("q_mvar", "reactive_price_per_mvarh"),
}


def flat_start(split: Split) -> Start:
    """No flows and no prices, with every voltage at 1 pu."""
    links = split.links
    market = split.market
    quantity, price = np.zeros((2, len(links)))
    span = links.span["voltage"]
    quantity[span] = 1 / boundary_units(market, "voltage")[links.subject[span]]
    return Start(quantity, price)


def from_agreement(links: Links, last: Agreement) -> Start:
    """Within one market, only who owes losses to whom can change."""
    old_span = last.links.span["loss"]
    # A new link's position is -1, which picks the default that is appended below.
    position = _loss_keys(last.links).get_indexer(_loss_keys(links))

    def carried(values: Floats, default: float) -> Floats:
        losses = np.append(values[old_span], default)[position]
        return np.concatenate([values[: old_span.start], losses, values[old_span.stop :]])

    return Start(carried(last.quantity, 0), carried(last.price, links.price))


def _loss_keys(links: Links) -> pd.MultiIndex:
    """The agent, the operator and the period of each link for losses."""
    span = links.span["loss"]
    keys = [links.subject[span], links.party[1, span], links.period[span]]
    return pd.MultiIndex.from_arrays(keys)


def from_result(split: Split, allocations: Allocations, earlier: Result) -> Start:
    """Links are matched by name. Periods are matched by their labels, or else in order."""
    links = split.links
    market = split.market
    tables = _Tables(earlier, split)
    names = labels(market.agents.name)
    start = flat_start(split)

    def fill(kind: str, quantities: Floats, prices: Floats) -> None:
        span = links.span[kind]
        at = links.period[span], links.subject[span]
        start.quantity[span] = quantities[at]
        start.price[span] = prices[at]

    trades = market.graph.trades
    pairs = {"agent": names[trades.agent], "partner": names[trades.partner]}
    fill("trade", *tables.read("trades", pairs, "p_mw", "trade_price_per_mwh"))
    for kind, columns in AGENT_COLUMNS.items():
        fill(kind, *tables.read("agents", {"agent": names}, *columns))
    _fill_copies(start, split, tables)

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
        # The table of agents has their total losses, but each operator's part has its own link.
        span = links.span["loss"]
        operator = links.party[1, span] - len(market.agents)
        owed = _owed_losses(split, allocations, tables)
        start.quantity[span] = owed[operator, links.period[span], links.subject[span]]
    return start


def _fill_copies(start: Start, split: Split, tables: _Tables) -> None:
    """A supervisor's copies are of imports and exports. The one who imports pays the price."""
    names = labels(split.market.agents.name)
    quantity_by_column = np.zeros(len(split.program.cost))
    price_by_column = np.zeros(len(split.program.cost))
    for side, sign in (("import", -1), ("export", 1)):
        agents, columns = split.problem.places.variable(f"{side}s")
        keys = {"agent": names[agents]}
        amounts, prices = tables.read("agents", keys, f"{side}_mw", f"{side}_price_per_mwh")
        quantity_by_column[columns] = amounts
        price_by_column[columns] = sign * prices
    span = split.links.span["copy"]
    originals = split.links.subject[span]
    start.quantity[span] = quantity_by_column[originals]
    start.price[span] = price_by_column[originals]


def _owed_losses(split: Split, allocations: Allocations, tables: _Tables) -> Floats:
    """Operators × periods × agents: the earlier losses, under the present allocation."""
    market = split.market
    system = market.system
    grids = labels([operator.name for operator in market.operators])
    keys = {"grid": grids[system.operator_of_line], "line": labels(system.lines.name)}
    (line_loss,) = tables.read("lines", keys, "loss_mw")
    (no_load,) = tables.read("operators", {"grid": grids}, "no_load_loss_mw")
    # A start may be rough, so an operator's islands get equal parts of its no-load losses.
    pool_operator = no_load_of(market).operator
    by_pool = no_load[:, pool_operator] / np.bincount(pool_operator)[pool_operator]
    no_load_shares = allocations.at(0).no_load_per_agent.T
    owed = []
    for operator in range(len(grids)):
        of_lines = allocations.agent_losses(line_loss * (system.operator_of_line == operator))
        of_no_load = (by_pool * (pool_operator == operator)) @ no_load_shares
        owed.append(of_lines + of_no_load)
    return np.array(owed)


class _Tables:
    """An earlier result's figures, in the periods of the horizon that is to be negotiated."""

    def __init__(self, earlier: Result, split: Split) -> None:
        horizon = split.problem.horizon
        known = record_of(earlier).labels
        self.earlier = earlier
        self.period_count = len(known)
        by_label = known.get_indexer(horizon.timeline.profiles.table.index[horizon.span])
        in_order = np.arange(horizon.span.start, horizon.span.stop) % self.period_count
        self.periods: Ints = np.where(by_label >= 0, by_label, in_order)

    def read(self, name: str, keys: dict[str, Any], *columns: str) -> list[Floats]:
        """Periods × keys. What the table lacks is zero or, for a price, the median."""
        table = getattr(self.earlier, name, pd.DataFrame())
        wanted = pd.DataFrame(keys)
        if table.empty or wanted.empty or not set(columns) <= set(table):
            return [np.zeros((len(self.periods), len(wanted))) for _ in columns]
        # Every period has the same rows, so the first shows where each key is. A missing one is -1.
        first = table[list(keys)].iloc[: len(table) // self.period_count]
        first = first.assign(row=np.arange(len(first))).drop_duplicates(list(keys))
        row = wanted.merge(first, how="left").row.fillna(-1).to_numpy(dtype=np.int64)
        figures = []
        for column in columns:
            values = table[column].fillna(0).to_numpy(dtype=float).reshape(self.period_count, -1)
            usual = np.median(values) if "price" in column else 0.0
            figures.append(np.where(row >= 0, values[self.periods][:, row], usual))
        return figures
