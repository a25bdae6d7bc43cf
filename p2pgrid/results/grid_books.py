"""The books of the grids: buses, lines, operators and exchanges."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, ratio, sum_by
from p2pgrid.case.market import Market
from p2pgrid.case.system import System
from p2pgrid.case.timeline import Horizon
from p2pgrid.grid.flows import angle_solver
from p2pgrid.grid.laws import GridState, no_load_losses
from p2pgrid.grid.losses import horizon_curves
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.results.books import Books, Columns, labels
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.prices import band_prices, price_parts, rating_prices

# In MW: an island that trades less than this has no mean trade price.
LEAST_VOLUME = 1e-12
# A market without grids has these tables too, with no rows.
GRID_COLUMNS = {
    "buses": (
        "grid", "bus", "price_per_mwh", "vm_pu", "va_degree", "grid_price_per_mwh",
        "reactive_price_per_mvarh", "energy_part_per_mwh", "congestion_part_per_mwh",
        "loss_part_per_mwh", "voltage_part_per_mwh", "shadow_price_per_pu", "no_load_loss_mw",
    ),
    "lines": (
        "grid", "line", "from_bus", "to_bus", "p_mw", "q_mvar", "loss_mw", "loading_percent",
        "rating_mva", "shadow_price_per_mvah", "loss_mvar", "kind", "element",
    ),
    "operators": (
        "grid", "losses_mw", "import_mw", "surplus", "reactive_surplus", "model", "policy",
        "socialized_share", "no_load_loss_mw",
    ),
    "exchanges": (
        "from_grid", "from_bus", "to_grid", "to_bus", "p_mw", "exchange_price_per_mwh", "q_mvar",
        "reactive_price_per_mvarh",
    ),
}  # fmt: skip


def grid_books(
    horizon: Horizon, allocations: Allocations, equilibrium: Equilibrium, books: Books
) -> Books:
    market = horizon.market
    nothing = np.zeros((len(horizon), 0))
    if not market.operators:
        return {table: dict.fromkeys(names, nothing) for table, names in GRID_COLUMNS.items()}
    system = market.system
    curves = horizon_curves(horizon)
    no_load = no_load_losses(market, equilibrium.voltage)
    in_kind = _supplied_in_kind(system, allocations, equilibrium, no_load)
    state = GridState.of(system, equilibrium.flow, equilibrium.reactive_flow, equilibrium.voltage)
    rating_price = rating_prices(system.lines, equilibrium, state.overload(curves))
    energy_price = energy_prices(market, books["agents"], books.get("trades"))
    return {
        "buses": _buses(market, equilibrium, state, energy_price, rating_price)
        | {"no_load_loss_mw": no_load},
        "lines": _lines(market, equilibrium, state.carried(curves), rating_price),
        "operators": _operators(market, equilibrium, books["agents"], in_kind, no_load),
        "exchanges": _exchanges(market.system, equilibrium),
    }


def _supplied_in_kind(
    system: System, allocations: Allocations, equilibrium: Equilibrium, no_load: Floats
) -> Floats:
    """By operator, the grid value of the losses that agents supply to it. It is credited that."""
    count = len(system.operators)
    by_line = equilibrium.loss
    if equilibrium.loss.any():
        by_line = allocations.line_values(equilibrium.grid_price) * equilibrium.loss
    by_bus = allocations.bus_values(equilibrium.grid_price) * no_load
    on_lines = sum_by(system.operator_of_line, by_line, count)
    return on_lines + sum_by(system.operator_of_bus, by_bus, count)


def energy_prices(market: Market, agents: Columns, trades: Columns | None) -> Floats:
    """By bus, its island's mean trade price by volume; without trades, its agents' own mean."""
    count = len(market.system.slack)
    island = market.agents.island
    if trades is None:  # they are pro rata, at the mean of their two agents' energy prices
        trade_island = island
        size = np.abs(agents["community_mw" if "community_mw" in agents else "traded_mw"])
        price = agents["loss_price_per_mwh"]
    else:
        trade_island = island[market.graph.trades.agent]
        size = np.abs(trades["p_mw"])
        price = trades["trade_price_per_mwh"]
    volume = sum_by(trade_island, size, count)
    agent_count = np.bincount(island, minlength=count)
    own_mean = ratio(
        sum_by(island, agents["loss_price_per_mwh"], count), agent_count, agent_count > 0
    )
    value = sum_by(trade_island, size * price, count)
    return ratio(value, volume, volume > LEAST_VOLUME, own_mean)[:, market.system.island]


def _grid_names(system: System) -> np.ndarray:
    return labels([operator.name for operator in system.operators])


def _angles(system: System, state: GridState) -> Floats:
    """Each bus's, from the drops along the lines. None drops where a zone's grids are joined."""
    drops = state.angle_drops()
    angles = np.zeros((len(drops), len(system.buses)))
    for zone in system.zones:
        joints = np.zeros((len(drops), len(zone.grid.lines) - len(zone.lines)))
        angles[:, zone.buses] = angle_solver(zone.grid)(np.hstack([drops[:, zone.lines], joints]))
    return angles


def _buses(
    market: Market,
    equilibrium: Equilibrium,
    state: GridState,
    energy_price: Floats,
    rating_price: Floats,
) -> Columns:
    system = market.system
    return {
        "grid": _grid_names(system)[system.operator_of_bus],
        "bus": system.buses.number,
        "price_per_mwh": energy_price + equilibrium.bus_grid_price,
        "vm_pu": equilibrium.voltage,
        "va_degree": np.degrees(_angles(system, state)),
        "grid_price_per_mwh": equilibrium.bus_grid_price,
        "reactive_price_per_mvarh": equilibrium.bus_reactive_price,
        "energy_part_per_mwh": energy_price,
        **price_parts(market, equilibrium, state, rating_price),
        "shadow_price_per_pu": band_prices(system, equilibrium),
    }


def _lines(
    market: Market, equilibrium: Equilibrium, carried: Floats, rating_price: Floats
) -> Columns:
    system = market.system
    lines = system.lines
    return {
        "grid": _grid_names(system)[system.operator_of_line],
        "line": labels(lines.name),
        "from_bus": system.buses.number[lines.start],
        "to_bus": system.buses.number[lines.end],
        "p_mw": equilibrium.flow,
        "q_mvar": equilibrium.reactive_flow,
        "loss_mw": equilibrium.loss,
        "loading_percent": 100 * carried / np.where(lines.rating > 0, lines.rating, np.inf),
        "rating_mva": lines.rating,
        "shadow_price_per_mvah": rating_price,
        "loss_mvar": equilibrium.reactive_loss,
        "kind": labels(lines.kind),
        "element": lines.element,
    }


def _operators(
    market: Market, equilibrium: Equilibrium, agents: Columns, in_kind: Floats, bus_no_load: Floats
) -> Columns:
    system = market.system
    count = len(market.operators)
    shares = market.own_shares
    upper, lower = (system.operator_of_bus[buses] for buses in system.boundary_buses)

    def received(by_boundary: Floats) -> Floats:
        return sum_by(lower, by_boundary, count) - sum_by(upper, by_boundary, count)

    no_load = sum_by(system.operator_of_bus, bus_no_load, count)
    imports = received(equilibrium.exchange)
    supplied = (equilibrium.imports - equilibrium.exports).sum(axis=1)
    imports[:, system.operator_of_bus[system.slack[0]]] += supplied

    paid_to_agents = sum_by(market.agents.operator, equilibrium.grid_price * agents["p_mw"], count)
    paid_to_grids = received(equilibrium.exchange * equilibrium.exchange_price)
    reactive_to_agents = sum_by(market.agents.operator, agents["reactive_revenue"], count)
    reactive_to_grids = received(
        equilibrium.reactive_exchange * equilibrium.reactive_exchange_price
    )
    policies = [
        "own" if shares and shares.lines[o.lines].any() else o.policy for o in market.operators
    ]
    return {
        "grid": _grid_names(system),
        "losses_mw": sum_by(system.operator_of_line, equilibrium.loss, count) + no_load,
        "import_mw": imports,
        "surplus": in_kind - paid_to_agents - paid_to_grids,
        "reactive_surplus": -reactive_to_agents - reactive_to_grids,
        "model": labels([o.model for o in market.operators]),
        "policy": labels(policies),
        "socialized_share": np.array([o.socialized_share for o in market.operators]),
        "no_load_loss_mw": no_load,
    }


def _exchanges(system: System, equilibrium: Equilibrium) -> Columns:
    names = _grid_names(system)
    upper, lower = system.boundary_buses
    return {
        "from_grid": names[system.operator_of_bus[upper]],
        "from_bus": system.buses.number[upper],
        "to_grid": names[system.operator_of_bus[lower]],
        "to_bus": system.buses.number[lower],
        "p_mw": equilibrium.exchange,
        "exchange_price_per_mwh": equilibrium.exchange_price,
        "q_mvar": equilibrium.reactive_exchange,
        "reactive_price_per_mvarh": equilibrium.reactive_exchange_price,
    }
