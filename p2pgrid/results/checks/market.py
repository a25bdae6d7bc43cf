"""The checks on agents and their trades."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import Floats, ratio, sum_by
from p2pgrid.case.supplier import SIDES
from p2pgrid.gap import Gap, outside
from p2pgrid.market.assets.base import running_costs
from p2pgrid.market.charges import measure_parts, side_charges, side_costs
from p2pgrid.results.books import total_losses
from p2pgrid.results.checks.audit import TINY, Audit

OUT_OF_BALANCE = "is {} out of balance"


def reciprocity(audit: Audit) -> Iterator[Gap]:
    if not audit.trades:
        return
    size = audit.trades["p_mw"]
    price = audit.trades["trade_price_per_mwh"]
    reverse = audit.pairs.reverse
    off = np.abs(size + size[:, reverse])
    yield Gap(off, audit.power, audit.trade, "is {} MW off its reverse")
    off = np.abs(price - price[:, reverse])
    yield Gap(off, audit.price, audit.trade, "is priced {} off its reverse")


def energy(audit: Audit) -> Iterator[Gap]:
    """An agent's power is that of its assets, and all of it is sold or supplies losses."""
    market = audit.market
    trades = audit.trades
    allocated = audit.agents["allocated_loss_mw"]

    def balance(figure: Floats, total: Floats, what: str) -> Gap:
        return Gap(np.abs(figure - total), audit.power, audit.agent, f"is {{}} MW off its {what}")

    yield balance(audit.agents["p_mw"], market.per_agent(audit.assets["p_mw"]), "assets' sum")
    if trades:
        yield balance(audit.sold_inside, audit.over_trades(trades["p_mw"]), "trades and losses")
        yield balance(allocated, audit.over_trades(trades["loss_mw"]), "trades' losses")
    yield audit.equal("agents", "q_mvar", market.per_agent(audit.assets["q_mvar"]), audit.power)
    if trades:
        traded = audit.over_trades(np.abs(trades["p_mw"]))
        with_supply = traded + audit.imports + audit.exports
        yield audit.equal("agents", "traded_mw", with_supply, audit.power)
        yield _mean_distances(audit, traded)
    if "negotiated_mw" in trades:
        yield from _negotiated_volumes(audit)
    off = np.abs(allocated.sum(axis=1) - total_losses(audit.books))[:, None]
    yield Gap(off, audit.power, lambda _: "the allocated loss", "is {} MW off the grids'")


def _mean_distances(audit: Audit, traded: Floats) -> Gap:
    """The weighted departures of an agent's trades from its mean distance must cancel."""
    pairs = audit.pairs
    collective = audit.market.collective
    volume = audit.trades["p_mw"]
    if collective:  # a member's distance is that to its manager, whatever it trades
        is_to_manager = collective.manager[pairs.agent] == pairs.partner
        weight = is_to_manager + 0 * volume
        total_weight = np.ones(1)
        has_mean = collective.supplier.is_customer
    else:
        weight = np.abs(volume)
        total_weight = traded
        has_mean = traded > audit.power

    distance = audit.trades["electrical_distance_pu"]
    mean = audit.agents["electrical_distance_pu"]
    departure = audit.over_trades(weight * (distance - mean[..., pairs.agent]))
    off = ratio(np.abs(departure), np.maximum(total_weight, TINY), has_mean, 0)

    # Even an agent that hardly trades has no mean beyond the longest distance. A mean that is
    # missing where there should be one counts as 1 pu off.
    longest = np.max(distance, initial=0)
    out_of_range = np.nan_to_num(outside(mean, 0, longest))
    off = np.fmax(off, out_of_range) + np.isnan(off)
    fault = "has a mean distance {} pu off its trades'"
    return Gap(off, distance_tolerance(longest), audit.agent, fault)


def distance_tolerance(longest: float) -> float:
    """In pu. No solver's error enters a mean distance, so this only covers rounding."""
    return 1e-9 * longest + 1e-12


def _negotiated_volumes(audit: Audit) -> Iterator[Gap]:
    agreed = audit.trades["negotiated_mw"]
    yield audit.equal("trades", "negotiated_mw", -agreed[:, audit.pairs.reverse], audit.power)
    # With a supplier, settlement may move imports from one neighbour to another.
    if not audit.market.has_direct_supply:
        off = np.abs(audit.over_trades(agreed - audit.trades["p_mw"]))
        fault = "negotiated {} MW more or less than it trades"
        yield Gap(off, 2 * audit.power, audit.agent, fault)


def money(audit: Audit) -> Iterator[Gap]:
    """Each agent's money follows from its powers and its prices."""
    agents = audit.agents
    yield from _asset_costs(audit)

    earned = audit.market.per_agent(audit.assets["q_mvar"]) * agents["reactive_price_per_mvarh"]
    allowed = audit.money + audit.price * np.abs(agents["q_mvar"])
    yield audit.equal("agents", "reactive_revenue", earned, allowed)

    traded = np.fmax(agents["traded_mw"], np.abs(audit.net_sales))
    allowed = audit.money + audit.price * traded
    if audit.trades:
        yield from _revenue_and_fees(audit, allowed)

    # At an agent's optimum, every MWh that it sells nets it its own price.
    earned = agents["revenue"] - agents["fees"] - agents["charges"]
    off = np.abs(earned - agents["price_per_mwh"] * audit.net_sales)
    yield Gap(off * audit.is_free, allowed, audit.agent, "earns {} off its price times its sales")


def _asset_costs(audit: Audit) -> Iterator[Gap]:
    market = audit.market
    assets = audit.horizon.assets
    output = audit.assets["p_mw"]
    # An asset's cost is the area under its marginal cost, which is a straight line.
    cost = assets.fixed_cost + output * (assets.linear_cost + assets.marginal_cost(output)) / 2
    cost += running_costs(audit.horizon, output)
    allowed = audit.money + audit.tolerance.relative * np.abs(cost)
    yield audit.equal("assets", "cost", cost, allowed)
    allowed = market.per_agent(allowed) + audit.money
    yield audit.equal("agents", "cost", market.per_agent(cost), allowed)


def _revenue_and_fees(audit: Audit, allowed: Floats) -> Iterator[Gap]:
    trades = audit.trades
    from_supplier, supplier_fees = supplier_money(audit)

    price = trades["trade_price_per_mwh"] + trades["grid_price_per_mwh"]
    revenue = audit.over_trades(trades["p_mw"] * price) + from_supplier
    off = np.abs(audit.agents["revenue"] - revenue)
    yield Gap(off, allowed, audit.agent, "has a revenue {} off its trades'")

    fees = audit.over_trades(np.abs(trades["p_mw"]) * audit.pairs.fee) + supplier_fees
    off = np.abs(audit.agents["fees"] - fees)
    yield Gap(off, allowed, audit.agent, "has fees {} off its trades'")


def supplier_money(audit: Audit) -> tuple[Floats, Floats]:
    """What each agent earns from its exports less its imports, and the fees on both."""
    agents = audit.agents
    supplier = audit.market.supplier
    revenue = np.zeros(audit.net_sales.shape)
    fees = np.zeros(audit.net_sales.shape)
    if supplier:  # without one, the table lacks these columns
        for side, sign, fee in zip(SIDES, (-1, 1), supplier.fees, strict=True):
            price = agents[f"{side}_price_per_mwh"] + agents["grid_price_per_mwh"]
            revenue += sign * agents[f"{side}_mw"] * price
            fees += agents[f"{side}_mw"] * fee
    return revenue, fees


def cash(audit: Audit) -> Iterator[Gap]:
    """What agents pay goes to other agents or to operators."""
    allowed = cash_tolerance(audit)[:, None]
    off = np.abs(cash_left(audit, "reactive_revenue", "reactive_surplus"))[:, None]
    yield Gap(off, allowed, lambda _: "reactive cash", OUT_OF_BALANCE)
    if not audit.market.supplier:  # with one, cash leaves the market: see `supplier.cash`
        off = np.abs(cash_left(audit, "revenue", "surplus"))[:, None]
        yield Gap(off, allowed, lambda _: "the market's cash", OUT_OF_BALANCE)


def cash_left(audit: Audit, revenue: str, surplus: str) -> Floats:
    """For each whole period, a column of the agents plus a column of the operators."""
    per_hour = audit.agents[revenue].sum(axis=1) + audit.operators[surplus].sum(axis=1)
    return audit.horizon.hours * per_hour


def cash_tolerance(audit: Audit) -> Floats:
    """For each whole period. Each grid's power may be off, and so may the price of each sale."""
    of_grids = audit.money * max(len(audit.market.operators), 1)
    of_sales = audit.price * np.abs(audit.net_sales).sum(axis=1)
    return audit.horizon.hours * (of_grids + of_sales)


def charges(audit: Audit) -> Iterator[Gap]:
    """Each agent pays the rates on its trades and imports, and all of it reaches the operators."""
    horizon = audit.horizon
    market = audit.market
    count = len(market.operators)
    paid = audit.agents["charges"]
    allowed = audit.money + audit.tolerance.relative * np.abs(paid).sum(axis=1, keepdims=True)

    by_agent = horizon.import_charge[:, None] * audit.imports
    by_operator = np.zeros((len(horizon), 0))
    if count:
        by_operator = sum_by(market.agents.operator, by_agent, count)
    if market.charges_trades and audit.trades:
        size = np.abs(audit.trades["p_mw"])
        rate = side_charges(horizon)
        yield audit.equal("trades", "charge_per_mwh", rate, audit.price)
        by_agent = by_agent + audit.over_trades(size * rate)
        # Each partnership is listed in both directions, hence the half.
        on_trades = horizon.trade_rate[:, None] * size / 2 @ measure_parts(market)
        by_operator = by_operator + on_trades[:, :count]

    # Where trades are charged but their table is gone, only the sums can be compared.
    if audit.trades or not market.charges_trades:
        yield audit.equal("agents", "charges", by_agent, allowed)
        yield audit.equal("operators", "charges", by_operator, allowed)
    if count:
        off = np.abs(paid.sum(axis=1) - audit.operators["charges"].sum(axis=1))[:, None]
        yield Gap(off, allowed, lambda _: "the sum of the charges", "is {} off the operators'")


def limits(audit: Audit) -> Iterator[Gap]:
    negative = -np.minimum(audit.imports, audit.exports)
    yield Gap(negative, audit.power, audit.agent, "imports or exports {} MW less than nothing")
    if audit.trades:
        barred = np.abs(audit.trades["p_mw"]) * ~audit.market.may_trade
        yield Gap(barred, audit.power, audit.trade, "carries {} MW, although a goal bars it")


def equilibrium(audit: Audit) -> Iterator[Gap]:
    """An agent's prices agree with each other, and it would not change any of its trades."""
    agents = audit.agents
    energy_price = agents["price_per_mwh"] - agents["grid_price_per_mwh"]
    yield audit.equal("agents", "loss_price_per_mwh", energy_price, audit.price)
    if not audit.system.operators:
        yield audit.equal("agents", "grid_price_per_mwh", 0, audit.price)
        yield audit.equal("agents", "reactive_price_per_mvarh", 0, audit.price)
    if audit.trades:
        yield from _better_trades(audit)


def _better_trades(audit: Audit) -> Iterator[Gap]:
    agents = audit.agents
    trades = audit.trades
    pairs = audit.pairs
    grid_price = agents["grid_price_per_mwh"][:, pairs.agent]
    yield audit.equal("trades", "grid_price_per_mwh", grid_price, audit.price)

    energy_price = agents["price_per_mwh"][:, pairs.agent] - trades["grid_price_per_mwh"]
    margin = trades["trade_price_per_mwh"] - energy_price
    # Fees and charges are on a trade's size, so a move towards zero saves them.
    costs = side_costs(audit.horizon)
    cost_of_selling = np.where(trades["p_mw"] < -audit.power, -1, 1) * costs
    cost_of_buying = np.where(trades["p_mw"] > audit.power, -1, 1) * costs
    better = np.maximum(margin - cost_of_selling, -margin - cost_of_buying)
    is_free = audit.is_free[pairs.agent]
    applies = is_free & audit.is_free[pairs.partner] & audit.market.may_trade
    yield Gap(better * applies, audit.price, audit.trade, "would gain {} per MWh at another size")

    off = np.abs(trades["loss_price_per_mwh"] - energy_price) * is_free
    yield Gap(off, audit.price, audit.trade, "has losses priced {} off its agent's price")
