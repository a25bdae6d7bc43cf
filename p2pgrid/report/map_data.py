"""What the map shows of a case and of its results, as plain lists and packed arrays."""

from __future__ import annotations

import base64
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.case import Case, market_of, period_hours
from p2pgrid.case.market import Market
from p2pgrid.case.roles import agent_kinds
from p2pgrid.errors import InputError
from p2pgrid.plots.layout import system_positions
from p2pgrid.results.books import Books, Columns
from p2pgrid.results.result import Result, record_of
from p2pgrid.results.stretches import stretches
from p2pgrid.results.tables import listed
from p2pgrid.results.units import Units

# A page holds up to so many figures of each result, at about five bytes each.
MOST_FIGURES = 2_000_000
# Of trades that do not follow from the net sales, it holds each agent's largest.
MOST_TRADES = 12


def layout(case: Case) -> dict[str, Any]:
    """The nodes, the lines and the agents. Without a grid, the agents are the nodes."""
    market = market_of(case)
    units = Units.of(case)
    system = market.system
    count = len(market.agents)
    agents: dict[str, Any] = {"name": list(market.agents.name), "kind": list(agent_kinds(market))}
    content: dict[str, Any] = {
        "units": {"price": units.per_energy, "power": units.watts, "noun": units.noun}
    }
    content["hasSupplier"] = bool(market.supplier)
    if not system.operators:
        turn = 2 * np.pi * np.arange(count) / count
        nodes = {"name": _node_names(market), "at": np.c_[np.sin(turn), np.cos(turn)].tolist()}
        agents["node"] = list(range(count))
        lines: dict[str, Any] = {"name": [], "ends": []}
        return content | {"nodes": nodes, "lines": lines, "joints": [], "agents": agents}

    places = system_positions(system).round(6)
    upper, lower = system.boundary_buses
    buses = system.buses
    branches = system.lines
    grids = [o.name for o in system.operators]
    is_tie = ~buses.listed[upper]  # which ends at a copy of the other grid's bus
    places[upper[is_tie]] = places[lower[is_tie]]
    shown = np.flatnonzero(buses.listed)
    node = np.cumsum(buses.listed) - 1
    grid = system.operator_of_bus[shown]
    # A grid's name goes beside its outermost bus, where there is room.
    from_centre = np.hypot(*(places[shown] - places.mean(axis=0)).T)
    segments = np.hstack([places[branches.start], places[branches.end]])
    agents["node"] = node[market.agents.bus].tolist()
    return content | {
        "nodes": {
            "name": _node_names(market),
            "at": places[shown].tolist(),
            "grid": grid.tolist(),
            "isFeeder": np.isin(grid, system.operator_of_bus[lower[~is_tie]]).tolist(),
        },
        "grids": grids,
        "gridLabels": [
            int(np.argmax(np.where(grid == k, from_centre, -1))) for k in range(len(grids))
        ],
        "lines": {
            "name": _line_names(market),
            "ends": segments[branches.listed].tolist(),
            "grid": system.operator_of_line[branches.listed].tolist(),
        },
        "joints": np.vstack(
            [segments[~branches.listed], np.c_[places[upper], places[lower]]]
        ).tolist(),
        "jointGrids": [*system.operator_of_line[~branches.listed].tolist(), *[-1] * len(upper)],
        "root": int(node[system.slack[0]]),
        "agents": agents,
    }


def _node_names(market: Market) -> list[str]:
    system = market.system
    if not system.operators:
        return list(market.agents.name)
    grids = [operator.name for operator in system.operators]
    shown = np.flatnonzero(system.buses.listed)
    return [f"Bus {system.buses.number[k]} of {grids[system.operator_of_bus[k]]}" for k in shown]


def _line_names(market: Market) -> list[str]:
    system = market.system
    if not system.operators:
        return []
    return [system.describe_line(int(k)) for k in np.flatnonzero(system.lines.listed)]


def figures(result: Result, against: Result | None) -> dict[str, Any]:
    """Each is steps × elements. A run too long for a page has several periods to a step."""
    record = record_of(result)
    market = market_of(result.case)
    periods = record.digest.by_period
    lists_trades = "trades" in record.books and not _is_pro_rata(market)
    per_agent = 4 + (2 * MOST_TRADES if lists_trades else 0)
    width = per_agent * len(market.agents) + 4 * market.system.line_count
    size = -(-len(periods) * width // MOST_FIGURES)
    # Each step shows its period with the fullest line, or else with the highest price.
    stress = periods.highest_loading.fillna(periods.highest_price).reset_index(drop=True)
    chosen = stress.groupby(stress.index // size).idxmax().to_numpy()
    labels = periods.index[chosen]
    has_dates = isinstance(labels, pd.DatetimeIndex)
    content: dict[str, Any] = {
        "steps": list(labels.strftime("%Y-%m-%d %H:%M") if has_dates else labels.map(str)),
        "hasDates": has_dates,
        "periodsPerStep": min(size, len(periods)),
        "firstStep": int(record.position(None) // size),
        "trades": "listed" if lists_trades else "pro rata" if _is_pro_rata(market) else None,
        "figures": _packed(result, Units.of(result.case), chosen, lists_trades=lists_trades),
    }
    if against is not None:
        content["others"] = _packed(against, Units.of(result.case), chosen, lists_trades=False)
        content["otherAgents"] = list(market_of(against.case).agents.name)
    return content


def _is_pro_rata(market: Market) -> bool:
    """Then the page works out any agent's trades from the net sales, and need not hold them."""
    graph = market.graph
    is_direct = market.settings.market.trade_rule == "direct"
    is_one_group = len(graph.cliques) == 1 and not len(graph.partnerships)
    return is_direct and is_one_group and market.is_frictionless and not market.collective


def check_alike(result: Result, drawn: dict[str, Any], against: Result) -> None:
    """Refuse a second result that does not fit on the map. `drawn` is the first one's layout."""
    if not isinstance(against, Result):
        raise InputError(f"`against` must be a result, not a {type(against).__name__}.")
    other = market_of(against.case)
    for part, names, noun in (
        ("nodes", _node_names(other), "buses or agents"),
        ("lines", _line_names(other), "lines"),
    ):
        if drawn[part]["name"] != names:
            raise InputError(f"the other result has other {noun}. Give one on the same grids.")
    if not period_hours(result.case).equals(period_hours(against.case)):
        raise InputError("the other result has other periods. Give one over the same time.")
    if result.case.settings.currency != against.case.settings.currency:
        raise InputError("the other result has another currency. Give one in the same.")


def _packed(result: Result, units: Units, chosen: Ints, *, lists_trades: bool) -> dict[str, str]:
    record = record_of(result)
    timeline = record.timeline
    parts = defaultdict(list)
    names = ["agents", "buses", "lines", *(["trades"] if lists_trades else [])]
    for stretch in stretches(timeline, record.current_books(), *names):
        rows = chosen[(chosen >= stretch.span.start) & (chosen < stretch.span.stop)]
        books = {
            name: {
                key: column[rows - stretch.span.start][:, listed(timeline, name)]
                for key, column in columns.items()
                if column.ndim > 1
            }
            for name, columns in stretch.books.items()
        }
        for key, column in _columns(timeline.market, books, units).items():
            parts[key].append(column.astype("<f4").tobytes())
    return {key: base64.b64encode(b"".join(pieces)).decode() for key, pieces in parts.items()}


def _columns(market: Market, books: Books, units: Units) -> Columns:
    agents = books["agents"]
    lines = books["lines"]
    nodes = books["buses"] if market.operators else agents
    supplied = agents.get("export_mw", 0) - agents.get("import_mw", 0) + 0 * agents["p_mw"]
    columns = {
        "price": units.price_factor * nodes["price_per_mwh"],
        "voltage": nodes.get("vm_pu", np.nan * nodes["price_per_mwh"]),
        "loading": lines["loading_percent"],
        "flow": units.per_mw * lines["p_mw"],
        "agentPrice": units.price_factor * agents["price_per_mwh"],
        "power": units.per_mw * agents["p_mw"],
        "toSupplier": units.per_mw * supplied,
        "toPeers": units.per_mw * (agents["p_mw"] - agents["allocated_loss_mw"] - supplied),
    }
    if "trades" in books:
        columns["partner"], sold = _largest_trades(market, books["trades"]["p_mw"])
        columns["sold"] = units.per_mw * sold
    return columns


def _largest_trades(market: Market, sold: Floats) -> tuple[Floats, Floats]:
    """Periods × agents × MOST_TRADES: the partners, and what is sold to each."""
    pairs = market.graph.trades
    shape = (len(sold), len(market.agents), MOST_TRADES)
    partners = np.zeros(shape)
    amounts = np.zeros(shape)
    agent = np.sort(pairs.agent)
    rank = np.arange(len(agent)) - np.searchsorted(agent, agent)
    is_kept = rank < MOST_TRADES
    for period, sizes in enumerate(sold):
        largest = np.lexsort((-np.abs(sizes), pairs.agent))[is_kept]
        partners[period, agent[is_kept], rank[is_kept]] = pairs.partner[largest]
        amounts[period, agent[is_kept], rank[is_kept]] = sizes[largest]
    return partners, amounts
