"""What a result or a comparison shows, in a few plain sentences; and who gains and who pays."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from p2pgrid.case.case import money_unit, period_hours
from p2pgrid.experiments.comparison import Comparison
from p2pgrid.experiments.trends import with_levels
from p2pgrid.report import summaries
from p2pgrid.report.bills import bills_table, saving_column, savings, sharing_rules
from p2pgrid.report.markup import MOST_ROWS, Block, amount, count, frame, more, number
from p2pgrid.report.units import Units
from p2pgrid.results.result import Result

# A table too long to show keeps this many of its highest rows, and of its lowest.
EXTREMES = 6


def of_result(result: Result) -> Iterator[str]:
    money, hours = money_unit(result.case), period_hours(result.case)
    output_mw = result.assets.p_mw.clip(lower=0).to_numpy().reshape(len(hours), -1).sum(axis=1)
    produced_mwh = output_mw @ hours
    units = Units.of(result.case)
    produced = units.energy(produced_mwh) if len(hours) > 1 else units.power(output_mw[0])
    cost = "a net benefit" if result.total_cost < 0 else "a total cost"
    yield f"The agents produce {produced}, at {cost} of {amount(abs(result.total_cost))} {money}."
    yield _of_prices(result)
    if len(result.lines):
        yield from _of_grids(result, produced_mwh)
    yield from savings(result)
    if result.history is not None:
        yield f"The parties agreed after {count(len(result.history), 'round')} of negotiation."


def _of_prices(result: Result) -> str:
    agents, units = result.agents, Units.of(result.case)
    prices = agents.price_per_mwh[agents.kind != "manager"]
    if units.price(prices.min()) == units.price(prices.max()):
        return f"Every agent faces the same price, {units.price(prices.min())} {units.per_energy}."

    def quote(row: pd.Series) -> str:
        when = f" in period {row.period}" if "period" in row else ""
        return f"{units.price(row.price_per_mwh)} {units.per_energy} for {row.agent}{when}"

    lowest, highest = agents.loc[prices.idxmin()], agents.loc[prices.idxmax()]
    return f"Prices run from {quote(lowest)} to {quote(highest)}."


def _of_grids(result: Result, produced_mwh: float) -> Iterator[str]:
    if result.losses_mw:
        lost_mwh = result.losses_mw * period_hours(result.case).sum()
        share = f", {lost_mwh / produced_mwh:.1%} of production" if produced_mwh > lost_mwh else ""
        policies = " and ".join(f"'{name}'" for name in result.operators.policy.unique())
        losses = summaries.mean_losses(result)
        yield f"The lines lose {losses}{share}, shared out by the policy {policies}."
    congested, settings = summaries.congested(result), result.case.settings
    lines = count(len(congested), "line")
    if not settings.market.grid_limits:
        yield f"Grid limits are switched off, and {lines} would be at or over a rating."
    elif len(congested):
        worst = congested.iloc[0]
        yield (
            f"{lines} {'are at their' if len(congested) > 1 else 'is at its'} rating. One more MVA "
            f"would be worth most on {worst.line} ({worst.from_bus}–{worst.to_bus}) of "
            f"{worst.grid}: {number(worst.shadow_price_per_mvah)} {settings.currency} per hour."
        )
    else:
        yield "No line is at its rating."
    limited = result.buses[result.buses.shadow_price_per_pu > 1e-6].drop_duplicates(["grid", "bus"])
    if len(limited):
        yield f"Voltage limits raise the cost at {count(len(limited), 'bus')}."


def payers_of_result(result: Result) -> list[Block]:
    if (bills := getattr(result, "bills", None)) is None:
        rows, column, tabulate = summaries.agent_totals(result), "revenue", summaries.agents_table
        text = "A positive revenue is money received for energy, and a negative one is money paid."
    else:
        rows, column, tabulate = bills, saving_column(bills), bills_table
        text = "A saving is what an agent would pay alone, less what it pays here."
        if "retail_bill" in bills:
            text = (
                "The retail bill is what an agent would pay alone on the tariff, with no grid. "
                "The saving on it counts the costs of the agent's own assets on both sides."
            )
    rows = rows.sort_values(column, ascending=False, kind="stable")
    if len(rows) > MOST_ROWS:
        rows = pd.concat([rows.head(EXTREMES), rows.tail(EXTREMES)])
        text += f" These are the {EXTREMES} highest and the {EXTREMES} lowest."
    blocks: list[Block] = [text, tabulate(result, rows), *sharing_rules(result)]
    if grids := result.operators.grid.nunique():
        blocks.append("What is left over goes to the grid operators.")
        blocks += [summaries.operators_table(result), *more(MOST_ROWS, grids)]
    return blocks


def _gains(comparison: Comparison) -> pd.DataFrame:
    """What each agent earns more under each later policy than under the first."""
    rows, first = with_levels(comparison.totals, comparison.case), next(iter(comparison.results))
    base = rows[rows.policy == first].set_index("agent").borne_revenue
    return rows.assign(gain=rows.borne_revenue - rows.agent.map(base))[rows.policy != first]


def of_comparison(comparison: Comparison) -> Iterator[str]:
    (name, first), money = next(iter(comparison.results.items())), money_unit(comparison.case)
    extra = first.total_cost - comparison.lossless.total_cost
    size = f"{amount(abs(extra))} {money}"
    effect = f"adds {size} to" if extra >= 0 else f"takes {size} off"
    yield f"The lines lose {summaries.mean_losses(first)}, which {effect} the market's cost."
    costs = comparison.overview.set_index("policy").total_cost
    if len(costs) == 1:
        return
    if (gap := costs.max() - costs.min()) <= 1e-9 * costs.abs().max():
        yield (
            "The total cost is the same under every policy: the choice only moves money between "
            "agents."
        )
    else:
        yield f"'{costs.idxmin()}' costs least: {amount(gap)} {money} less than '{costs.idxmax()}'."
    for policy, agents in _gains(comparison).groupby("policy", sort=False):
        noise, worst = 1e-9 * agents.revenue.abs().max(), agents.loc[agents.gain.idxmin()]
        winners, losers = int((agents.gain > noise).sum()), int((agents.gain < -noise).sum())
        most = f", {worst.agent} most ({amount(-worst.gain, 3)} {money})" if losers else ""
        yield (
            f"'{policy}' in place of '{name}' leaves {count(winners, 'agent')} better off and "
            f"{losers:,} worse off{most}."
        )
    for level, gini in summaries.gini_by_level(comparison).filter(costs.index).iterrows():
        if gini.max() - gini.min() > 0.005:
            yield (
                f"Among {level} agents, the policy '{gini.idxmin()}' spreads the cost of losses "
                f"per MWh most evenly (Gini {gini.min():.2f}), and '{gini.idxmax()}' least "
                f"({gini.max():.2f})."
            )


def payers_of_comparison(comparison: Comparison) -> list[Block]:
    rows, money = _gains(comparison), money_unit(comparison.case)
    if rows.empty:
        return []
    gains = rows.pivot(index="agent", columns="policy", values="gain")[rows.policy.unique()]
    largest = gains.loc[gains.abs().max(axis=1).nlargest(MOST_ROWS).index]
    # The columns get a prefix, since a user's policy may be called "agent".
    titles = {"agent": "agent"} | {f"gain {policy}": policy for policy in gains}
    caption = f"Gain against '{next(iter(comparison.results))}', {money}, largest first"
    table = frame(largest.add_prefix("gain ").reset_index(), titles, caption)
    return [table, *more(MOST_ROWS, len(gains))]
