"""What a comparison of network charges shows, in sentences and tables."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from p2pgrid.case.case import money_unit
from p2pgrid.experiments.charge_comparison import ChargeComparison
from p2pgrid.report.markup import Block, Table, amount, count, frame


def findings(comparison: ChargeComparison) -> Iterator[str]:
    money, rates = money_unit(comparison.case), comparison.rates
    for free in rates[rates.rate_per_mwh == 0][:1].itertuples():
        if free.limits_broken:
            yield (
                f"Blind to the grid and without a charge, the market breaks "
                f"{count(free.limits_broken, 'limit')}, the worst by "
                f"{free.largest_excess_percent:.1f} %."
            )
        else:
            yield (
                "Blind to the grid and without a charge, the market breaks no limit, and loses "
                f"{amount(free.welfare_lost, 3)} {money} of welfare against the optimum."
            )
    for row in comparison.overview.itertuples():
        if sentences := [*_on_limits(comparison, row), *_on_income(comparison, row)]:
            yield f"Under '{row.rule}', " + " ".join(sentences)


def _on_limits(comparison: ChargeComparison, row: Any) -> Iterator[str]:
    money, unit = money_unit(comparison.case), f"{comparison.case.settings.currency}/MWh"
    if math.isnan(row.safe_rate_per_mwh):
        yield (
            f"no rate up to {row.highest_rate_per_mwh:g} {unit} keeps the grid within its limits; "
            f"the best breaks {row.fewest_limits_broken}."
        )
    elif row.safe_rate_per_mwh:
        yield (
            f"the grid keeps within its limits from {amount(row.safe_rate_per_mwh, 3)} {unit}, "
            f"which loses {amount(row.safe_welfare_lost, 3)} {money} of welfare."
        )
    else:
        rows = comparison.rates[comparison.rates.rule == row.rule].query("limits_broken == 0")
        best = rows.loc[(rows.welfare_lost + 1e-9 * rows.income.abs()).idxmin()]
        yield (
            f"the best of the rates tried is {best.rate_per_mwh:.3g} {unit}, which loses "
            f"{amount(best.welfare_lost, 3)} {money}."
        )


def _on_income(comparison: ChargeComparison, row: Any) -> Iterator[str]:
    if comparison.recover is None:
        return
    cost = f"{amount(comparison.recover)} {money_unit(comparison.case)}"
    if math.isnan(row.recovering_rate_per_mwh):
        yield f"No rate that was tried recovers {cost}; the most is {amount(row.largest_income)}."
    elif not row.recovering_rate_per_mwh and row.recovering_income > 0:
        income = amount(row.recovering_income)
        yield f"The charge on imports alone recovers {cost}, as it earns {income}."
    else:
        yield f"A rate of {amount(row.recovering_rate_per_mwh, 3)} recovers {cost}."


def rates_table(comparison: ChargeComparison) -> Table:
    money = money_unit(comparison.case)
    rows = comparison.rates.assign(rate=comparison.rates.rate_per_mwh.map("{:.4g}".format))
    titles = {"rule": "rule", "rate": "rate", "limits_broken": "limits broken"}
    titles |= {"welfare_lost": f"welfare lost {money}", "real_losses_mw": "losses MW"}
    return frame(rows, titles | {"income": f"income {money}", "mean_distance_pu": "distance pu"})


def payers(comparison: ChargeComparison) -> list[Block]:
    """At each rule's most telling rate, the sums by kind of agent."""
    overview, money = comparison.overview, money_unit(comparison.case)
    safe = overview.safe_rate_per_mwh.where(overview.safe_rate_per_mwh > 0)
    usual = comparison.rates.groupby("rule").rate_per_mwh.quantile(0.5, "higher")
    rate = overview.recovering_rate_per_mwh.fillna(safe).fillna(overview.rule.map(usual))
    chosen = comparison.agents.merge(overview[["rule"]].assign(rate_per_mwh=rate))
    chosen["rate"] = chosen.rate_per_mwh.map("{:.4g}".format)
    keys = ["rule", "rate", "kind"]
    sums = chosen.groupby(keys, sort=False, as_index=False)[["charges", "extra_cost"]].sum()
    titles = {"charges": f"charges {money}", "extra_cost": f"cost above the optimum {money}"}
    text = (
        "These are at the rate that recovers the cost, or else at the lowest that keeps the "
        "limits, or else at a middling one. A charge moves prices too, so those who hand it over "
        "are not always those who bear it. In the blind market nobody pays for losses."
    )
    return [text, frame(sums, {key: key for key in keys} | titles)]
