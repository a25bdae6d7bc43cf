"""What links a horizon's periods: batteries, ramps, daily budgets and a manager's goal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core import ConstraintList, Expression, VarList

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.timeline import Horizon
from p2pgrid.market.goals import GOALS
from p2pgrid.solvers.algebra import constraints, free_variables, variables, weighted_sum
from p2pgrid.solvers.handles import Handles

# The variable of a named quantity, in a period and at a position.
Port = Callable[[str, int, int], Any]
# The l2 norm has no slope at zero. It is rounded off within this share of the members' size.
ROUNDING = 1e-5


def given(horizon: Horizon) -> dict[str, tuple[Ints, Floats]]:
    """The figures that a horizon starts from, each with the asset that it is about."""
    ramped = np.flatnonzero(np.isfinite(horizon.timeline.ramp) & (horizon.before is not None))
    budgets = np.array([(own.asset, own.energy) for own in horizon.budgets]).reshape(-1, 2)
    return {
        "first_energy": (horizon.timeline.storage.asset, horizon.stored),
        "last_output": (ramped, np.zeros(0) if horizon.before is None else horizon.before[ramped]),
        "daily_energy": (budgets[:, 0].astype(np.int64), budgets[:, 1]),
    }


def add_links(block: Any, horizon: Horizon, port: Port, handles: Handles) -> None:
    names, hours = horizon.timeline.market.assets.name, horizon.hours.tolist()
    # What differs between like horizons is held in fixed variables, so one compilation serves all.
    for name, (_, values) in given(horizon).items():
        block.add_component(name, variables({k: (v, v) for k, v in enumerate(values.tolist())}))
        handles.add_variables(name, range(len(values)), block.component(name))
    _add_storage(block, horizon, port, handles)

    ramps, positions = {}, []
    for k, asset in enumerate(np.flatnonzero(np.isfinite(horizon.timeline.ramp)).tolist()):
        last = None if horizon.before is None else block.last_output[k]
        for period, length in enumerate(hours):
            now, most = port("output", period, asset), float(horizon.timeline.ramp[asset]) * length
            if last is not None:
                ramps[names[asset], period] = (-most, now - last, most)
                positions.append(period * len(names) + asset)
            last = now
    block.ramp = constraints(ramps)
    handles.add_constraints("ramp", positions, block.ramp)
    block.budget = constraints(
        {
            (names[asset], int(periods[0])): weighted_sum(
                horizon.hours[periods].tolist(),
                (port("output", t, asset) for t in periods.tolist()),
            )
            == block.daily_energy[k]
            for k, (asset, periods, _) in enumerate(horizon.budgets)
        }
    )
    block.cost = Expression(expr=_add_norms(block, horizon, port))


def _add_storage(block: Any, horizon: Horizon, port: Port, handles: Handles) -> None:
    """Positions in `handles` count period by period, and within each the batteries."""
    storage, hours = horizon.timeline.storage, horizon.hours.tolist()
    names = [horizon.timeline.market.assets.name[asset] for asset in storage.asset]
    keys = [(name, period) for period in range(len(hours)) for name in names]
    size = dict(zip(names, storage.energy.tolist(), strict=True))
    block.charge, block.discharge = free_variables(keys), free_variables(keys)
    block.energy = variables({key: (0, size[key[0]]) for key in keys})
    for name in ("charge", "discharge", "energy"):
        handles.add_variables(name, range(len(keys)), block.component(name))

    net, state, one_way, room = {}, {}, {}, {}
    for position, key in enumerate(keys):
        (name, period), k = key, position % len(names)
        charge, discharge = block.charge[key], block.discharge[key]
        before = block.energy[name, period - 1] if period else block.first_energy[k]
        gain = float(storage.charge_efficiency[k]) * hours[period] * charge
        drain = hours[period] / float(storage.discharge_efficiency[k]) * discharge
        net[key] = port("output", period, int(storage.asset[k])) - discharge + charge == 0
        state[key] = block.energy[key] - before - gain + drain == 0
        one_way[*key, "charge"], one_way[*key, "discharge"] = charge >= 0, discharge >= 0
        # Any battery that goes one way at a time meets these; they leave little room for both.
        room[*key, "power"] = charge + discharge <= float(storage.power[k])
        room[*key, "fill"] = before + gain <= size[name]
        room[*key, "drain"] = before - drain >= 0
    block.storage_power, block.storage_state = constraints(net), constraints(state)
    block.storage_end = constraints(
        {n: block.energy[n, len(hours) - 1] >= block.first_energy[k] for k, n in enumerate(names)}
    )
    block.one_way, block.storage_room = constraints(one_way), constraints(room)
    handles.add_relaxed("one_way", np.repeat(range(len(keys)), 2).tolist(), block.one_way)


def _add_norms(block: Any, horizon: Horizon, port: Port) -> Any:
    """(5) and (11) of Moret and Pinson. Returns their cost."""
    market, hours, cost = horizon.timeline.market, horizon.hours.tolist(), 0
    block.norm, block.norm_covers = VarList(), ConstraintList()
    own = market.collective
    for group, goal in enumerate(own.goals) if own else ():
        assert own is not None
        for side, (norm, penalty) in GOALS[goal].norms(own.settings).items():
            power = [port(f"metered_{side}", period, group) for period in range(len(hours))]
            if norm == "l1":
                cost += penalty * weighted_sum(hours, power)
                continue
            size = block.norm.add()
            cost += penalty * size
            if norm == "linf":
                for each in power:
                    block.norm_covers.add(size >= each)
                continue
            # The cone needs its bound as the product of two variables, one of them positive.
            twin, floor = block.norm.add(), block.norm.add()
            least = ROUNDING * float(market.capacity.sum() or 1)
            floor.bounds, twin.bounds = (least, least), (least / 2, None)
            squares = sum(length * each**2 for length, each in zip(hours, power, strict=True))
            block.norm_covers.add(squares + floor**2 - size * twin <= 0)
            block.norm_covers.add(size == twin)
    return cost
