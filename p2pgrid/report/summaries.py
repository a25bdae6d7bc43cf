"""Short summaries of cases, results, comparisons and matchings."""

from __future__ import annotations

import math
from functools import singledispatch

import pandas as pd

from p2pgrid.case.case import Case, market_of, money_unit, period_hours
from p2pgrid.clearing.assignment.matching import Matching
from p2pgrid.experiments.charge_comparison import ChargeComparison
from p2pgrid.experiments.comparison import Comparison
from p2pgrid.experiments.trends import levels, with_levels
from p2pgrid.report import charges
from p2pgrid.report.bills import bills_table, savings
from p2pgrid.report.markup import (
    MOST_ROWS,
    Block,
    Prose,
    Table,
    amount,
    count,
    digits_for,
    facts,
    frame,
    more,
    notes,
    number,
    to_html,
    to_text,
)
from p2pgrid.report.units import Units
from p2pgrid.results.books import over_time
from p2pgrid.results.remarks import approximation
from p2pgrid.results.result import Result


def as_text(thing: object) -> str:
    return to_text(summary(thing))


def as_html(thing: object) -> str:
    return to_html("summary.html", blocks=summary(thing))


@singledispatch
def summary(thing: object) -> list[Block]:
    """What `print` shows. Each kind of thing registers its summary below."""
    raise TypeError(type(thing))


def has_many_periods(result: Result) -> bool:
    return len(period_hours(result.case)) > 1


def mean_losses(result: Result) -> str:
    losses = Units.of(result.case).power(result.losses_mw)
    return f"{losses} on average" if has_many_periods(result) else losses


def notes_on(thing: Result | Comparison | ChargeComparison) -> list[Block]:
    """Its notes, and last a word on any approximate grid model, which saved results get too."""
    market = thing._timeline.market if isinstance(thing, Result) else market_of(thing.case)
    return notes([*thing.notes, *approximation(market)])


def headline(case: Case) -> str:
    market, losses = market_of(case), case.settings.losses.model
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
    low, high = market.assets.p_min, market.assets.p_max
    ranges = {
        "Supply": (low.clip(min=0).sum(), high.clip(min=0).sum()),
        "Demand": (-high.clip(max=0).sum(), -low.clip(max=0).sum()),
    }
    digits = digits_for(value for pair in ranges.values() for value in pair)
    spans = {name: " to ".join(number(mw, digits) for mw in ends) for name, ends in ranges.items()}
    blocks: list[Block] = [headline(case), facts({name: f"{spans[name]} MW" for name in spans})]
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


def congested(result: Result) -> pd.DataFrame:
    """The lines that reach their rating, each in the period in which that costs most."""
    full = result.lines[result.lines.loading_percent >= 99.99]
    dearest_first = full.sort_values("shadow_price_per_mvah", ascending=False)
    return dearest_first.drop_duplicates(["grid", "line"])


def key_figures(result: Result) -> Table:
    totals, prices = result.summary, result.agents.price_per_mwh[result.agents.kind != "manager"]
    units = Units.of(result.case)
    rows = {
        "Total cost": f"{amount(result.total_cost)} {money_unit(result.case)}",
        "Prices": f"{units.price(prices.min())} to {units.price(prices.max())} {units.per_energy}",
    }
    if lines := len(result.lines) // len(period_hours(result.case)):
        rows["Losses"] = mean_losses(result)
        rows["At rating"] = f"{len(congested(result))} of {count(lines, 'line')}"
    if charges := result.agents.charges.sum():
        rows["Charges"] = f"{amount(charges)} {money_unit(result.case)}, paid to the operators"
    if "import_mwh" in totals:
        imported, exported = units.energy(totals["import_mwh"]), units.energy(totals["export_mwh"])
        rows["Outside"] = f"{imported} imported, {exported} exported"
        rows["Peak import"] = units.power(totals["peak_import_mw"])
    if "qos" in totals:
        qos, qoe, mim = map(number, pd.Series(totals)[["qos", "qoe", "mim"]].astype(float))
        rows["Fairness"] = f"QoS {qos}, QoE {qoe}, MiM {mim}"
    if result.history is not None:
        imbalance, residual = totals["imbalance_mw"], totals["largest_residual_mw"]
        rows["Imbalance"] = f"{imbalance:.2g} MW; no link is off by over {residual:.2g} MW"
    return facts(rows)


def agent_totals(result: Result) -> pd.DataFrame:
    """A row for each agent, with money summed over the periods and all else averaged."""
    return over_time(result.agents, ["agent"], period_hours(result.case))


def agents_table(result: Result, rows: pd.DataFrame) -> Table:
    mean = "mean " if has_many_periods(result) else ""
    titles = {"agent": "agent", "p_mw": f"{mean}power MW"}
    titles["price_per_mwh"] = f"{mean}price {result.case.settings.currency}/MWh"
    if result.losses_mw:
        titles["allocated_loss_mw"] = f"{mean}loss MW"
    return frame(rows, titles | {"revenue": f"revenue {money_unit(result.case)}"})


def operators_table(result: Result) -> Table:
    operators = over_time(result.operators, ["grid"], period_hours(result.case))
    mean = "mean " if has_many_periods(result) else ""
    titles = {"grid": "grid", "policy": "policy"}
    titles |= {"losses_mw": f"{mean}losses MW", "import_mw": f"{mean}import MW"}
    return frame(operators[:MOST_ROWS], titles | {"surplus": f"surplus {money_unit(result.case)}"})


@summary.register
def _of_result(result: Result) -> list[Block]:
    market, bills = market_of(result.case), getattr(result, "bills", None)
    method = f"Cleared by {result.solver}"
    if result.history is not None:
        messages = count(result.summary["messages"], "message")
        method = f"Negotiated in {count(len(result.history), 'round')} and {messages},"
    opening = f"{headline(result.case)}\n{method} in {result.seconds:.2f} s, and verified."
    blocks: list[Block] = [opening, key_figures(result)]
    if bills is not None and len(bills) <= MOST_ROWS:
        blocks.append(bills_table(result, bills))
    elif len(market.agents) <= MOST_ROWS:
        blocks.append(agents_table(result, agent_totals(result)))
    if 1 < len(market.operators) <= MOST_ROWS:
        blocks.append(operators_table(result))
    if sentences := " ".join(savings(result)):
        blocks.append(Prose(sentences))
    return [*blocks, *notes_on(result)]


@summary.register
def _of_matching(result: Matching) -> list[Block]:
    totals, money = result.summary, result.summary["currency"]
    rounds = totals["iterations"]
    payoffs = f"negotiated in {count(rounds, 'round')}" if rounds else totals["payoff"]
    sides = f"{count(totals['buyers'], 'buyer')}, {count(totals['sellers'], 'seller')}"
    welfare, energy = amount(totals["welfare"]), amount(totals["energy_kwh"])
    blocks: list[Block] = [
        f"{totals['case']}: {sides}, {count(len(result.contracts), 'contract')}\n"
        f"Payoffs are {payoffs}, and lie in the core.",
        facts({"Welfare": f"{welfare} {money}", "Energy": f"{energy} kWh"}),
    ]
    if 0 < len(result.contracts) <= MOST_ROWS:
        titles = {"buyer": "buyer", "seller": "seller"}
        titles |= {"energy_kwh": "kWh", "price_per_kwh": f"{money}/kWh"}
        titles |= {"buyer_payoff": "buyer's payoff", "seller_payoff": "seller's payoff"}
        blocks.append(frame(result.contracts, titles))
    if len(result.participants) <= MOST_ROWS and result.participants.gain.notna().any():
        titles = {"participant": "participant", "side": "side", "grid_kwh": "kWh with the grid"}
        blocks.append(frame(result.participants, titles | {"gain": f"gain over the grid, {money}"}))
    return [*blocks, *notes(result.notes)]


@summary.register
def _of_comparison(comparison: Comparison) -> list[Block]:
    case, money = comparison.case, money_unit(comparison.case)
    moves = (
        "With no fees, the policy moves only money."
        if market_of(case).is_frictionless
        else "Here the policy can move dispatch too."
    )
    overview, *others = comparison_tables(comparison)
    return [
        f"{headline(case)}\nCleared and verified in {comparison.seconds:.1f} s.",
        overview,
        f"Without losses the cost is {amount(comparison.lossless.total_cost)} {money}. {moves}",
        *others,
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


def comparison_tables(comparison: Comparison) -> list[Table]:
    money, rows = money_unit(comparison.case), with_levels(comparison.totals, comparison.case)
    titles = {"policy": "policy", "total_cost": f"cost {money}", "losses_mw": "losses MW"}
    return [
        frame(comparison.overview, titles | {"operator_surplus": f"operators' surplus {money}"}),
        _each_agent(rows, money) if rows.agent.nunique() <= MOST_ROWS else _spreads(rows),
        _fairness(comparison),
    ]


def gini_by_level(comparison: Comparison) -> pd.DataFrame:
    """The median over the grids, with transmission in the first row and a column per policy."""
    rows = comparison.fairness.assign(level=comparison.fairness.grid.map(levels(comparison.case)))
    gini = rows.groupby(["level", "policy"]).gini.median().unstack()
    return gini.reindex(columns=rows.policy.unique()).sort_index(ascending=False)


def _fairness(comparison: Comparison) -> Table:
    gini = gini_by_level(comparison)
    lines = [[level, *map(number, row)] for level, row in gini.iterrows()]
    caption = "Gini coefficient of loss cost per MWh, median over the grids (0 is even)"
    return Table(["agents", *gini], lines, caption=caption)


def _each_agent(rows: pd.DataFrame, money: str) -> Table:
    digits = digits_for(rows.borne_payment_change, figures=3)
    lines: dict[str, list[str]] = {agent: [agent] for agent in rows.agent}
    for row in rows.itertuples():
        change = number(row.borne_payment_change, digits, sign=True)
        if not math.isnan(row.borne_payment_change_percent):
            change += f" ({number(row.borne_payment_change_percent, 1, sign=True)} %)"
        lines[row.agent].append(change)
    caption = f"Revenue change from losses, {money}"
    return Table(["agent", *rows.policy.unique()], list(lines.values()), caption=caption)


def _spreads(rows: pd.DataFrame) -> Table:
    """For agents too many to list: how their borne losses spread, by level and policy."""
    lines = []
    for level in sorted(rows.level.unique(), reverse=True):
        for policy, agents in rows[rows.level == level].groupby("policy", sort=False):
            losses_kw = 1000 * agents.borne_loss_mw.quantile([0, 0.5, 1])
            change = number(agents.borne_payment_change_percent.dropna().median(), sign=True)
            lines.append([level, policy, *(number(loss, 1) for loss in losses_kw), change])
    titles = ["agents", "policy", "least", "median", "most", "median revenue change %"]
    return Table(titles, lines, 2, "Loss borne by one agent, kW")
