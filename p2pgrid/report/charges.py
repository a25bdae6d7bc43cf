"""What a comparison of network charges shows, in sentences and tables."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.case.case import money_unit
from p2pgrid.experiments.charge_comparison import ChargeComparison
from p2pgrid.report import terms
from p2pgrid.report.markup import Block, Table, count, frame
from p2pgrid.results.units import Units, amount


def findings(comparison: ChargeComparison) -> Iterator[str]:
    money = money_unit(comparison.case)
    rates = comparison.rates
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
    units = Units.of(comparison.case)
    money = units.money
    unit = units.per_energy
    factor = units.price_factor
    if math.isnan(row.safe_rate_per_mwh):
        yield (
            f"no rate up to {factor * row.highest_rate_per_mwh:g} {unit} keeps the grid within "
            f"its limits; the best breaks {row.fewest_limits_broken}."
        )
    elif row.safe_rate_per_mwh:
        yield (
            f"the grid keeps within its limits from {amount(factor * row.safe_rate_per_mwh, 3)} "
            f"{unit}, which loses {amount(row.safe_welfare_lost, 3)} {money} of welfare."
        )
    else:
        rows = comparison.rates[comparison.rates.rule == row.rule].query("limits_broken == 0")
        best = rows.loc[(rows.welfare_lost + 1e-9 * rows.income.abs()).idxmin()]
        yield (
            f"the best of the rates tried is {factor * best.rate_per_mwh:.3g} {unit}, which loses "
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
        units = Units.of(comparison.case)
        rate = amount(units.price_factor * row.recovering_rate_per_mwh, 3)
        yield f"A rate of {rate} {units.per_energy} recovers {cost}."


def explanation(comparison: ChargeComparison) -> list[Block]:
    names = comparison.rates.rule.unique()
    rules = [[name, terms.CHARGE_RULES.get(name, "your own rule")] for name in names]
    return [
        "The optimum is the market in which the operators take part, with their limits and losses. "
        "It is held against markets that know neither, and only see a charge on trades. Their lost "
        "welfare includes the real losses, at the optimum's price. One that breaks a limit can "
        "seem better than the optimum.",
        Table(["rule", "what it charges"], rules, 2),
        *_coinciding(comparison),
    ]


def _coinciding(comparison: ChargeComparison) -> Iterator[str]:
    """Such as `zonal` and `flat`, on a grid of one zone."""
    shown = ["rate_per_mwh", "income", "welfare_lost", "mean_distance_pu"]
    by_rule = comparison.rates.groupby("rule", sort=False)[shown]
    for (one, first), (other, second) in combinations(by_rule, 2):
        if first.shape == second.shape and np.allclose(first, second, equal_nan=True):
            yield f"'{one}' and '{other}' give the same results here, so their curves coincide."


def _rates(rows: pd.DataFrame, units: Units) -> pd.Series:
    return (units.price_factor * rows.rate_per_mwh).map("{:.4g}".format)


def rates_table(comparison: ChargeComparison) -> Table:
    units = Units.of(comparison.case)
    rows = comparison.rates
    money = units.money
    (losses, unit) = units.quantities(rows.real_losses_mw)
    rows = rows.assign(rate=_rates(rows, units), losses=losses)
    titles = {"rule": "rule", "rate": f"rate {units.per_energy}", "limits_broken": "limits broken"}
    titles |= {"welfare_lost": f"welfare lost {money}", "losses": f"losses {unit}"}
    return frame(rows, titles | {"income": f"income {money}", "mean_distance_pu": "distance pu"})


def payers(comparison: ChargeComparison) -> list[Block]:
    """At each rule's most telling rate, the sums by kind of agent."""
    overview = comparison.overview
    money = money_unit(comparison.case)
    safe = overview.safe_rate_per_mwh.where(overview.safe_rate_per_mwh > 0)
    usual = comparison.rates.groupby("rule").rate_per_mwh.quantile(0.5, "higher")
    rate = overview.recovering_rate_per_mwh.fillna(safe).fillna(overview.rule.map(usual))
    chosen = comparison.agents.merge(overview[["rule"]].assign(rate_per_mwh=rate))
    chosen["rate"] = _rates(chosen, Units.of(comparison.case))
    keys = ["rule", "rate", "kind"]
    sums = chosen.groupby(keys, sort=False, as_index=False)[["charges", "extra_cost"]].sum()
    titles = {"charges": f"charges {money}", "extra_cost": f"cost above the optimum {money}"}
    text = (
        "These are at the rate that recovers the cost, or else at the lowest that keeps the "
        "limits, or else at a middling one. A charge moves prices too, so those who hand it over "
        "are not always those who bear it. In the blind market nobody pays for losses."
    )
    return [text, frame(sums, {key: key for key in keys} | titles)]
