"""What a result or a comparison shows, in a few plain sentences; and who gains and who pays."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from p2pgrid.case.case import market_of, money_unit, period_hours
from p2pgrid.experiments.comparison import Comparison
from p2pgrid.experiments.trends import levels, with_levels
from p2pgrid.report.markup import MOST_ROWS, Block, amount, count, frame, more, number
from p2pgrid.report.summaries import agents_table, bills_table, congested, operators_table
from p2pgrid.results.periods import over_time
from p2pgrid.results.result import Result

EXTREMES = 6


def of_result(result: Result) -> Iterator[str]:
    money, unit = money_unit(result.case), f"{result.case.settings.currency}/MWh"
    agents, hours = with_levels(result.agents, result.case), period_hours(result.case)
    made = result.assets.p_mw.clip(lower=0).to_numpy().reshape(len(hours), -1).sum(axis=1) @ hours
    produced = f"{amount(made)} MWh" if result._count > 1 else f"{amount(made / hours.sum())} MW"
    cost = "a net benefit" if result.total_cost < 0 else "a total cost"
    yield f"The agents produce {produced}, at {cost} of {amount(abs(result.total_cost))} {money}."

    def who(row: pd.Series) -> str:
        when = f" in period {row.period}" if "period" in row else ""
        return f"{number(row.price_per_mwh)} {unit} for {row.agent}{when}"

    low, high = (
        agents.loc[k] for k in (agents.price_per_mwh.idxmin(), agents.price_per_mwh.idxmax())
    )
    if number(low.price_per_mwh) == number(high.price_per_mwh):
        yield f"Every agent faces the same price, {number(low.price_per_mwh)} {unit}."
    else:
        yield f"Prices run from {who(low)} to {who(high)}."
    if len(result.lines):
        yield from _of_grids(result, made)
    if (bills := getattr(result, "bills", None)) is not None and bills.saving.notna().all():
        worse = int((bills.saving < -1e-6 * bills.total_cost.abs().max()).sum())
        change = "save" if bills.saving.sum() >= 0 else "lose"
        yield (
            f"Against trading alone, the members {change} {amount(abs(bills.saving.sum()))} "
            f"{money} "
            f"in all; {worse or 'none'} of the {len(bills)} {'are' if worse > 1 else 'is'} worse "
            f"off."
        )
    if result.history is not None:
        yield f"The parties agreed after {count(len(result.history), 'round')} of negotiation."


def _losses(result: Result) -> str:
    return f"{amount(result.losses_mw)} MW" + " on average" * (result._count > 1)


def _of_grids(result: Result, made: float) -> Iterator[str]:
    full, currency = congested(result), result.case.settings.currency
    if result.losses_mw:
        lost = result.losses_mw * period_hours(result.case).sum()
        share = f", {lost / made:.1%} of production" if made > lost else ""
        policies = " and ".join(f"'{name}'" for name in result.operators.policy.unique())
        yield (f"The lines lose {_losses(result)}{share}, shared out by the policy {policies}.")
    if not result.case.settings.market.grid_limits:
        yield (
            f"Grid limits are switched off, and {count(len(full), 'line')} would be at or over a "
            f"rating."
        )
    elif len(full):
        worst = full.iloc[0]
        yield (
            f"{count(len(full), 'line')} {'are at their' if len(full) > 1 else 'is at its'} "
            f"rating. "
            f"One more MVA would be worth most on {worst.line} ({worst.from_bus}–{worst.to_bus}) "
            f"of "
            f"{worst.grid}: {number(worst.shadow_price_per_mvah)} {currency} per hour."
        )
    else:
        yield "No line is at its rating."
    if tight := len(
        result.buses[result.buses.shadow_price_per_pu > 1e-6].drop_duplicates(["grid", "bus"])
    ):
        yield f"Voltage limits raise the cost at {count(tight, 'bus')}."


def _ends(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    rows = rows.sort_values(column, ascending=False, kind="stable")
    return rows if len(rows) <= MOST_ROWS else pd.concat([rows.head(EXTREMES), rows.tail(EXTREMES)])


def payers_of_result(result: Result) -> list[Block]:
    agents = over_time(result.agents, ["agent"], period_hours(result.case))
    bills, grids = getattr(result, "bills", None), len(market_of(result.case).operators)
    shown = _ends(agents, "revenue") if bills is None else _ends(bills, "saving")
    blocks: list[Block] = [
        "A positive revenue is money received for energy, and a negative one is money paid."
        if bills is None
        else "A member's saving is what it would cost alone, less what it costs in the collective."
    ]
    if len(shown) < len(agents if bills is None else bills):
        blocks = [f"{blocks[0]} These are the {EXTREMES} highest and the {EXTREMES} lowest."]
    blocks.append(agents_table(result, shown) if bills is None else bills_table(result, shown))
    if grids:
        blocks += ["What is left over goes to the grid operators.", operators_table(result)]
    return blocks + more(MOST_ROWS, grids)


def _against_first(comparison: Comparison) -> pd.DataFrame:
    rows, first = with_levels(comparison.totals, comparison.case), next(iter(comparison.results))
    base = rows[rows.policy == first].set_index("agent").revenue
    return rows.assign(gain=rows.revenue - rows.agent.map(base))[rows.policy != first]


def of_comparison(comparison: Comparison) -> Iterator[str]:
    (name, first), money = next(iter(comparison.results.items())), money_unit(comparison.case)
    extra = first.total_cost - comparison.lossless.total_cost
    yield (
        f"The lines lose {_losses(first)}, which {'adds' if extra >= 0 else 'takes'} "
        f"{amount(abs(extra))} {money} {'to' if extra >= 0 else 'off'} the market's cost."
    )
    costs = comparison.overview.set_index("policy").total_cost
    if len(costs) == 1:
        return
    if costs.max() - costs.min() <= 1e-9 * costs.abs().max():
        yield (
            "The total cost is the same under every policy: the choice only moves money between "
            "agents."
        )
    else:
        yield (
            f"'{costs.idxmin()}' costs least: {amount(costs.max() - costs.min())} {money} less "
            f"than '{costs.idxmax()}'."
        )
    for policy, own in _against_first(comparison).groupby("policy", sort=False):
        noise, worst = 1e-9 * own.revenue.abs().max(), own.loc[own.gain.idxmin()]
        better, worse = int((own.gain > noise).sum()), int((own.gain < -noise).sum())
        most = f", {worst.agent} most ({amount(-worst.gain, 3)} {money})" if worse else ""
        yield (
            f"'{policy}' in place of '{name}' leaves {count(better, 'agent')} better off and "
            f"{worse:,} worse off{most}."
        )
    rows = comparison.fairness
    for level, own in reversed(list(rows.groupby(rows.grid.map(levels(comparison.case))))):
        gini = own.groupby("policy").gini.median().reindex(costs.index).dropna()
        if len(gini) > 1 and gini.max() - gini.min() > 0.005:
            yield (
                f"Among {level} agents, the policy '{gini.idxmin()}' spreads the cost of losses "
                f"per MWh most evenly (Gini {gini.min():.2f}), and '{gini.idxmax()}' least "
                f"({gini.max():.2f})."
            )


def payers_of_comparison(comparison: Comparison) -> list[Block]:
    rows, money = _against_first(comparison), money_unit(comparison.case)
    if rows.empty:
        return []
    wide = rows.pivot(index="agent", columns="policy", values="gain")[rows.policy.unique()]
    largest = wide.loc[wide.abs().max(axis=1).nlargest(MOST_ROWS).index].set_axis(
        range(wide.shape[1]), axis=1
    )
    titles = {"agent": "agent"} | dict(enumerate(wide.columns))
    caption = f"Gain against '{next(iter(comparison.results))}', {money}, largest first"
    return [frame(largest.reset_index(), titles, caption), *more(MOST_ROWS, len(wide))]  # type: ignore[arg-type]
