"""What an asset type declares: its table, its constraints, its results and its checks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.case.traits import AssetTraits
from p2pgrid.gap import Gap
from p2pgrid.market.draft import HorizonDraft
from p2pgrid.solvers.adapters import highs
from p2pgrid.solvers.compiling.places import Places
from p2pgrid.solvers.program import Limits, Program

Columns = Mapping[str, Floats]


@dataclass(frozen=True)
class Schedule:
    """A horizon's result, as the checks see it. Arrays are periods × all the market's assets."""

    horizon: Horizon
    output: Floats
    price: Floats  # of each asset's agent
    tables: Mapping[str, Columns]  # the result's, by name
    is_free: Mask  # by asset: not under a user's own constraints
    size: Floats  # by asset, its largest power
    power_tolerance: Floats  # by asset
    price_tolerance: float

    @property
    def margin(self) -> Floats:
        """What one more MWh would earn."""
        return self.price - self.horizon.assets.marginal_cost(self.output)

    def gap(self, size: Floats, assets: Ints, fault: str, allowed: float | None = None) -> Gap:
        """`size` has a column for each of `assets`. By default it is a power or an energy."""
        names = self.horizon.market.assets.name
        hours = max(self.horizon.hours.max(), 1)
        limit = self.power_tolerance[assets] * hours if allowed is None else allowed
        return Gap(size, limit, lambda k: f"asset '{names[assets[k]]}'", fault)


@dataclass(frozen=True)
class Changes:
    """The changes of plan that a type's constraints allow, as linear rows:

    lower ≤ on_output·Δoutput + on_others·y ≤ upper, where low ≤ y ≤ high.

    Δoutput runs period by period over the type's assets, and y over any other variables.
    """

    on_output: sparse.sparray
    lower: Floats
    upper: Floats
    on_others: sparse.sparray | None = None
    low: Floats = field(default_factory=lambda: np.zeros(0))
    high: Floats = field(default_factory=lambda: np.zeros(0))
    # What one more of each y costs, if anything. Then y too runs over the type's assets last.
    costs: Floats | None = None


class AssetType(AssetTraits, ABC):
    """To the market of one period, each such asset is an ordinary one with a range of power."""

    # The numbers in its table of results, which is named as the type is. Empty for no table.
    result_columns: ClassVar[tuple[str, ...]] = ()
    # The handles of its variables that waste energy. Among equal optima, their sum is least.
    wasteful: ClassVar[tuple[str, ...]] = ()
    # The handles of rows that only an asset which burns power can break. Solvers may omit them.
    implied: ClassVar[tuple[str, ...]] = ()
    noun: ClassVar[str] = "asset"  # for messages

    def notes(self, timeline: Timeline) -> Iterator[str]:
        yield from ()

    def check_feasible(self, horizon: Horizon) -> None:
        """Raise InfeasibleError if an asset's own constraints cannot be met."""

    def inputs(self, horizon: Horizon) -> dict[str, Floats]:
        """The numbers that differ from one horizon to the next, each as a flat array."""
        return {}

    @abstractmethod
    def add(self, draft: HorizonDraft) -> Any:
        """Add the type's variables and constraints to `draft.block`. Returns their cost, if any."""

    def running_costs(self, horizon: Horizon, output: Floats) -> Floats | float:
        """That cost per hour, for periods × its assets, from their output."""
        return 0.0

    def read(self, places: Places, x: Floats) -> Columns:
        """The `result_columns`, as periods × its assets. By default, the handles of those names."""
        return {name: x[places.variable(name)[1]] for name in self.result_columns}

    def state_after(self, output: Floats, columns: Columns) -> Floats:
        """If it `has_memory`: what the next horizon finds in `horizon.state`."""
        return output[-1, self.assets]

    @abstractmethod
    def limits(self, schedule: Schedule) -> Iterator[Gap]:
        """Hold a result against the type's constraints, without the model."""

    @abstractmethod
    def changes(self, schedule: Schedule) -> Changes:
        """The same constraints, on a change from that result.

        If the horizon `is_cut`, no change may alter what it hands to the next.
        """

    def better_plans(self, schedule: Schedule) -> Gap:
        """What each asset would gain from its best change of plan, by a linear program."""
        horizon = schedule.horizon
        mine = self.assets
        hours = horizon.hours[:, None]
        output = schedule.output[:, mine]
        size = schedule.size[mine]
        # An asset may be of several types at once, and must then obey them all.
        shared = [k for k in horizon.timeline.asset_types.values() if np.isin(k.assets, mine).any()]
        changes = [kind.changes(schedule) for kind in shared]
        on_output = [
            rows.on_output @ sparse.kron(sparse.eye_array(len(hours)), _same(kind.assets, mine))
            for kind, rows in zip(shared, changes, strict=True)
        ]
        on_others = [
            sparse.csr_array((len(rows.lower), 0)) if rows.on_others is None else rows.on_others
            for rows in changes
        ]
        low = [np.maximum(horizon.assets.p_min[:, mine] - output, -size), *(c.low for c in changes)]
        high = [
            np.minimum(horizon.assets.p_max[:, mine] - output, size),
            *(c.high for c in changes),
        ]
        # No change at all is always allowed; `limits` reports any plan that breaks a bound.
        program = Program.linear(
            sparse.hstack([sparse.vstack(on_output), sparse.block_diag(on_others)], format="csr"),
            np.minimum(np.concatenate([rows.lower for rows in changes], axis=None), 0),
            np.maximum(np.concatenate([rows.upper for rows in changes], axis=None), 0),
            np.minimum(np.concatenate(low, axis=None), 0),
            np.maximum(np.concatenate(high, axis=None), 0),
        )
        worth = hours * schedule.margin[:, mine]
        cost = np.zeros(len(program.cost))
        cost[: worth.size] = -worth.ravel()
        cost[worth.size :] = np.concatenate(
            [np.zeros(np.size(c.low)) if c.costs is None else c.costs for c in changes], axis=None
        )
        owner = np.concatenate(
            [np.resize(mine, worth.size)]
            + [np.resize(k.assets, np.size(c.low)) for k, c in zip(shared, changes, strict=True)]
        )
        change = highs.solve(replace(program, cost=cost), Limits()).x
        gains = -np.bincount(owner, cost * change)[mine] * schedule.is_free[mine]
        return schedule.gap(
            gains / np.where(size > 0, size * hours.sum(), 1),
            mine,
            "would gain {} per MWh of its range on another schedule",
            2 * schedule.price_tolerance,
        )


def _same(some: Ints, others: Ints) -> sparse.csr_array:
    """`some` × `others`: 1 where they are the same asset."""
    _, rows, columns = np.intersect1d(some, others, return_indices=True)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(some), len(others)))


def steps(periods: int, assets: int, kept: Floats | float = 1.0) -> sparse.csr_array:
    """From a quantity, period by period, to its rise over the share `kept` of the one before."""
    size = periods * assets
    shares = sparse.diags_array(np.broadcast_to(kept, (periods, assets)).ravel(), format="csr")
    return sparse.csr_array(sparse.eye_array(size) - shares @ sparse.eye_array(size, k=-assets))


def running_costs(horizon: Horizon, output: Floats) -> Floats:
    """Periods × all assets: what their types add to their own costs, per hour."""
    costs = np.zeros(output.shape)
    for kind in horizon.timeline.asset_types.values():
        costs[:, kind.assets] += kind.running_costs(horizon, output[:, kind.assets])
    return costs
