"""Short summaries of cases, results, comparisons and matchings."""

from __future__ import annotations

from dataclasses import replace
from functools import singledispatch

from p2pgrid.case.case import Case, market_of, money_unit, period_hours
from p2pgrid.clearing.assignment.matching import Matching
from p2pgrid.experiments.charge_comparison import ChargeComparison
from p2pgrid.experiments.comparison import Comparison
from p2pgrid.report import bills, charges, of_comparison, of_result
from p2pgrid.report.groups import by_kind
from p2pgrid.report.markup import (
    MOST_NAMED,
    MOST_ROWS,
    Block,
    Prose,
    Table,
    count,
    facts,
    frame,
    more,
    notes,
    to_html,
    to_text,
)
from p2pgrid.results.remarks import approximation
from p2pgrid.results.result import Result, record_of
from p2pgrid.results.units import Units, amount, digits_for, number


def as_text(thing: object) -> str:
    return to_text(summary(thing))


def as_html(thing: object) -> str:
    return to_html("summary.html", blocks=summary(thing))


@singledispatch
def summary(thing: object) -> list[Block]:
    """What `print` shows. Each kind of thing registers its summary below."""
    raise TypeError(type(thing))


def notes_on(thing: Result | Comparison | ChargeComparison) -> list[Block]:
    """Its notes, and last a word on any approximate grid model, which saved results get too."""
    market = (
        record_of(thing).timeline.market if isinstance(thing, Result) else market_of(thing.case)
    )
    return notes([*thing.notes, *approximation(market)])


def headline(case: Case) -> str:
    market = market_of(case)
    losses = case.settings.losses.model
    grids = f"{count(len(market.operators), 'grid')}, {'no' if losses == 'none' else losses} losses"
    trades = f"{count(len(market.graph), 'directed trade')} ({case.settings.market.layout})"
    if case.settings.collective:
        trades = f"a collective ({case.settings.collective.goal})"
    elif case.settings.supplier:
        trades += ", a supplier"
    if market.charges_trades and case.settings.charges:
        trades += f", the charge '{case.settings.charges.rule}'"
    if case.settings.time:
        hours = period_hours(case)
        trades += f", {count(len(hours), 'period')} over {hours.sum():,.6g} h"
    agents = count(len(market.agents), "agent")
    return f"{case.name}: {agents}, {trades}, {grids if market.operators else 'no grid'}"


@summary.register
def _of_case(case: Case) -> list[Block]:
    market = market_of(case)
    units = Units.of(case)
    low = units.per_mw * market.assets.p_min
    high = units.per_mw * market.assets.p_max
    ranges = {
        "Supply": (low.clip(min=0).sum(), high.clip(min=0).sum()),
        "Demand": (-high.clip(max=0).sum(), -low.clip(max=0).sum()),
    }
    digits = digits_for(value for pair in ranges.values() for value in pair)
    spans = {
        name: f"{number(least, digits)} to {number(most, digits)} {units.watts}"
        for name, (least, most) in ranges.items()
    }
    blocks: list[Block] = [headline(case), facts(spans)]
    rows = [
        [
            operator.name,
            operator.model,
            operator.policy,
            ", ".join(f"{point.grid} bus {point.bus}" for point in settings.connect) or "-",
            operator.grid.buses.listed.sum(),
            operator.grid.lines.listed.sum(),
            len(agents),
        ]
        for operator, (_, settings), agents in zip(
            market.operators, market.settings.grids, market.agents_on, strict=True
        )
    ]
    if rows:
        titles = ["grid", "model", "policy", "hangs from", "buses", "lines", "agents"]
        blocks += [Table(titles, rows[:MOST_ROWS], 4), *more(MOST_ROWS, len(rows))]
    return [*blocks, *notes(case.notes)]


@summary.register
def _of_result(result: Result) -> list[Block]:
    method = f"Cleared by {result.solver}"
    if result.history is not None:
        messages = count(result.summary["messages"], "message")
        method = f"Negotiated in {count(len(result.history), 'round')} and {messages},"
    opening = f"{headline(result.case)}\n{method} in {result.seconds:.2f} s, and verified."
    blocks: list[Block] = [opening]
    if sentences := " ".join(bills.findings(result)):
        blocks.append(Prose(sentences))
    blocks.append(of_result.key_figures(result))
    rows, titles = of_result.agent_rows(result)
    if len(rows) <= MOST_NAMED:
        blocks.append(of_result.agents_table(result, rows, titles))
    else:
        blocks.append(by_kind(rows, titles, Units.of(result.case)))
    operators, titles = of_result.operator_rows(result)
    if 1 < len(operators) <= MOST_ROWS:
        blocks.append(frame(operators, titles))
    return [*blocks, *notes_on(result)]


@summary.register
def _of_matching(result: Matching) -> list[Block]:
    totals = result.summary
    money = result.summary["currency"]
    rounds = totals["iterations"]
    payoffs = f"negotiated in {count(rounds, 'round')}" if rounds else totals["payoff"]
    sides = f"{count(totals['buyers'], 'buyer')}, {count(totals['sellers'], 'seller')}"
    welfare = amount(totals["welfare"])
    energy = amount(totals["energy_kwh"])
    blocks: list[Block] = [
        f"{totals['case']}: {sides}, {count(len(result.contracts), 'contract')}\n"
        f"Payoffs are {payoffs}, and lie in the core.",
        facts({"Welfare": f"{welfare} {money}", "Energy": f"{energy} kWh"}),
    ]
    if 0 < len(result.contracts) <= MOST_ROWS:
        titles = {"buyer": "buyer", "seller": "seller"}
        titles |= {"energy_kwh": "kWh", "price_per_kwh": f"{money}/kWh"}
        titles |= {"buyer_payoff": "buyer's payoff", "seller_payoff": "seller's payoff"}
        blocks.append(frame(result.contracts, titles, figures=4))
    if len(result.participants) <= MOST_ROWS and result.participants.gain.notna().any():
        titles = {"participant": "participant", "side": "side", "grid_kwh": "kWh with the grid"}
        blocks.append(frame(result.participants, titles | {"gain": f"gain over the grid, {money}"}))
    return [*blocks, *notes(result.notes)]


@summary.register
def _of_comparison(comparison: Comparison) -> list[Block]:
    rows, titles, caption = of_comparison.revenue_changes(comparison)
    units = Units.of(comparison.case)
    if len(rows) <= MOST_NAMED:
        changes = frame(rows, {"agent": units.noun} | titles)
    else:
        changes = by_kind(rows, titles, units)
    return [
        f"{headline(comparison.case)}\nCleared and verified in {comparison.seconds:.1f} s.",
        Prose(" ".join(of_comparison.findings(comparison))),
        of_comparison.policies(comparison),
        of_comparison.overview(comparison),
        replace(changes, caption=caption),
        Prose(of_comparison.reconciliation(comparison)),
        of_comparison.gini_table(comparison),
        *notes_on(comparison),
    ]


@summary.register
def _of_charges(comparison: ChargeComparison) -> list[Block]:
    cost = f"{amount(comparison.optimum.total_cost)} {money_unit(comparison.case)}"
    return [
        f"{headline(comparison.case)}\n{count(len(comparison.rates), 'market')} cleared and "
        f"verified in {comparison.seconds:.1f} s. The optimum costs {cost}.",
        *map(Prose, charges.findings(comparison)),
        *notes_on(comparison),
    ]
