"""From an agreement to an equilibrium, and to the tolerances within which it is one."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import NamedTuple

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

OPEN_SCHEDULE = (
    "A negotiation ends at any of the equally good schedules. Costs are those of a central "
    "clearing, but who imports when, and so QoS and MiM, may differ."
)
# An agent's price is made of the prices of up to so many links, and one more with a supplier.
LINKS_IN_A_PRICE = 3
# A note warns of residuals above this share of the typical price, or of the largest capacity.
NOTEWORTHY_RESIDUAL = 0.01
PRICE_ROUNDING = 1e-9  # per MWh


class _TradePrices(NamedTuple):
    prices: Floats  # periods × directed trades
    largest_error: float  # the most by which one of them is not optimal for its agent


def outcome(
    parties: Parties, agreement: Agreement, history: pd.DataFrame, options: Options
) -> tuple[Equilibrium, Log]:
    split = parties.split
    market = split.market
    residuals = agreement.residuals
    equilibrium = _read(split, parties.plan, agreement)
    negotiated = equilibrium.trade
    assert negotiated is not None
    reported = _trade_prices(split, equilibrium, residuals.largest_gap, options.sign_limits)

    links_in_a_price = LINKS_IN_A_PRICE + bool(market.supplier)
    price_residual = links_in_a_price * residuals.largest_price_gap
    # A trade that is frozen or limited in sign can stop short of the optimum without any gap.
    is_restricted = options.sign_limits or agreement.frozen_in_round is not None
    if is_restricted:
        price_residual += reported.largest_error

    columns = {"negotiated_mw": negotiated}
    if agreement.frozen_in_round is not None:
        never = np.zeros(negotiated.shape, dtype=np.int64)
        columns["frozen_in_round"] = _by_trade(split, agreement.frozen_in_round, never)
    equilibrium = replace(
        equilibrium,
        trade_price=reported.prices,
        has_fixed_trades=is_restricted or bool(market.collective),
        trade_columns=columns,
    )
    return equilibrium, _log(parties, agreement, history, options, price_residual)


def _trade_prices(
    split: Split, equilibrium: Equilibrium, largest_gap: float, sign_limits: bool
) -> _TradePrices:
    """The links' prices, or a central clearing's for a trade whose price they leave open."""
    horizon = split.problem.horizon
    trades = split.market.graph.trades
    negotiated = equilibrium.trade
    agreed_price = equilibrium.trade_price
    assert negotiated is not None and agreed_price is not None
    energy_price = equilibrium.price - equilibrium.grid_price
    costs = side_costs(horizon)

    # With costs or sign limits, any price in a range suits an idle trade.
    has_range = (costs + costs[:, trades.reverse] > 0) | sign_limits
    is_idle = has_range & (np.abs(negotiated) <= largest_gap)
    is_open = is_idle | np.isnan(agreed_price)
    prices = np.where(is_open, trade_prices(horizon, energy_price), agreed_price)

    # At an optimum, the margin on a trade equals its cost if it is used, and is within it if not.
    margin = prices - energy_price[:, trades.agent]
    error_if_used = np.abs(margin - np.sign(negotiated) * costs)
    error = np.where(is_idle, np.abs(margin) - costs, error_if_used)
    return _TradePrices(prices, float((error * split.market.may_trade).max(initial=0)))


def _log(
    parties: Parties,
    agreement: Agreement,
    history: pd.DataFrame,
    options: Options,
    price_residual: float,
) -> Log:
    split = parties.split
    market = split.market
    residuals = agreement.residuals
    facts = {
        "method": "admm",
        "solver": "admm",
        "iterations": len(history),
        "messages": int(history.messages.iloc[-1]),
        "imbalance_mw": parties.imbalance(),
        "largest_residual_mw": residuals.largest_gap,
        "price_residual_per_mwh": price_residual,
        "negotiation": asdict(options),
    }
    mismatch = _mismatch(split, residuals.gap)
    notes = [OPEN_SCHEDULE] if market.collective else []
    has_rough_prices = price_residual > NOTEWORTHY_RESIDUAL * split.links.price
    if has_rough_prices or mismatch > NOTEWORTHY_RESIDUAL * market.capacity.max():
        notes.append(
            f"This is an equilibrium only to within {mismatch:.2g} MW and {price_residual:.2g} per "
            "MWh. A tighter tolerance, without frozen trades or sign limits, comes nearer."
        )
    tolerance = Tolerance(mismatch_mw=mismatch, price_per_mwh=price_residual + PRICE_ROUNDING)
    return Log(facts, notes, tolerance, history)


def _read(split: Split, plan: Solution, agreement: Agreement) -> Equilibrium:
    """The parties' plans, with the links' prices as the duals of the rows that they replaced."""
    problem = split.problem
    links = split.links
    market = split.market
    x = plan.x[: len(problem.program.cost)]  # without the supervisor's copies
    duals = plan.duals.copy()
    were_rows = slice(links.span["trade"].stop, links.span["copy"].start)
    duals[split.rows] = (agreement.price * links.hours)[were_rows] * split.row_factor
    equilibrium = read_equilibrium(problem, Solution(x, duals))

    # A trade that is no link is barred, or lies between two of the supervisor's managers.
    shape = len(problem.horizon), len(market.graph)
    planned = equilibrium.trade if equilibrium.peer_trade is None else np.zeros(shape)
    quantity = agreement.quantity
    price = agreement.price
    # Two operators' plans differ by their gap, so report the exchange half way between them.
    exchanges = {}
    for kind in ("exchange", "reactive_exchange"):
        span = links.span[kind]
        exchanges[kind] = getattr(equilibrium, kind).copy()
        exchanges[kind][links.period[span], links.subject[span]] = quantity[span]
    equilibrium = replace(
        equilibrium,
        **exchanges,
        trade=_by_trade(split, np.array([quantity, -quantity]), planned),
        trade_price=_by_trade(split, np.array([price, price]), np.full(shape, np.nan)),
        peer_trade=None,
    )
    if market.operators and problem.form.balances_reference_bus:
        return _referred_to_slack(market, equilibrium)
    return equilibrium


def _by_trade(split: Split, by_end: np.ndarray, default: np.ndarray | None) -> np.ndarray:
    """Periods × directed trades, with `default` for those that are no link."""
    links = split.links
    span = links.span["trade"]
    table = np.array(default)
    forward = links.subject[span]
    reverse = split.market.graph.trades.reverse
    table[links.period[span], np.array([forward, reverse[forward]])] = by_end[:, span]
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
    if split.market.operators and not split.problem.form.balances_reference_bus:
        # The reference bus has no balance of its own, so all of a period's gaps end up there.
        return float(sum_by(links.period, np.abs(gap), 1).max())
    by_end = np.tile(np.abs(gap), 2)
    return float(sum_by(links.party_period.ravel(), by_end, 1).max())
