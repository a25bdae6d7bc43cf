"""What an asset type declares: its table, its constraints, its results and its checks.

A type states its intertemporal constraints three times. `add` writes them in Pyomo, for the
clearing. The other two are on arrays, so that `verify` does not rest on the model: `limits` checks
that a result is feasible, and `changes` lets `better_plans` check that it is optimal.
"""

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
        # The power's tolerance serves for an energy too, over the longest period.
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

    @property
    def other_count(self) -> int:
        return np.size(self.low)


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
        """Remarks to the user on a case that is valid, but may not do what they expect."""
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
        """What each asset would gain from its best change of plan, by a linear program.

        It maximises Σ hours·margin·Δoutput − costs·y over the `changes`. The assets' costs are
        convex, so a plan is optimal at the market's prices if no such change gains anything.
        """
        horizon = schedule.horizon
        assets = self.assets
        # An asset may be of several types at once, and must then obey them all.
        kinds = [
            kind
            for kind in horizon.timeline.asset_types.values()
            if np.isin(kind.assets, assets).any()
        ]
        changes = [kind.changes(schedule) for kind in kinds]
        program = _best_change_program(schedule, assets, kinds, changes)
        best_change = highs.solve(program, Limits()).x

        # The assets are independent of each other, so the objective splits into their own gains.
        asset_of_variable = [np.tile(assets, len(horizon))]
        for kind, change in zip(kinds, changes, strict=True):
            asset_of_variable.append(np.resize(kind.assets, change.other_count))
        costs = np.bincount(np.concatenate(asset_of_variable), program.cost * best_change)
        gains = -costs[assets] * schedule.is_free[assets]
        size = schedule.size[assets]
        return schedule.gap(
            gains / np.where(size > 0, size * horizon.hours.sum(), 1),
            assets,
            "would gain {} per MWh of its range on another schedule",
            2 * schedule.price_tolerance,
        )


def _best_change_program(
    schedule: Schedule, assets: Ints, kinds: list[AssetType], changes: list[Changes]
) -> Program:
    """Its variables are the Δoutput of `assets`, period by period, and then each type's y."""
    horizon = schedule.horizon
    output = schedule.output[:, assets]
    # No change exceeds the asset's size, so that the program is bounded even if a limit is not.
    size = schedule.size[assets]
    low = [np.maximum(horizon.assets.p_min[:, assets] - output, -size)]
    high = [np.minimum(horizon.assets.p_max[:, assets] - output, size)]
    cost = [-(horizon.hours[:, None] * schedule.margin[:, assets])]

    each_period = sparse.eye_array(len(horizon))
    on_output = []
    on_others = []
    for kind, change in zip(kinds, changes, strict=True):
        on_output.append(change.on_output @ sparse.kron(each_period, _same(kind.assets, assets)))
        if change.on_others is None:
            on_others.append(sparse.csr_array((len(change.lower), 0)))
        else:
            on_others.append(change.on_others)
        low.append(change.low)
        high.append(change.high)
        cost.append(np.zeros(change.other_count) if change.costs is None else change.costs)

    # Each range is widened to hold zero, so that keeping the plan is always feasible. It is for
    # `limits` to report a plan that breaks a bound.
    program = Program.linear(
        sparse.hstack([sparse.vstack(on_output), sparse.block_diag(on_others)], format="csr"),
        np.minimum(_joined([change.lower for change in changes]), 0),
        np.maximum(_joined([change.upper for change in changes]), 0),
        np.minimum(_joined(low), 0),
        np.maximum(_joined(high), 0),
    )
    return replace(program, cost=_joined(cost))


def _joined(arrays: list[Floats]) -> Floats:
    """The arrays flattened, one after another."""
    return np.concatenate(arrays, axis=None)


def _same(some: Ints, others: Ints) -> sparse.csr_array:
    """`some` × `others`: 1 where they are the same asset."""
    _, rows, columns = np.intersect1d(some, others, return_indices=True)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(some), len(others)))


def steps(periods: int, assets: int, kept: Floats | float = 1.0) -> sparse.csr_array:
    """The matrix that takes x, period by period over the assets, to x[t] − kept[t]·x[t − 1]."""
    size = periods * assets
    shares = sparse.diags_array(np.broadcast_to(kept, (periods, assets)).ravel(), format="csr")
    return sparse.csr_array(sparse.eye_array(size) - shares @ sparse.eye_array(size, k=-assets))


def running_costs(horizon: Horizon, output: Floats) -> Floats:
    """Periods × all assets: what their types add to their own costs, per hour."""
    costs = np.zeros(output.shape)
    for kind in horizon.timeline.asset_types.values():
        costs[:, kind.assets] += kind.running_costs(horizon, output[:, kind.assets])
    return costs
