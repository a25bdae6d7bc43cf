"""The checks on agents and their trades."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import Floats, ratio, sum_by
from p2pgrid.case.supplier import SIDES
from p2pgrid.gap import Gap, gain, outside
from p2pgrid.market.assets.base import running_costs
from p2pgrid.market.charges import measure_parts, side_charges, side_costs
from p2pgrid.market.goals import ROUNDING, goal_costs
from p2pgrid.results.books import total_losses
from p2pgrid.results.checks.audit import Audit


def reciprocity(audit: Audit) -> Iterator[Gap]:
    if audit.trades:
        size = audit.trades["p_mw"]
        price = audit.trades["trade_price_per_mwh"]
        back = audit.pairs.reverse
        yield Gap(
            np.abs(size + size[:, back]), audit.power, audit.trade, "is {} MW off its reverse"
        )
        off = np.abs(price - price[:, back])
        yield Gap(off, audit.price, audit.trade, "is priced {} off its reverse")


def energy(audit: Audit) -> Iterator[Gap]:
    agents = audit.agents
    trades = audit.trades
    allocated = audit.agents["allocated_loss_mw"]
    sold_inside = audit.net_sales - audit.exports + audit.imports
    sums = [(agents["p_mw"], audit.market.per_agent(audit.assets["p_mw"]), "assets' sum")]
    if trades:
        sums.append((sold_inside, audit.over_trades(trades["p_mw"]), "trades and losses"))
        sums.append((allocated, audit.over_trades(trades["loss_mw"]), "trades' losses"))
    if audit.market.supplier:
        sums.append((sold_inside, agents["community_mw"], "community trades"))
    for figure, total, what in sums:
        yield Gap(np.abs(figure - total), audit.power, audit.agent, f"is {{}} MW off its {what}")
    yield audit.equal(
        "agents", "q_mvar", audit.market.per_agent(audit.assets["q_mvar"]), audit.power
    )
    if trades:
        yield from _volumes(audit)
    missing = allocated.sum(axis=1) - total_losses(audit.books)
    fault = "is {} MW off the grids'"
    yield Gap(np.abs(missing)[:, None], audit.power, lambda _: "the allocated loss", fault)


def _volumes(audit: Audit) -> Iterator[Gap]:
    agents = audit.agents
    trades = audit.trades
    collective = audit.market.collective
    size = np.abs(trades["p_mw"])
    distance = trades["electrical_distance_pu"]
    traded = audit.over_trades(size)
    yield audit.equal("agents", "traded_mw", traded + audit.imports + audit.exports, audit.power)

    # Each trade's departure from its agent's mean distance, by volume, must cancel.
    mean = agents["electrical_distance_pu"]
    is_trading = traded > audit.power
    if collective:  # a member's distance is that to its manager
        size = (collective.manager[audit.pairs.agent] == audit.pairs.partner) * 1.0
        size = size + 0 * trades["p_mw"]
        traded = np.ones(1)
        is_trading = collective.supplier.is_customer
    departure = audit.over_trades(size * (distance - mean[..., audit.pairs.agent]))
    off = ratio(np.abs(departure), np.maximum(traded, 1e-300), is_trading, 0)
    longest = np.max(distance, initial=0)
    off = np.fmax(off, np.nan_to_num(outside(mean, 0, longest))) + np.isnan(off)
    yield Gap(off, 1e-9 * longest + 1e-12, audit.agent, "has a mean distance {} pu off its trades'")

    if "negotiated_mw" in trades:
        agreed = trades["negotiated_mw"]
        yield audit.equal("trades", "negotiated_mw", -agreed[:, audit.pairs.reverse], audit.power)
        # With a supplier, settlement may move imports from one neighbour to another.
        if not audit.market.has_direct_supply:
            off = np.abs(audit.over_trades(agreed - trades["p_mw"]))
            fault = "negotiated {} MW more or less than it trades"
            yield Gap(off, 2 * audit.power, audit.agent, fault)


def money(audit: Audit) -> Iterator[Gap]:
    agents = audit.agents
    trades = audit.trades
    traded = np.fmax(agents["traded_mw"], np.abs(audit.net_sales))
    allowed = audit.money + audit.price * traded
    assets = audit.horizon.assets
    output = audit.assets["p_mw"]
    # An asset's cost is the area under its marginal cost, which is a straight line.
    cost = assets.fixed_cost + output * (assets.linear_cost + assets.marginal_cost(output)) / 2
    cost += running_costs(audit.horizon, output)
    exact = audit.money + audit.tolerance.relative * np.abs(cost)
    yield audit.equal("assets", "cost", cost, exact)
    yield audit.equal(
        "agents", "cost", audit.market.per_agent(cost), audit.market.per_agent(exact) + audit.money
    )
    earned = audit.market.per_agent(audit.assets["q_mvar"]) * agents["reactive_price_per_mvarh"]
    yield audit.equal(
        "agents", "reactive_revenue", earned, audit.money + audit.price * np.abs(agents["q_mvar"])
    )
    if trades:
        price = trades["trade_price_per_mwh"] + trades["grid_price_per_mwh"]
        revenue = audit.over_trades(trades["p_mw"] * price)
        fees = audit.over_trades(np.abs(trades["p_mw"]) * audit.pairs.fee)
        from_supplier, supplier_fees = supplier_money(audit)
        revenue += from_supplier
        fees += supplier_fees
        off = np.abs(agents["revenue"] - revenue)
        yield Gap(off, allowed, audit.agent, "has a revenue {} off its trades'")
        yield Gap(
            np.abs(agents["fees"] - fees), allowed, audit.agent, "has fees {} off its trades'"
        )
    earned = agents["revenue"] - agents["fees"] - agents["charges"]
    off = np.abs(earned - agents["price_per_mwh"] * audit.net_sales)
    yield Gap(off * audit.is_free, allowed, audit.agent, "earns {} off its price times its sales")
    yield from _cash(audit)


def supplier_money(audit: Audit) -> tuple[Floats, Floats]:
    """What each agent earns from its exports less its imports, and the fees on both."""
    agents = audit.agents
    revenue = np.zeros(audit.net_sales.shape)
    fees = np.zeros(audit.net_sales.shape)
    if audit.market.supplier:
        for side, sign, fee in zip(SIDES, (-1, 1), audit.market.supplier.fees, strict=True):
            price = agents[f"{side}_price_per_mwh"] + agents["grid_price_per_mwh"]
            revenue += sign * agents[f"{side}_mw"] * price
            fees += agents[f"{side}_mw"] * fee
    return revenue, fees


def charges(audit: Audit) -> Iterator[Gap]:
    """Each agent pays the rates on its trades and imports, and all of it reaches the operators."""
    horizon = audit.horizon
    market = audit.market
    paid = audit.agents["charges"]
    allowed = audit.money + audit.tolerance.relative * np.abs(paid).sum(axis=1, keepdims=True)
    owed = horizon.import_charge[:, None] * audit.imports
    count = len(market.operators)
    due = sum_by(market.agents.operator, owed, count) if count else np.zeros((len(horizon), 0))
    if market.charges_trades and audit.trades:
        size = np.abs(audit.trades["p_mw"])
        yield audit.equal("trades", "charge_per_mwh", side_charges(horizon), audit.price)
        owed = owed + audit.over_trades(size * side_charges(horizon))
        due = due + (horizon.trade_rate[:, None] * size / 2 @ measure_parts(market))[:, :count]
    if audit.trades or not market.charges_trades:
        yield audit.equal("agents", "charges", owed, allowed)
        yield audit.equal("operators", "charges", due, allowed)
    if count:
        kept = np.abs(paid.sum(axis=1) - audit.operators["charges"].sum(axis=1))[:, None]
        yield Gap(kept, allowed, lambda _: "the sum of the charges", "is {} off the operators'")


def _cash(audit: Audit) -> Iterator[Gap]:
    """What agents pay goes to other agents, to operators, to the supplier or to a goal."""
    horizon = audit.horizon
    market = audit.market
    hours = audit.horizon.hours
    allowed = audit.money * max(len(market.operators), 1)
    allowed = hours * (allowed + audit.price * np.abs(audit.net_sales).sum(axis=1))
    cash, reactive_cash = (
        hours * (audit.agents[earned].sum(axis=1) + audit.operators[surplus].sum(axis=1))
        for earned, surplus in (("revenue", "surplus"), ("reactive_revenue", "reactive_surplus"))
    )
    fault = "is {} out of balance"
    yield Gap(np.abs(reactive_cash)[:, None], allowed[:, None], lambda _: "reactive cash", fault)
    if not market.supplier:
        yield Gap(np.abs(cash)[:, None], allowed[:, None], lambda _: "the market's cash", fault)
    elif audit.is_free.all():
        buy, sell = horizon.tariff.T
        cash += hours * (buy * audit.imports.sum(axis=1) - sell * audit.exports.sum(axis=1))
        cash += goal_costs(horizon, audit.imports, audit.exports)
        # A norm is charged over the whole horizon; l2 falls short by as much as it is rounded off.
        rounding = (
            sum(norm.penalty for norm in horizon.timeline.norms if norm.kind == "l2") * ROUNDING
        )
        allowed = allowed.sum() + rounding * market.capacity.sum()
        yield Gap(np.abs(cash.sum()), allowed, lambda _: "the market's cash", fault)


def limits(audit: Audit) -> Iterator[Gap]:
    negative = -np.minimum(audit.imports, audit.exports)
    yield Gap(negative, audit.power, audit.agent, "imports or exports {} MW less than nothing")
    if audit.trades:
        barred = np.abs(audit.trades["p_mw"]) * ~audit.market.may_trade
        yield Gap(barred, audit.power, audit.trade, "carries {} MW, although a goal bars it")


def equilibrium(audit: Audit) -> Iterator[Gap]:
    agents = audit.agents
    trades = audit.trades
    supplier = audit.market.supplier
    energy_price = agents["price_per_mwh"] - agents["grid_price_per_mwh"]
    yield audit.equal("agents", "loss_price_per_mwh", energy_price, audit.price)
    if not audit.system.operators:
        yield audit.equal("agents", "grid_price_per_mwh", 0, audit.price)
        yield audit.equal("agents", "reactive_price_per_mvarh", 0, audit.price)
    for side, sign, fee in zip(SIDES, (1, -1), supplier.fees, strict=True) if supplier else ():
        margin = sign * (energy_price - agents[f"{side}_price_per_mwh"]) - fee
        margin -= audit.horizon.import_charge[:, None] * (sign > 0)
        better = gain(margin, agents[f"{side}_mw"] > audit.power, True)
        applies = audit.is_free & supplier.is_customer
        fault = f"would gain {{}} per MWh at another {side}"
        yield Gap(better * applies, audit.price, audit.agent, fault)
    if not trades:
        return
    pairs = audit.pairs
    costs = side_costs(audit.horizon)
    yield audit.equal(
        "trades", "grid_price_per_mwh", agents["grid_price_per_mwh"][:, pairs.agent], audit.price
    )
    net_price = agents["price_per_mwh"][:, pairs.agent] - trades["grid_price_per_mwh"]
    margin = trades["trade_price_per_mwh"] - net_price
    to_sell = np.where(trades["p_mw"] < -audit.power, -1, 1) * costs
    to_buy = np.where(trades["p_mw"] > audit.power, -1, 1) * costs
    better = np.maximum(margin - to_sell, -margin - to_buy)
    is_free = audit.is_free[pairs.agent]
    applies = is_free & audit.is_free[pairs.partner] & audit.market.may_trade
    yield Gap(better * applies, audit.price, audit.trade, "would gain {} per MWh at another size")
    off = np.abs(trades["loss_price_per_mwh"] - net_price) * is_free
    yield Gap(off, audit.price, audit.trade, "has losses priced {} off its agent's price")
