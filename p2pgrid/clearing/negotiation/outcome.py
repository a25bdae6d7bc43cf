"""From an agreement to an equilibrium, and to the tolerances within which it is one."""

from __future__ import annotations

from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.case.market import Market
from p2pgrid.clearing.negotiation.options import Options
from p2pgrid.clearing.negotiation.parties import Parties
from p2pgrid.clearing.negotiation.rounds import Agreement
from p2pgrid.clearing.negotiation.split import Split
from p2pgrid.clearing.reading import read_equilibrium
from p2pgrid.market.charges import side_costs
from p2pgrid.market.trades import trade_prices
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.part import Log
from p2pgrid.results.verification import Tolerance
from p2pgrid.solvers.program import Solution

TIES = (
    "A negotiation ends at any of the equally good schedules. Costs are those of a central "
    "clearing, but who imports when, and so QoS and MiM, may differ."
)


def outcome(
    parties: Parties, agreement: Agreement, history: pd.DataFrame, options: Options
) -> tuple[Equilibrium, Log]:
    split = parties.split
    residuals = agreement.residuals
    market = parties.split.problem.horizon.market
    largest_gap = float(np.abs(residuals.gap).max(initial=0))
    equilibrium = _read(split, parties.plan, agreement)
    negotiated = equilibrium.trade
    trade_price = equilibrium.trade_price
    trades = market.graph.trades
    assert negotiated is not None and trade_price is not None

    # Each of an agent's prices comes from up to three links, and one more with a supplier.
    price_gap = float(np.abs(residuals.price_gap).max(initial=0))
    price_residual = (4 if market.supplier else 3) * price_gap
    energy_price = equilibrium.price - equilibrium.grid_price
    # Any price in a range suits an idle trade; report the one that a central clearing does.
    costs = side_costs(split.problem.horizon)
    has_range = (costs + costs[:, trades.reverse] > 0) | options.sign_limits
    is_idle = has_range & (np.abs(negotiated) <= largest_gap)
    is_open = is_idle | np.isnan(trade_price)
    trade_price = np.where(is_open, trade_prices(split.problem.horizon, energy_price), trade_price)
    is_restricted = options.sign_limits or agreement.frozen_in_round is not None
    if is_restricted:
        margin = trade_price - energy_price[:, trades.agent]
        in_use = np.abs(margin - np.sign(negotiated) * costs)
        off = np.where(is_idle, np.abs(margin) - costs, in_use)
        price_residual += float((off * market.may_trade).max(initial=0))
    columns = {"negotiated_mw": negotiated}
    if agreement.frozen_in_round is not None:
        never = np.zeros(negotiated.shape, dtype=np.int64)
        columns["frozen_in_round"] = _by_trade(split, agreement.frozen_in_round, never)
    are_fixed = is_restricted or bool(market.collective)
    equilibrium = replace(
        equilibrium,
        trade_price=trade_price,
        has_fixed_trades=are_fixed,
        trade_columns=columns,
    )

    facts = {
        "method": "admm",
        "solver": "admm",
        "iterations": len(history),
        "messages": int(history.messages.iloc[-1]),
        "imbalance_mw": parties.imbalance(),
        "largest_residual_mw": largest_gap,
        "price_residual_per_mwh": price_residual,
        "negotiation": asdict(options),
    }
    mismatch = _mismatch(split, residuals.gap)
    notes = [TIES] if market.collective else []
    if price_residual > 0.01 * split.links.price or mismatch > 0.01 * market.capacity.max():
        notes.append(
            f"This is an equilibrium only to within {mismatch:.2g} MW and {price_residual:.2g} per "
            "MWh. A tighter tolerance, without frozen trades or sign limits, comes nearer."
        )
    tolerance = Tolerance(mismatch_mw=mismatch, price_per_mwh=price_residual + 1e-9)
    return equilibrium, Log(facts, notes, tolerance, history)


def _read(split: Split, plan: Solution, agreement: Agreement) -> Equilibrium:
    """The parties' plans, with the links' prices as the duals of the rows that they replaced."""
    problem = split.problem
    links = split.links
    market = split.problem.horizon.market
    x = plan.x[: len(problem.program.cost)]
    duals = plan.duals.copy()
    were_rows = slice(links.span["trade"].stop, links.span["copy"].start)
    duals[split.rows] = (agreement.price * links.hours)[were_rows] * split.row_factor
    equilibrium = read_equilibrium(problem, Solution(x, duals))

    # A trade that is no link is barred, or lies between two of the supervisor's managers.
    shape = len(problem.horizon), len(market.graph)
    planned = equilibrium.trade if equilibrium.peer_trade is None else np.zeros(shape)
    quantity = agreement.quantity
    price = agreement.price
    exchanges = {
        kind: getattr(equilibrium, kind).copy() for kind in ("exchange", "reactive_exchange")
    }
    for kind, agreed in exchanges.items():
        span = links.span[kind]
        agreed[links.period[span], links.subject[span]] = quantity[span]
    equilibrium = replace(
        equilibrium,
        **exchanges,
        trade=_by_trade(split, np.array([quantity, -quantity]), planned),
        trade_price=_by_trade(split, np.array([price, price]), np.full(shape, np.nan)),
        peer_trade=None,
    )
    is_shifted = market.operators and problem.form.balances_reference_bus
    return _referred_to_slack(market, equilibrium) if is_shifted else equilibrium


def _by_trade(split: Split, by_end: np.ndarray, default: np.ndarray | None) -> np.ndarray:
    """Periods × directed trades, with `default` for those that are no link."""
    links = split.links
    span = split.links.span["trade"]
    table = np.array(default)
    once = links.subject[span]
    reverse = split.problem.horizon.market.graph.trades.reverse
    table[links.period[span], np.array([once, reverse[once]])] = by_end[:, span]
    return table


def _referred_to_slack(market: Market, equilibrium: Equilibrium) -> Equilibrium:
    """Move the reference bus's grid price into the trade prices. No agent's price changes."""
    assert equilibrium.trade_price is not None
    system = market.system
    shift = equilibrium.bus_grid_price[:, system.slack][:, system.island]
    of_agent = shift[:, market.agents.bus]
    return replace(
        equilibrium,
        grid_price=equilibrium.grid_price - of_agent,
        bus_grid_price=equilibrium.bus_grid_price - shift,
        exchange_price=equilibrium.exchange_price - shift[:, system.boundary_buses[0]],
        trade_price=equilibrium.trade_price + of_agent[:, market.graph.trades.agent],
    )


def _mismatch(split: Split, gap: Floats) -> float:
    """The most by which any party's books can be out, given what its links still disagree on."""
    links = split.links
    problem = split.problem
    if problem.horizon.market.operators and not problem.form.balances_reference_bus:
        # The reference bus takes it all.
        return float(sum_by(links.period, np.abs(gap), 1).max())
    return float(sum_by(links.party_period.ravel(), np.tile(np.abs(gap), 2), 1).max())
