"""A market that is blind to the grid, and what its dispatch does to the real one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats, ratio
from p2pgrid.case.case import Case, market_of, timeline_of
from p2pgrid.case.timeline import Horizon
from p2pgrid.grid.laws import GridState, no_load_losses
from p2pgrid.grid.losses import horizon_curves
from p2pgrid.results.bills import Costs
from p2pgrid.results.result import Result, record_of

# A line or a voltage is beyond its limit by more than this share of it.
BROKEN = 1e-6


def without_limits(case: Case) -> Case:
    """The case with its losses, but no limits. Exact AC gives way, as it needs limits to solve."""
    operators = market_of(case).operators
    changes: dict[str, Any] = {"market.grid_limits": False}
    if any(operator.traits.is_full_ac for operator in operators):
        changes |= {"grids.*.model": None, "grids.*.distribution_model": None}
        changes["losses.no_load"] = any(operator.has_no_load for operator in operators)
    return case.with_settings(changes)


@dataclass(frozen=True)
class Assessor:
    """Measures a blind market's result against the optimum. It travels to a sweep's workers."""

    physical: Case  # from `without_limits`
    optimal_cost: float
    loss_price: Floats  # periods × islands
    optimal_costs: Floats  # by agent

    @classmethod
    def of(cls, optimum: Result) -> Assessor:
        """What the blind market leaves out, the reference bus makes up at the optimum's price."""
        slack = market_of(optimum.case).system.slack
        books = record_of(optimum).books
        price = np.nan_to_num(books["buses"]["price_per_mwh"][:, slack])
        costs = Costs.of(books).total
        return cls(without_limits(optimum.case), optimum.total_cost, price, costs)

    def __call__(self, blind: Result) -> dict[str, Any]:
        books = record_of(blind).books
        timeline = timeline_of(self.physical)
        system = timeline.market.system
        hours = timeline.profiles.hours
        on_lines, at_buses = self._losses(blind)
        loss_cost = hours @ (
            (on_lines * self.loss_price[:, system.island[system.lines.start]]).sum(axis=1)
            + (at_buses * self.loss_price[:, system.island]).sum(axis=1)
        )
        lost = hours @ (on_lines.sum(axis=1) + at_buses.sum(axis=1))
        return {
            "welfare_lost": blind.total_cost + loss_cost - self.optimal_cost,
            "real_losses_mw": lost / hours.sum(),
            **grid_figures(blind),
            "agent_charges": books["agents"]["charges"].sum(axis=0).tolist(),
            "extra_costs": (Costs.of(books).total - self.optimal_costs).tolist(),
        }

    def _losses(self, blind: Result) -> tuple[Floats, Floats]:
        """By line and by bus, what the case's loss model makes of the blind flows."""
        timeline = timeline_of(self.physical)
        books = record_of(blind).books
        lines = books["lines"]
        vm = books["buses"]["vm_pu"]
        on_lines = []
        for number, span in enumerate(timeline.spans):
            flows = lines["p_mw"][span], lines["q_mvar"][span]
            state = GridState.of(timeline.market.system, *flows, vm[span])
            on_lines.append(state.losses(horizon_curves(Horizon(timeline, number)))[0])
        return np.vstack(on_lines), no_load_losses(timeline.market, vm)


def grid_figures(result: Result) -> dict[str, Any]:
    """What is measured on the optimum and on a blind market alike."""
    books = record_of(result).books
    timeline = timeline_of(result.case)
    system = timeline.market.system
    agents = books["agents"]
    hours = timeline.profiles.hours
    vm = books["buses"]["vm_pu"]
    bands = system.buses
    beyond_band = np.fmax(bands.min_vm - vm, vm - bands.max_vm)[:, system.has_free_voltage]
    beyond = np.hstack([books["lines"]["loading_percent"] / 100 - 1, beyond_band])
    excess = np.nan_to_num(beyond, nan=-1, neginf=-1).max(axis=0)
    volume = agents["traded_mw"] - agents.get("import_mw", 0) - agents.get("export_mw", 0)
    mileage, traded = (
        hours @ np.nansum(volume * weight, axis=1)
        for weight in (agents["electrical_distance_pu"], 1)
    )
    # A solver's rounding is no trade, and has no distance.
    is_trading = traded > 1e-9 * (hours @ np.abs(agents["p_mw"]).sum(axis=1))
    return {
        "limits_broken": int((excess > BROKEN).sum()),
        "largest_excess_percent": 100 * excess.max(),
        "income": books["operators"]["charges"].sum(),
        "traded_mw": traded / 2 / hours.sum(),
        "mean_distance_pu": float(ratio(mileage, traded, is_trading)),
    }
