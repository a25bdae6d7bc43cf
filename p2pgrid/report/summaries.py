"""Short summaries of cases, results, comparisons and matchings."""

from __future__ import annotations

import math
from functools import singledispatch

import pandas as pd

from p2pgrid.case.case import Case, market_of, money_unit, period_hours, timeline_of
from p2pgrid.clearing.assignment.matching import Matching
from p2pgrid.experiments.comparison import Comparison
from p2pgrid.experiments.trends import levels, with_levels
from p2pgrid.report.markup import (
    MOST_ROWS,
    Block,
    Note,
    Table,
    amount,
    count,
    digits_for,
    facts,
    frame,
    more,
    number,
    to_html,
    to_text,
)
from p2pgrid.results.periods import over_time
from p2pgrid.results.result import Result


def as_text(thing: object) -> str:
    return to_text(summary(thing))


def as_html(thing: object) -> str:
    # The class keeps notebooks from reading two dollar signs as maths.
    return f'<div class="tex2jax_ignore mathjax_ignore">{to_html(summary(thing))}</div>'


@singledispatch
def summary(thing: object) -> list[Block]:
    raise TypeError(type(thing))


def headline(case: Case) -> str:
    market, losses = market_of(case), case.settings.losses.model
    grids = f"{count(len(market.operators), 'grid')}, {'no' if losses == 'none' else losses} losses"
    trades = f"{count(len(market.graph), 'directed trade')} ({case.settings.market.layout})"
    if case.settings.collective:
        trades = f"a collective ({case.settings.collective.goal})"
    if case.settings.time and (timeline := timeline_of(case)):
        trades += f", {count(len(timeline), 'period')} over {timeline.profiles.hours.sum():,.6g} h"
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
    blocks: list[Block] = [
        headline(case),
        facts(
            {
                name: f"{number(a, digits)} to {number(b, digits)} MW"
                for name, (a, b) in ranges.items()
            }
        ),
    ]
    rows = [
        [
            operator.name,
            operator.model,
            operator.policy,
            ", ".join(f"{point.grid} bus {point.bus}" for point in own.connect) or "-",
            operator.grid.buses.listed.sum(),
            operator.grid.lines.listed.sum(),
            len(agents),
        ]
        for operator, (_, own), agents in zip(
            market.operators, market.settings.grids, market.agents_on, strict=True
        )
    ]
    if rows:
        titles = ["grid", "model", "policy", "hangs from", "buses", "lines", "agents"]
        blocks += [Table(titles, rows[:MOST_ROWS], 4), *more(MOST_ROWS, len(rows))]
    return [*blocks, *map(Note, case.notes)]


def congested(result: Result) -> pd.DataFrame:
    """The lines that reach their rating, each in the period in which that costs most."""
    full = result.lines[result.lines.loading_percent >= 99.99]
    return full.sort_values("shadow_price_per_mvah", ascending=False).drop_duplicates(
        ["grid", "line"]
    )


def key_figures(result: Result) -> Table:
    own, prices = result.summary, with_levels(result.agents, result.case).price_per_mwh
    found = {
        "Total cost": f"{amount(result.total_cost)} {money_unit(result.case)}",
        "Prices": f"{number(prices.min())} to {number(prices.max())} {own['currency']}/MWh",
    }
    if len(result.lines):
        found["Losses"] = f"{amount(result.losses_mw)} MW" + " on average" * (result._count > 1)
        found["At rating"] = (
            f"{len(congested(result))} of {count(len(result.lines) // result._count, 'line')}"
        )
    if "import_mwh" in own:
        found["Outside"] = (
            f"{amount(own['import_mwh'])} MWh imported, {amount(own['export_mwh'])} MWh exported"
        )
        found["Peak import"] = f"{amount(own['peak_import_mw'])} MW"
        indicators = {"QoS": own["qos"], "QoE": own["qoe"], "MiM": own["mim"]}
        found["Fairness"] = ", ".join(
            f"{k} {number(math.nan if v is None else v)}" for k, v in indicators.items()
        )
    if result.history is not None:
        found["Imbalance"] = (
            f"{own['imbalance_mw']:.2g} MW; no link is off by over "
            f"{own['largest_residual_mw']:.2g} MW"
        )
    return facts(found)


def agents_table(result: Result, agents: pd.DataFrame, caption: str = "") -> Table:
    money, mean = money_unit(result.case), "mean " * (result._count > 1)
    titles = {"agent": "agent", "p_mw": f"{mean}power MW"}
    titles["price_per_mwh"] = f"{mean}price {result.case.settings.currency}/MWh"
    titles |= {"allocated_loss_mw": f"{mean}loss MW"} if result.losses_mw else {}
    return frame(agents, titles | {"revenue": f"revenue {money}"}, caption)


def bills_table(result: Result, bills: pd.DataFrame) -> Table:
    titles = {
        "agent": "member",
        "bill": f"bill {money_unit(result.case)}",
        "total_cost": "with own assets",
    }
    return frame(bills, titles | {"cost_alone": "alone", "saving": "saving"})


def operators_table(result: Result) -> Table:
    operators, mean = (
        over_time(result.operators, ["grid"], period_hours(result.case)),
        "mean " * (result._count > 1),
    )
    titles = {
        "grid": "grid",
        "policy": "policy",
        "losses_mw": f"{mean}losses MW",
        "import_mw": f"{mean}import MW",
    }
    return frame(operators[:MOST_ROWS], titles | {"surplus": f"surplus {money_unit(result.case)}"})


@summary.register
def _of_result(result: Result) -> list[Block]:
    market, how, bills = (
        market_of(result.case),
        f"Cleared by {result.solver}",
        getattr(result, "bills", None),
    )
    if result.history is not None:
        messages = count(result.summary["messages"], "message")
        how = f"Negotiated in {count(len(result.history), 'round')} and {messages},"
    blocks: list[Block] = [
        f"{headline(result.case)}\n{how} in {result.seconds:.2f} s, and verified.",
        key_figures(result),
    ]
    if bills is not None and len(bills) <= MOST_ROWS:
        blocks.append(bills_table(result, bills))
    elif len(market.agents) <= MOST_ROWS:
        blocks.append(
            agents_table(result, over_time(result.agents, ["agent"], period_hours(result.case)))
        )
    if 1 < len(market.operators) <= MOST_ROWS:
        blocks.append(operators_table(result))
    return [*blocks, *map(Note, result.notes)]


@summary.register
def _of_matching(result: Matching) -> list[Block]:
    own, money = result.summary, result.summary["currency"]
    how = (
        f"negotiated in {count(own['iterations'], 'round')}" if own["iterations"] else own["payoff"]
    )
    blocks: list[Block] = [
        f"{own['case']}: {count(own['buyers'], 'buyer')}, {count(own['sellers'], 'seller')}, "
        f"{count(len(result.contracts), 'contract')}\nPayoffs are {how}, and lie in the core.",
        facts(
            {
                "Welfare": f"{amount(own['welfare'])} {money}",
                "Energy": f"{amount(own['energy_kwh'])} kWh",
            }
        ),
    ]
    if 0 < len(result.contracts) <= MOST_ROWS:
        titles = {
            "buyer": "buyer",
            "seller": "seller",
            "energy_kwh": "kWh",
            "price_per_kwh": f"{money}/kWh",
        }
        titles |= {"buyer_payoff": "buyer's payoff", "seller_payoff": "seller's payoff"}
        blocks.append(frame(result.contracts, titles))
    if len(result.participants) <= MOST_ROWS and result.participants.gain.notna().any():
        titles = {"participant": "participant", "side": "side", "grid_kwh": "kWh with the grid"}
        blocks.append(frame(result.participants, titles | {"gain": f"gain over the grid, {money}"}))
    return [*blocks, *map(Note, result.notes)]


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
        *map(Note, comparison.notes),
    ]


def comparison_tables(comparison: Comparison) -> list[Table]:
    money, rows = money_unit(comparison.case), with_levels(comparison.totals, comparison.case)
    titles = {"policy": "policy", "total_cost": f"cost {money}", "losses_mw": "losses MW"}
    return [
        frame(comparison.overview, titles | {"operator_surplus": f"operators' surplus {money}"}),
        _each_agent(rows, money) if rows.agent.nunique() <= MOST_ROWS else _spreads(rows),
        _fairness(comparison),
    ]


def _fairness(comparison: Comparison) -> Table:
    rows = comparison.fairness.assign(level=comparison.fairness.grid.map(levels(comparison.case)))
    gini, names = rows.groupby(["level", "policy"]).gini.median(), rows.policy.unique()
    lines = [
        [level, *(number(gini.get((level, name), math.nan)) for name in names)]
        for level in sorted(rows.level.unique(), reverse=True)
    ]
    caption = "Gini coefficient of loss cost per MWh, median over the grids (0 is even)"
    return Table(["agents", *names], lines, caption=caption)


def _each_agent(rows: pd.DataFrame, money: str) -> Table:
    digits = digits_for(rows.payment_change, figures=3)
    cells = [
        number(change, digits, sign=True)
        + f" ({number(percent, 1, sign=True)} %)" * (not math.isnan(percent))
        for change, percent in zip(rows.payment_change, rows.payment_change_percent, strict=True)
    ]
    lines = [
        [agent, *own.cell] for agent, own in rows.assign(cell=cells).groupby("agent", sort=False)
    ]
    return Table(
        ["agent", *rows.policy.unique()], lines, caption=f"Revenue change from losses, {money}"
    )


def _spreads(rows: pd.DataFrame) -> Table:
    lines = []
    for level in sorted(rows.level.unique(), reverse=True):
        for policy, own in rows[rows.level == level].groupby("policy", sort=False):
            spread = (
                number(1000 * value, 1) for value in own.allocated_loss_mw.quantile([0, 0.5, 1])
            )
            change = own.payment_change_percent.dropna()
            median = number(change.median() if len(change) else math.nan, sign=True)
            lines.append([level, policy, *spread, median])
    titles = ["agents", "policy", "least", "median", "most", "median revenue change %"]
    return Table(titles, lines, 2, "Loss allocated to one agent, kW")
