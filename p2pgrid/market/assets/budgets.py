"""Assets that make or use a given energy each day, at times of their choosing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask, positions_by, sum_by
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.series import Series
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.errors import InfeasibleError
from p2pgrid.gap import Gap
from p2pgrid.market.assets.base import AssetType, Changes, Schedule
from p2pgrid.market.draft import HorizonDraft
from p2pgrid.solvers.algebra import constraints, weighted_sum

# A day is whole if a horizon lacks no more than so many of its hours.
ROUNDING_HOURS = 1e-6
# Limits may miss a budget by this share of it.
ROUNDING = 1e-9
# To share a budget among periods, limits must be finite. They are cut at this many times the power
# that spends the budget in one period, plus so many MW in case the budget is zero.
FAR_LIMIT = 1e3
FAR_LIMIT_MW = 1e-9
# The least range of energy in MWh to divide by, for an asset whose limits are equal.
LEAST_RANGE = 1e-300


class Budgets(AssetType):
    def __init__(self, assets: Ints, rows: pd.DataFrame, profiles: Profiles) -> None:
        super().__init__(assets, rows, profiles)
        self.per_day = Series(rows.daily_energy_mwh, profiles)

    @classmethod
    def selected(cls, table: pd.DataFrame) -> Mask:
        return table.daily_energy_mwh.notna().to_numpy()

    def notes(self, timeline: Timeline) -> Iterator[str]:
        day, lengths = timeline.days
        spans = timeline.spans
        horizon = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])
        covered = pd.Series(timeline.profiles.hours).groupby([horizon, day]).transform("sum")
        if (covered < lengths[day] - ROUNDING_HOURS).any():
            yield "Some horizons hold only part of a day, and so of each daily budget."

    def faults(self, timeline: Timeline) -> Iterator[str]:
        day, _ = timeline.days
        starts = [span.start for span in timeline.spans[1:]]
        if timeline.lookahead and any(day[start] == day[start - 1] for start in starts):
            yield (
                "with time.lookahead, a daily budget needs horizons that end at midnight. Set "
                'time.horizon = "day", and time.start to a midnight.'
            )

    def _energies(self, horizon: Horizon) -> Floats:
        """Days × assets. A part of a day gets a part of its budget, by what the limits allow."""
        timeline = horizon.timeline
        span = horizon.span
        energies = []
        day, lengths = timeline.days
        for label in np.unique(day[span]):
            whole = slice(*np.searchsorted(day, [label, label + 1]))
            hours = timeline.profiles.hours[whole]
            periods = np.arange(whole.start, whole.stop)
            energy = hours @ self.per_day.over(whole) / lengths[label]
            is_inside = (periods >= span.start) & (periods < span.stop)
            if not is_inside.all():
                energy = self._by_period(timeline, whole, energy)[is_inside].sum(axis=0)
            energies.append(energy)
        return np.array(energies)

    def _by_period(self, timeline: Timeline, day: slice, energy: Floats) -> Floats:
        """A day's energy as periods × assets, at the same fraction of each period's range."""
        hours = timeline.profiles.hours[day]
        assets = timeline.assets(day)
        far = FAR_LIMIT * np.abs(energy) / hours.min() + FAR_LIMIT_MW
        least = hours[:, None] * np.clip(assets.p_min[:, self.assets], -far, far)
        most = hours[:, None] * np.clip(assets.p_max[:, self.assets], -far, far)
        whole_range = np.maximum((most - least).sum(axis=0), LEAST_RANGE)
        fraction = (energy - least.sum(axis=0)) / whole_range
        return least + fraction * (most - least)

    def _daily(self, horizon: Horizon, power: Floats) -> Floats:
        """From periods × all assets to the energy of days × these."""
        energy = horizon.hours * power[:, self.assets].T
        return sum_by(horizon.day, energy, horizon.day[-1] + 1).T

    def check_feasible(self, horizon: Horizon) -> None:
        assets = horizon.assets
        energy = self._energies(horizon)
        least = self._daily(horizon, assets.p_min)
        most = self._daily(horizon, assets.p_max)
        noise = ROUNDING * np.abs(energy)
        is_impossible = (energy < least - noise) | (energy > most + noise)
        if is_impossible.any():
            day, k = np.argwhere(is_impossible)[0]
            start = horizon.label(int(np.searchsorted(horizon.day, day))) or "the start"
            raise InfeasibleError(
                f"the market is infeasible: asset '{assets.name[self.assets[k]]}' has a budget of "
                f"{energy[day, k]:.4g} MWh from {start}, but its limits allow {least[day, k]:.4g} "
                f"to {most[day, k]:.4g}. Change daily_energy_mwh; consumption is negative."
            )

    def inputs(self, horizon: Horizon) -> dict[str, Floats]:
        return {"daily_energy": self._energies(horizon).ravel()}

    def add(self, draft: HorizonDraft) -> None:
        rows = {}
        names = draft.market.assets.name
        for day, periods in enumerate(positions_by(np.array(draft.day), draft.day[-1] + 1)):
            for k, asset in enumerate(self.assets.tolist()):
                power = [draft.variable("output", period, asset) for period in periods]
                energy = weighted_sum([draft.hours[period] for period in periods], power)
                budget = draft.inputs.daily_energy[day * len(self.assets) + k]
                rows[names[asset], periods[0]] = energy == budget
        draft.block.budget = constraints(rows)

    def limits(self, schedule: Schedule) -> Iterator[Gap]:
        horizon = schedule.horizon
        missed = np.abs(self._daily(horizon, schedule.output) - self._energies(horizon))
        begins_day = np.diff(horizon.day, prepend=-1)[:, None] > 0
        fault = "begins a day {} MWh off its budget"
        yield schedule.gap(np.where(begins_day, missed[horizon.day], 0), self.assets, fault)

    def changes(self, schedule: Schedule) -> Changes:
        horizon = schedule.horizon
        by_day = sparse.csr_array((horizon.hours, (horizon.day, np.arange(len(horizon)))))
        rows = sparse.kron(by_day, sparse.eye_array(len(self.assets)))
        return Changes(rows, np.zeros(rows.shape[0]), np.zeros(rows.shape[0]))

    def better_plans(self, schedule: Schedule) -> Gap:
        """Under a budget alone, no energy may be worth more in another period of its day.

        An asset that is of another type too is left to that type's linear program.
        """
        horizon = schedule.horizon
        output = schedule.output
        margin = schedule.margin
        can_rise = horizon.assets.p_max - output > schedule.power_tolerance
        can_fall = output - horizon.assets.p_min > schedule.power_tolerance
        # By day, the best margin at which the output could rise, and the worst at which it could
        # fall. Moving energy from the one period to the other gains their difference.
        _, starts = np.unique(horizon.day, return_index=True)
        best = np.maximum.reduceat(np.where(can_rise, margin, -np.inf), starts)
        worst = np.minimum.reduceat(np.where(can_fall, margin, np.inf), starts)
        applies = (horizon.timeline.type_count == 1) & schedule.is_free
        gains = np.where(applies, (best - worst).max(axis=0), 0)[self.assets]
        fault = "would gain {} per MWh by moving energy to another period"
        return schedule.gap(gains, self.assets, fault, 2 * schedule.price_tolerance)
