"""Loss policies side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.case.case import Case, market_of, period_hours
from p2pgrid.experiments.after_the_fact import RULES
from p2pgrid.experiments.fairness import fairness
from p2pgrid.experiments.saved_as_tables import SavedAsTables
from p2pgrid.results.books import over_time
from p2pgrid.results.borne import passed_down
from p2pgrid.results.result import Result
from p2pgrid.views import ComparisonViews

TABLES = ("policies", "overview", "operators", "blend", "after_the_fact", "fairness", "totals")
FILES = ("summary.json", *(f"{name}.csv" for name in TABLES))


class Comparison(ComparisonViews, SavedAsTables):
    """Loss policies side by side, from `compare`.

    Attributes
    ----------
    policies : pandas.DataFrame
        A row for each policy and agent; over time, for each period too. In the columns that
        begin with `borne_`, managers' losses and their cost have passed down to the members.
    totals : pandas.DataFrame
        `policies` over the whole time: money is summed, and powers are means.
    overview, operators, blend : pandas.DataFrame
        A row for each policy; for each policy and grid; for each policy, χ and agent.
    after_the_fact : pandas.DataFrame
        Like `policies`, for the allocations `pro_rata`, `marginal`, `tracing` and `z_bus` of the
        first policy's dispatch.
    fairness : pandas.DataFrame
        A row for each allocation and grid, on the cost of the losses that agents bear.
    results : dict
        Each policy's Result.
    lossless : Result
        The reference for the changes in payments.
    """

    def __init__(
        self,
        lossless: Result,
        results: Mapping[str, Result],
        blends: Sequence[pd.DataFrame],
        notes: Sequence[str],
        seconds: float,
    ) -> None:
        self.lossless = lossless
        self.results = dict(results)
        self.seconds = seconds
        first = next(iter(results.values()))
        self.case = first.case
        self.notes = tuple(dict.fromkeys([*(n for r in results.values() for n in r.notes), *notes]))
        self.policies = pd.concat(
            [payments(result, lossless, policy=name) for name, result in results.items()],
            ignore_index=True,
        )
        self.operators = pd.concat(
            [_by_operator(name, result) for name, result in results.items()], ignore_index=True
        )
        by_rule = {name: rule(first) for name, rule in RULES.items()}
        self.notes += tuple(
            f"The allocation '{name}' is left out, as the AC power flow does not converge."
            for name, losses in by_rule.items()
            if losses is None
        )
        self.after_the_fact = pd.concat(
            [
                payments(first, lossless, name, _reallocated(first, losses))
                for name, losses in by_rule.items()
                if losses is not None
            ],
            ignore_index=True,
        )
        self.totals = totals_over_time(self.policies, self.case)
        after_the_fact = totals_over_time(self.after_the_fact, self.case)
        rows = pd.concat([self.totals, after_the_fact], ignore_index=True)
        self.fairness = fairness(rows[rows.kind != "manager"])
        self.overview = pd.DataFrame([self._overview(name) for name in results])
        self.blend = (
            pd.concat(blends, ignore_index=True) if blends else pd.DataFrame(columns=BLEND_COLUMNS)
        )

    def _overview(self, policy: str) -> dict[str, Any]:
        result = self.results[policy]
        rows = self.totals[self.totals.policy == policy]
        return {
            "policy": policy,
            "total_cost": result.total_cost,
            "losses_mw": result.losses_mw,
            "operator_surplus": result.operators.surplus.sum(),
            "median_payment_change_percent": _median(rows.payment_change_percent),
            "largest_allocated_loss_mw": rows.allocated_loss_mw.max(),
            "largest_allocated_to": rows.agent[rows.allocated_loss_mw.round(9).idxmax()],
            "median_borne_payment_change_percent": _median(
                rows.borne_payment_change_percent[rows.kind != "manager"]
            ),
            "largest_borne_loss_mw": rows.borne_loss_mw.max(),
            "largest_borne_by": rows.agent[rows.borne_loss_mw.round(9).idxmax()],
        }

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`. Its cost and losses are those of the first policy."""
        return next(iter(self.results.values())).summary | {
            "seconds": self.seconds,
            "notes": list(self.notes),
            "lossless_total_cost": self.lossless.total_cost,
            "policies": self.overview.set_index("policy").to_dict("index"),
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {name: getattr(self, name) for name in TABLES}
        if "period" not in self.policies:  # the totals of one period would repeat `policies`
            del tables["totals"]
        return tables

    def __repr__(self) -> str:
        return f"<Comparison of '{self.case.name}': {', '.join(self.results)}>"


BLEND_COLUMNS = [
    "policy", "socialized_share", "agent", "grid", "allocated_loss_mw", "revenue",
    "payment_change", "payment_change_percent", "kind", "borne_loss_mw", "borne_revenue",
    "borne_payment_change", "borne_payment_change_percent",
]  # fmt: skip


def _reallocated(result: Result, line_losses: Floats) -> pd.DataFrame:
    """The agents' table, had they supplied other losses at the same prices."""
    agents = result.agents
    allocated = line_losses.ravel() + agents.no_load_loss_mw  # these stay socialised under any rule
    saved = _hours(result) * agents.price_per_mwh * (agents.allocated_loss_mw - allocated)
    return agents.assign(allocated_loss_mw=allocated, revenue=agents.revenue + saved)


def _hours(result: Result) -> Floats:
    """For each row of the agents' table, the length of its period."""
    return np.repeat(period_hours(result.case).to_numpy(), len(market_of(result.case).agents))


def _borne(result: Result, agents: pd.DataFrame, amounts: pd.Series) -> Floats:
    market = market_of(result.case)
    allocated, by_period = (
        column.to_numpy().reshape(-1, len(market.agents))
        for column in (agents.allocated_loss_mw, amounts)
    )
    return passed_down(market, allocated, by_period).ravel()


def payments(
    result: Result, lossless: Result, policy: str, agents: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Moret et al.'s (12) and (13), as allocated and as borne.

    A manager's prices already recover its fees, so only the cost of its losses passes down. A
    percentage of no revenue is left empty.
    """
    agents = result.agents if agents is None else agents
    before = lossless.agents.revenue
    change = agents.revenue - before
    loss_cost = agents.allocated_loss_mw * agents.price_per_mwh
    borne_cost = _borne(result, agents, loss_cost)
    borne_revenue = agents.revenue + _hours(result) * (loss_cost - borne_cost)
    return pd.DataFrame(
        {
            **agents.filter(["period"]),
            "policy": policy,
            "agent": agents.agent,
            "allocated_loss_mw": agents.allocated_loss_mw,
            "revenue": agents.revenue,
            "payment_change": change,
            "payment_change_percent": percent_of(change, before),
            "lossless_revenue": before,
            "loss_cost_per_h": loss_cost,
            "net_traded_mw": (agents.p_mw - agents.allocated_loss_mw).abs(),
            **agents[
                ["grid", "bus", "p_mw", "price_per_mwh", "traded_mw", "electrical_distance_pu"]
            ],
            "kind": agents.kind,
            "borne_loss_mw": _borne(result, agents, agents.allocated_loss_mw),
            "borne_loss_cost_per_h": borne_cost,
            "borne_revenue": borne_revenue,
            "borne_payment_change": borne_revenue - before,
            "borne_payment_change_percent": percent_of(borne_revenue - before, before),
        }
    )


def percent_of(change: pd.Series, base: pd.Series) -> pd.Series:
    return 100 * change / base.abs().where(base.abs() > 1e-9 * max(base.abs().max(), 1e-3))


def _by_operator(policy: str, result: Result) -> pd.DataFrame:
    operators = result.operators
    keys = list(operators.filter(["period", "grid"]))
    sums = result.agents.groupby(keys, as_index=False)[["allocated_loss_mw", "borne_loss_mw"]].sum()
    of_agents = operators[keys].merge(sums, how="left")
    return pd.DataFrame(
        {
            **operators.filter(["period"]),
            "policy": policy,
            **operators[["grid", "losses_mw"]],
            "allocated_loss_mw": of_agents.allocated_loss_mw.fillna(0.0),
            **operators[["import_mw", "surplus"]],
            "borne_loss_mw": of_agents.borne_loss_mw.fillna(0.0),
        }
    )


def _median(values: pd.Series) -> float:
    return float(values.median()) if values.notna().any() else np.nan


def totals_over_time(rows: pd.DataFrame, case: Case) -> pd.DataFrame:
    """One of a comparison's tables of agents, with each agent's periods taken together."""
    if "period" not in rows:
        return rows
    keys = [key for key in ("policy", "socialized_share", "agent") if key in rows]
    whole = over_time(rows, keys, period_hours(case))
    before = whole.revenue - whole.payment_change
    return whole.assign(
        payment_change_percent=percent_of(whole.payment_change, before),
        borne_payment_change_percent=percent_of(whole.borne_payment_change, before),
    )
