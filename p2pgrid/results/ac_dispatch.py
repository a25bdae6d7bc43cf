"""A cleared market as a power-flow problem: what is injected where, and who holds a voltage."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, Ints, stack, sum_by
from p2pgrid.case.case import Case, contents_of, market_of
from p2pgrid.case.grid import Grid, Lines
from p2pgrid.case.market import Market
from p2pgrid.case.no_load import no_load_of
from p2pgrid.grid.ac_flow import Dispatch
from p2pgrid.grid.flows import angle_solver
from p2pgrid.grid.laws import GridState
from p2pgrid.io.assemble import source_net
from p2pgrid.io.grids.net import flags, numbers, table
from p2pgrid.results.books import Books


def make_dispatch(case: Case, books: Books, market: Market, set_points: SetPoints) -> Dispatch:
    system = market.system
    assets = market.assets
    count = len(market.system.buses)
    lines = system.lines
    (upper, lower) = system.boundary_buses
    is_tie = np.arange(len(upper)) >= len(upper) - len(market.settings.ties)
    listed = dict(case.settings.grids)
    is_part = np.array([o.name not in listed for o in market.operators])
    is_wired = is_tie | is_part[system.operator_of_bus[lower]]
    is_copy = np.isin(np.arange(count), np.where(is_tie, upper, lower)[is_wired])

    ranked = [market.operators[index] for index in system.rank]
    sources = np.concatenate([o.buses.start + o.grid.sources for o in ranked])
    # Under full AC, voltages are part of the dispatch, and the power flow starts from them.
    is_full_ac = system.per_bus("is_full_ac")
    cleared_vm = books["buses"]["vm_pu"]
    source_vm = np.where(is_full_ac, cleared_vm, system.source_vm)[sources]
    sources, source_vm = sources[~is_copy[sources]], source_vm[~is_copy[sources]]
    joints = Lines.of("switch", range(is_wired.sum()), upper[is_wired], lower[is_wired])
    grid = Grid(system.buses, stack([lines, joints]), sources, source_vm)

    bus = market.agents.bus[assets.agent]
    is_cleared = system.has_voltage[bus]
    holds = ~is_cleared & (assets.q_min < assets.q_max)
    reactive = np.where(is_cleared, books["assets"]["q_mvar"], np.where(holds, 0, assets.q_min))
    flow, loss = (books["lines"][key] * lines.is_hvdc for key in ("p_mw", "loss_mw"))
    active = sum_by(bus, books["assets"]["p_mw"], count)
    active = active + sum_by(lines.end, flow - loss / 2, count)
    active = active - sum_by(lines.start, flow + loss / 2, count)

    # A feeder's error goes up through its root; an area without a source leans on a large unit.
    largest = bus[np.argsort(-assets.p_max, kind="stable")]
    wishes = np.concatenate([lower[~is_wired], sources, largest, np.arange(count)])
    slacks = wishes[np.unique(grid.area[wishes], return_index=True)[1]]

    held_vm = np.full(count, np.nan)
    holders = np.union1d(bus[holds], np.setdiff1d(slacks, sources))
    held_vm[holders] = cleared_vm[holders]
    without_cleared_vm = holders[~is_full_ac[holders]]
    held_vm[without_cleared_vm] = set_points.at(without_cleared_vm)
    held_vm[sources] = source_vm

    # Sources and slacks supply any reactive power. Under full AC they have only their own range,
    # and what the units at their bus have to spare. A feeder's root draws on the grid above it.
    is_supply = np.isin(np.arange(count), np.append(sources, slacks))
    is_limited = is_supply & is_full_ac & ~np.isin(np.arange(count), lower[~is_wired])
    helps = holds | (is_limited[bus] & (assets.q_min < assets.q_max))
    q_cleared = sum_by(bus[helps], reactive[helps], count)
    q_range = np.array([sum_by(bus[helps], q[helps], count) for q in (assets.q_min, assets.q_max)])
    q_range = q_range - q_cleared + np.where(is_limited, system.source_reactive, 0.0)
    q_range[:, is_supply & ~is_limited] = [[-np.inf], [np.inf]]

    vm = np.where(is_full_ac, cleared_vm, 1)
    flows = books["lines"]
    reactive_flow = flows["q_mvar"] * is_full_ac[lines.start]
    drops = GridState.of(system, flows["p_mw"][None], reactive_flow[None], vm[None]).angle_drops()
    angle = angle_solver(grid)(np.pad(drops, ((0, 0), (0, len(joints)))))[0]
    # What shunts buy as fixed loads is handed back, as the conductance draws it.
    no_load = no_load_of(market)
    power = active + no_load.metered + 1j * sum_by(bus, reactive, count)
    return Dispatch(
        grid,
        is_wired,
        is_copy,
        slacks,
        power,
        no_load.conductance,
        held_vm,
        q_range,
        q_cleared,
        angle - angle[slacks][grid.area],
        vm,
    )


class SetPoints:
    """The voltages that units hold where the market cleared none. Each net is opened once."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.by_source: dict[str, dict[float, float]] = {}

    def at(self, buses: Ints) -> Floats:
        """The `vm_pu` of the net's gen at each bus; else 1 pu, or the nearest within the band."""
        market = market_of(self.case)
        system = market.system
        settings = dict(market.settings.grids)
        voltage = np.clip(1.0, system.buses.min_vm[buses], system.buses.max_vm[buses])
        for count, bus in enumerate(buses):
            source = settings[market.operators[system.operator_of_bus[bus]].name].source
            voltage[count] = self._of_gens(source).get(system.buses.number[bus], voltage[count])
        return voltage

    def _of_gens(self, source: str) -> dict[float, float]:
        if source not in self.by_source:
            rows = table(source_net(contents_of(self.case).origin.sources[source]), "gen")
            rows = rows[flags(rows, "in_service", True) & (numbers(rows, "vm_pu") > 0)][::-1]
            pairs = zip(numbers(rows, "bus"), numbers(rows, "vm_pu"), strict=True)
            self.by_source[source] = dict(pairs)
        return self.by_source[source]
