"""What a result shows, in plain sentences and tables."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from p2pgrid.case.case import contents_of, market_of
from p2pgrid.report import bills, terms
from p2pgrid.report.groups import by_grid, by_kind, named
from p2pgrid.report.markup import (
    MOST_NAMED,
    Block,
    Table,
    count,
    facts,
    frame,
    long_table,
)
from p2pgrid.results.result import Result, record_of
from p2pgrid.results.units import Units, amount, number

FULL_PERCENT = 99.99


def findings(result: Result) -> Iterator[str]:
    """The answer first: the bills if there are any, and else the cost."""
    record = record_of(result)
    units = Units.of(result.case)
    periods = record.digest.by_period
    yield from bills.findings(result)
    produced_mw = periods.generation_mw @ periods.hours / periods.hours.sum()
    cost = "a net benefit" if result.total_cost < 0 else "a total cost"
    made = f"The {units.noun}s produce {units.quantity(produced_mw)}"
    money = f"{amount(abs(result.total_cost))} {units.money}"
    if not market_of(result.case).supplier:
        yield f"{made}, at {cost} of {money}."
    else:
        imported, exported = (
            units.energy(result.summary[f"{k}_mwh"]) for k in ("import", "export")
        )
        yield f"{made}. They import {imported} from the supplier, and export {exported}."
    yield _of_prices(result)
    if len(record.digest.mean["lines"]):
        yield from _of_losses(result)
        yield from _of_limits(result)
    if result.history is not None:
        yield f"The parties agreed after {count(len(result.history), 'round')} of negotiation."


def moment(label: object) -> str:
    """Such as "on 7 Apr 2025 at 03:00", or "in period 3"."""
    if isinstance(label, pd.Timestamp):
        return f"on {label.day} {label:%b %Y at %H:%M}"
    return f"in period {label}"


def _of_prices(result: Result) -> str:
    record = record_of(result)
    periods = record.digest.by_period
    units = Units.of(result.case)
    lowest = periods.lowest_price
    highest = periods.highest_price
    if (price := units.price(lowest.min())) == units.price(highest.max()):
        return f"Every {units.noun} faces the same price, {price} {units.per_energy}."

    agents = record.digest.mean["agents"].set_index("agent")

    def quote(prices: pd.Series, names: pd.Series, position: int) -> str:
        when = f" {moment(periods.index[position])}" if units.hours else ""
        price = units.price(prices.iloc[position])
        agent = agents.loc[names.iloc[position]]
        # Among many agents, a place says more than a name.
        is_placed = len(agents) > MOST_NAMED and agent.grid
        where = f"at bus {agent.bus:.0f} of {agent.grid}" if is_placed else f"for {agent.name}"
        return f"{price} {units.per_energy} {where}{when}"

    cheapest = quote(lowest, periods.cheapest_agent, lowest.argmin())
    dearest = quote(highest, periods.dearest_agent, highest.argmax())
    return f"The {units.noun}s' prices run from {cheapest} to {dearest}."


def _of_losses(result: Result) -> Iterator[str]:
    record = record_of(result)
    periods = record.digest.by_period
    units = Units.of(result.case)
    if not result.losses_mw:
        return
    fed_in = (periods.generation_mw + periods.import_mw) @ periods.hours
    share = f", or {100 * result.losses_mwh / fed_in:.1f} % of what is fed in" if fed_in > 0 else ""
    yield f"The grid's losses are {units.quantity(result.losses_mw)}{share}."
    if contents_of(result.case).policy is not None:
        yield "They are shared out by your own loss policy."
        return
    operators = record.digest.mean["operators"]
    for policy, grids in operators.groupby("policy", sort=False):
        where = f"In {count(len(grids), 'grid')} the" if len(grids) < len(operators) else "The"
        meaning = f": {terms.POLICIES[policy]}" if policy in terms.POLICIES else ""
        yield f"{where} loss policy is '{policy}'{meaning}."


def congested(result: Result) -> pd.DataFrame:
    """The lines that reach their rating, with the dearest first."""
    lines = record_of(result).digest.most["lines"]
    full = lines[lines.loading_percent >= FULL_PERCENT]
    return full.sort_values("shadow_price_per_mvah", ascending=False)


def _of_limits(result: Result) -> Iterator[str]:
    full = congested(result)
    units = Units.of(result.case)
    digest = record_of(result).digest
    lines = count(len(full), "line")
    loading = digest.by_period.highest_loading
    if not result.case.settings.market.grid_limits:
        yield f"Grid limits are switched off, and {lines} would be at or over a rating."
    elif len(full):
        worst = full.iloc[0]
        verb = "are at their" if len(full) > 1 else "is at its"
        hours = digest.by_period.hours[loading >= FULL_PERCENT].sum()
        when = f", for {hours:,.4g} of {units.hours:,.6g} hours" if units.hours else ""
        worth = units.price(worst.shadow_price_per_mvah)
        yield (
            f"{lines} {verb} rating{when}. More room would be worth most on {worst.line} "
            f"(bus {worst.from_bus} to {worst.to_bus}) of {worst.grid}: "
            f"{'up to ' if units.hours else ''}{worth} {units.per_energy}."
        )
    elif loading.max() > 0:
        yield f"No line is at its rating. The highest loading is {loading.max():.0f} %."
    else:
        yield "No line is at its rating."
    if limited := int((digest.most["buses"].shadow_price_per_pu > 1e-6).sum()):
        yield f"Voltage limits raise the cost at {count(limited, 'bus')}."


def key_figures(result: Result) -> Table:
    totals = result.summary
    digest = record_of(result).digest
    units = Units.of(result.case)
    lowest = digest.by_period.lowest_price.min()
    highest = digest.by_period.highest_price.max()
    prices = " to ".join(dict.fromkeys([units.price(lowest), units.price(highest)]))
    rows = {
        "Total cost": f"{amount(result.total_cost)} {units.money}",
        "Prices": f"{prices} {units.per_energy}, for the {units.noun}s",
    }
    if lines := len(digest.mean["lines"]):
        rows["Losses"] = units.quantity(result.losses_mw)
        rows["At rating"] = f"{len(congested(result))} of {count(lines, 'line')}"
    if charges := digest.mean["agents"].charges.sum():
        rows["Charges"] = f"{amount(charges)} {units.money}, paid to the operators"
    if "import_mwh" in totals:
        imported = units.energy(totals["import_mwh"])
        exported = units.energy(totals["export_mwh"])
        rows["Supplier"] = f"{imported} imported, {exported} exported"
        rows["Peak import"] = units.power(totals["peak_import_mw"])
    if result.case.settings.collective:
        qos, qoe, mim = map(number, pd.Series(totals)[["qos", "qoe", "mim"]].astype(float))
        rows["Fairness"] = f"QoS {qos}, QoE {qoe}, MiM {mim}"
    if result.history is not None:
        imbalance, residual = (
            f"{units.per_mw * totals[key]:.2g} {units.watts}"
            for key in ("imbalance_mw", "largest_residual_mw")
        )
        rows["Imbalance"] = f"{imbalance}; no link is off by over {residual}"
    return facts(rows)


def agent_rows(result: Result) -> tuple[pd.DataFrame, dict[str, str]]:
    """A row for each agent over the whole time, and the titles of the columns that add up."""
    rows = record_of(result).digest.mean["agents"].copy()
    units = Units.of(result.case)
    if result.bills is not None:
        return bills.customer_rows(result, rows)
    rows["power"], unit = units.quantities(rows.p_mw)
    titles = {"power": f"net output {unit}"}
    if result.losses_mw:
        rows["loss"], unit = units.quantities(rows.borne_loss_mw)
        titles["loss"] = f"borne loss {unit}"
    return rows, titles | {"revenue": f"revenue {units.money}"}


def agents_table(result: Result, rows: pd.DataFrame, titles: dict[str, str]) -> Table:
    units = Units.of(result.case)
    if result.bills is None:
        rows = rows.assign(price=units.price_factor * rows.price_per_mwh)
        titles = {"price": f"{'mean ' if units.hours else ''}price {units.per_energy}"} | titles
    return frame(rows, {"agent": units.noun} | titles)


def operator_rows(result: Result) -> tuple[pd.DataFrame, dict[str, str]]:
    rows = record_of(result).digest.mean["operators"].copy()
    units = Units.of(result.case)
    titles = {"grid": "grid", "policy": "policy"}
    for column, title in (("losses_mw", "losses"), ("import_mw", "net import")):
        rows[column], unit = units.quantities(rows[column])
        titles[column] = f"{title} {unit}"
    return rows, titles | {"surplus": f"operator's surplus {units.money}"}


def payers(result: Result) -> list[Block]:
    """Totals by kind of agent and by grid come before anyone's name."""
    (rows, titles) = agent_rows(result)
    units = Units.of(result.case)
    column = "revenue" if result.bills is None else bills.saving_column(result.bills)
    blocks: list[Block] = [*bills.explanation(result), by_kind(rows, titles, units)]
    blocks += by_grid(rows, titles, result.case)
    blocks += named(rows, column, lambda some: agents_table(result, some, titles), units)
    blocks += bills.sharing_rules(result)
    operators, titles = operator_rows(result)
    if len(operators):
        surplus = f"{amount(operators.surplus.sum())} {units.money}"
        blocks.append(f"In this market, the operators keep what is left: a surplus of {surplus}.")
        blocks += long_table(frame(operators, titles), "grid", 4)
    return blocks
