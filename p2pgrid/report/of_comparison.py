"""What a comparison of loss policies shows, in plain sentences and tables."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from p2pgrid.case.case import contents_of
from p2pgrid.experiments.comparison import Comparison
from p2pgrid.experiments.trends import levels, with_levels
from p2pgrid.report import terms
from p2pgrid.report.groups import by_grid, by_kind, named
from p2pgrid.report.markup import Block, Table, count, frame
from p2pgrid.results.result import record_of
from p2pgrid.results.units import Units, amount, digits_for, number


def _by_agent(comparison: Comparison, column: str) -> tuple[pd.DataFrame, dict[str, str]]:
    """A row for each agent with assets and a column for each policy, and those columns' titles."""
    rows = with_levels(comparison.totals, comparison.case)
    # The columns are numbered, since a user's policy may be called "agent".
    titles = {f"policy {k}": policy for k, policy in enumerate(comparison.results)}
    table = rows.drop_duplicates("agent")[["agent", "kind", "grid"]]
    by_policy = {key: rows[column][rows.policy == name].to_numpy() for key, name in titles.items()}
    return table.assign(**by_policy), titles


def gains(comparison: Comparison) -> tuple[pd.DataFrame, dict[str, str]]:
    """What each agent earns more under each later policy than under the first."""
    rows, titles = _by_agent(comparison, "borne_revenue")
    first, *later = titles
    noise = 1e-9 * rows[first].abs().max()
    rows[later] = rows[later].sub(rows[first], axis=0).where(lambda gain: gain.abs() > noise, 0.0)
    return rows, {key: titles[key] for key in later}


def findings(comparison: Comparison) -> Iterator[str]:
    (name, first) = next(iter(comparison.results.items()))
    units = Units.of(comparison.case)
    extra = first.total_cost - comparison.lossless.total_cost
    money = units.money
    size = f"{amount(abs(extra))} {money}"
    effect = f"adds {size} to" if extra >= 0 else f"takes {size} off"
    opening = f"Over {units.duration}, the" if units.hours else "The"
    yield f"{opening} grid loses {units.quantity(first.losses_mw)}, which {effect} the total cost."
    costs = comparison.overview.set_index("policy").total_cost
    if len(costs) == 1:
        return
    if (gap := costs.max() - costs.min()) <= 1e-9 * costs.abs().max():
        yield "That is the same under every loss policy: the choice only decides who pays."
    else:
        yield f"'{costs.idxmin()}' costs least: {amount(gap)} {money} less than '{costs.idxmax()}'."
    if no_load := record_of(first).digest.mean["buses"].no_load_loss_mw.sum():
        yield (
            f"{100 * no_load / first.losses_mw:.0f} % of the losses arise even when no power "
            "flows, as in a transformer's iron. Every policy socialises those."
        )
    rows, titles = gains(comparison)
    for key, policy in titles.items():
        gain = rows[key]
        winners = count(int((gain > 0).sum()), units.noun)
        losers = int((gain < 0).sum())
        most = f", by up to {amount(-gain.min(), 3)} {money}" if losers else ""
        yield (
            f"'{policy}' in place of '{name}' leaves {winners} better off and {losers:,} worse "
            f"off{most}."
        )


def overview(comparison: Comparison) -> Table:
    units = Units.of(comparison.case)
    losses, unit = units.quantities(comparison.overview.losses_mw)
    titles = {"policy": "policy", "total_cost": f"cost {units.money}", "losses": f"losses {unit}"}
    titles["operator_surplus"] = f"operators' surplus {units.money}"
    return frame(comparison.overview.assign(losses=losses), titles, figures=4)


def policies(comparison: Comparison) -> Table:
    rows = []
    for label, result in comparison.results.items():
        names = {grid.policy for _, grid in result.case.settings.grids}
        is_ours = contents_of(result.case).policy is None and len(names) == 1
        rows.append([label, terms.POLICIES.get(names.pop() if is_ours else "", "your own rule")])
    return Table(["policy", "how it shares the losses"], rows, 2)


def revenue_changes(comparison: Comparison) -> tuple[pd.DataFrame, dict[str, str], str]:
    """What losses do to each agent's revenue, signed as in the charts, with titles and caption."""
    rows, titles = _by_agent(comparison, "borne_payment_change")
    units = Units.of(comparison.case)
    span = f" over {units.duration}" if units.hours else ""
    return rows, titles, f"Revenue change from losses, in {units.money}{span} (positive is a gain)"


def reconciliation(comparison: Comparison) -> str:
    """Why the agents' changes do not add up to what losses add to the total cost."""
    name, first = next(iter(comparison.results.items()))
    lossless = comparison.lossless
    rows, titles = _by_agent(comparison, "borne_payment_change")
    revenues = rows[next(iter(titles))].sum()
    surplus = first.operators.surplus.sum() - lossless.operators.surplus.sum()
    cost = first.total_cost - lossless.total_cost
    digits = digits_for([revenues, surplus, cost])

    def signed(money: float) -> str:
        return f"{number(money, digits, sign=True)} {Units.of(comparison.case).money}"

    elsewhere = -revenues - surplus
    others = ""
    if round(elsewhere, digits):
        others = f", and other payments, such as those to a supplier, by {signed(elsewhere)}"
    return (
        f"Under '{name}', the revenue changes add up to {signed(revenues)}: the operators' surplus "
        f"changes by {signed(surplus)}{others}. The surplus only changes hands. The total cost, "
        f"which changes by {signed(cost)}, leaves it out, and counts what revenues do not: the "
        "cost of running the agents' assets."
    )


def payers(comparison: Comparison) -> list[Block]:
    """Totals by kind of agent and by grid come before anyone's name."""
    units = Units.of(comparison.case)
    (rows, titles, caption) = revenue_changes(comparison)
    heading = {"agent": units.noun, "kind": "kind"}
    losses, _ = _by_agent(comparison, "borne_loss_mw")
    losses[list(titles)], unit = units.quantities(losses[list(titles)])
    return [
        f"{caption}. Each figure compares revenues with those of the same market without losses. "
        "Losses also raise prices, which sellers gain from.",
        by_kind(rows, titles, units),
        *by_grid(rows, titles, comparison.case),
        *named(rows, next(iter(titles)), lambda some: frame(some, heading | titles), units),
        reconciliation(comparison),
        f"Agents pay for losses in kind, by supplying the energy that is lost. These are their "
        f"borne losses, in {unit}.",
        by_kind(losses, titles, units),
        *by_grid(losses, titles, comparison.case),
        *named(losses, next(iter(titles)), lambda some: frame(some, heading | titles), units)[-1:],
    ]


def gini_by_level(comparison: Comparison) -> pd.DataFrame:
    """The median over the grids, with transmission in the first row and a column per policy."""
    rows = comparison.fairness.assign(level=comparison.fairness.grid.map(levels(comparison.case)))
    gini = rows.groupby(["level", "policy"]).gini.median().unstack()
    return gini.reindex(columns=rows.policy.unique()).sort_index(ascending=False)


def gini_table(comparison: Comparison) -> Table:
    gini = gini_by_level(comparison)
    lines = [[level, *map(number, row)] for level, row in gini.iterrows()]
    caption = "Gini coefficient of loss cost per MWh, median over the grids (0 is even)"
    return Table(["agents", *gini], lines, caption=caption)


def evenness(comparison: Comparison) -> list[Block]:
    blocks: list[Block] = [
        f"Among {level} agents, '{gini.idxmin()}' spreads the cost of losses most evenly over the "
        f"energy traded, and '{gini.idxmax()}' least."
        for level, gini in gini_by_level(comparison).filter(list(comparison.results)).iterrows()
        if gini.max() - gini.min() > 0.005
    ]
    present = set(comparison.fairness.policy)
    rules = [[name, how] for name, how in terms.AFTER_THE_FACT.items() if name in present]
    return [
        *blocks,
        gini_table(comparison),
        "The last columns are no market policies. A regulator could use them to share the same "
        "losses out afterwards.",
        Table(["allocation", "how it shares the losses"], rules, 2),
    ]
