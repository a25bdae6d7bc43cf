"""A cleared market as a power-flow problem: what is injected where, and who holds a voltage."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask, stack, sum_by
from p2pgrid.case.case import Case, contents_of, market_of
from p2pgrid.case.grid import Grid, Lines
from p2pgrid.case.market import Market
from p2pgrid.case.no_load import no_load_of
from p2pgrid.case.system import System
from p2pgrid.grid.ac_flow import Dispatch
from p2pgrid.grid.flows import angle_solver
from p2pgrid.grid.laws import GridState
from p2pgrid.io.assemble import source_net
from p2pgrid.io.grids.net import flags, numbers, table
from p2pgrid.results.books import Books


class _Wiring(NamedTuple):
    """All grids as one. The first three fields are those of a `Dispatch`."""

    grid: Grid
    is_wired: Mask
    is_copy: Mask
    feeder_roots: Ints  # the buses that draw on the grid above them through a tap changer


def make_dispatch(case: Case, books: Books, market: Market, set_points: SetPoints) -> Dispatch:
    system = market.system
    assets = market.assets
    count = len(system.buses)
    bus = market.agents.bus[assets.agent]
    cleared_vm = books["buses"]["vm_pu"]
    wiring = _wiring(case, market, cleared_vm)
    grid = wiring.grid
    slacks = _slacks(market, wiring)

    # Where the market cleared no reactive power, a unit that can vary its own holds the voltage.
    is_cleared = system.has_voltage[bus]
    holds_voltage = ~is_cleared & (assets.q_min < assets.q_max)
    uncleared = np.where(holds_voltage, 0, assets.q_min)
    reactive = np.where(is_cleared, books["assets"]["q_mvar"], uncleared)
    q_cleared, q_range = _reactive_room(market, wiring, slacks, holds_voltage, reactive)

    # Under full AC, voltages are part of the dispatch, and the power flow starts from them.
    is_full_ac = system.per_bus("is_full_ac")
    held_vm = np.full(count, np.nan)
    holders = np.union1d(bus[holds_voltage], np.setdiff1d(slacks, grid.sources))
    held_vm[holders] = cleared_vm[holders]
    without_cleared_vm = holders[~is_full_ac[holders]]
    held_vm[without_cleared_vm] = set_points.at(without_cleared_vm)
    held_vm[grid.sources] = grid.source_vm
    start_vm = np.where(is_full_ac, cleared_vm, 1)
    angle = _start_angles(system, grid, books, start_vm)

    # What shunts buy as fixed loads is handed back, as the conductance draws it.
    no_load = no_load_of(market)
    active = _active_injections(system, books, bus) + no_load.metered
    return Dispatch(
        grid=grid,
        is_wired=wiring.is_wired,
        is_copy=wiring.is_copy,
        slacks=slacks,
        power=active + 1j * sum_by(bus, reactive, count),
        conductance=no_load.conductance,
        held_vm=held_vm,
        q_range=q_range,
        q_cleared=q_cleared,
        angle=angle - angle[slacks][grid.area],
        vm=start_vm,
    )


def _wiring(case: Case, market: Market, cleared_vm: Floats) -> _Wiring:
    """Tie lines, and the cuts that split one listed grid into parts, become closed switches."""
    system = market.system
    upper, lower = system.boundary_buses
    is_tie = np.arange(len(upper)) >= len(upper) - len(market.settings.ties)  # they come last
    listed = dict(case.settings.grids)
    is_part = np.array([operator.name not in listed for operator in market.operators])
    is_wired = is_tie | is_part[system.operator_of_bus[lower]]
    copies = np.where(is_tie, upper, lower)[is_wired]
    is_copy = np.isin(np.arange(len(system.buses)), copies)

    ranked = [market.operators[index] for index in system.rank]
    sources = np.concatenate([o.buses.start + o.grid.sources for o in ranked])
    sources = sources[~is_copy[sources]]
    source_vm = np.where(system.per_bus("is_full_ac"), cleared_vm, system.source_vm)[sources]

    joints = Lines.of("switch", range(is_wired.sum()), upper[is_wired], lower[is_wired])
    grid = Grid(system.buses, stack([system.lines, joints]), sources, source_vm)
    return _Wiring(grid, is_wired, is_copy, lower[~is_wired])


def _slacks(market: Market, wiring: _Wiring) -> Ints:
    """For each area, in order of preference: a feeder's root, a source, a large unit, any bus."""
    assets = market.assets
    grid = wiring.grid
    by_unit_size = market.agents.bus[assets.agent][np.argsort(-assets.p_max, kind="stable")]
    every_bus = np.arange(len(grid.buses))
    candidates = np.concatenate([wiring.feeder_roots, grid.sources, by_unit_size, every_bus])
    return candidates[np.unique(grid.area[candidates], return_index=True)[1]]


def _active_injections(system: System, books: Books, asset_bus: Ints) -> Floats:
    """By bus, the MW of its assets and of the ends of HVDC lines."""
    lines = system.lines
    count = len(system.buses)
    flow = books["lines"]["p_mw"] * lines.is_hvdc
    loss = books["lines"]["loss_mw"] * lines.is_hvdc
    of_assets = sum_by(asset_bus, books["assets"]["p_mw"], count)
    arriving = sum_by(lines.end, flow - loss / 2, count)
    leaving = sum_by(lines.start, flow + loss / 2, count)
    return of_assets + arriving - leaving


def _reactive_room(
    market: Market, wiring: _Wiring, slacks: Ints, holds_voltage: Mask, reactive: Floats
) -> tuple[Floats, Floats]:
    """A dispatch's `q_cleared` and `q_range`. `holds_voltage` and `reactive` are by asset.

    Sources and slacks supply any reactive power. Under full AC they have only their own range,
    and what the units at their bus have to spare. A feeder's root draws on the grid above it.
    """
    system = market.system
    assets = market.assets
    bus = market.agents.bus[assets.agent]
    every_bus = np.arange(len(system.buses))
    is_supply = np.isin(every_bus, np.append(wiring.grid.sources, slacks))
    is_feeder_root = np.isin(every_bus, wiring.feeder_roots)
    is_limited = is_supply & system.per_bus("is_full_ac") & ~is_feeder_root
    helps = holds_voltage | (is_limited[bus] & (assets.q_min < assets.q_max))

    def of_helpers(by_asset: Floats) -> Floats:
        return sum_by(bus[helps], by_asset[helps], len(every_bus))

    q_cleared = of_helpers(reactive)
    q_range = np.array([of_helpers(assets.q_min), of_helpers(assets.q_max)]) - q_cleared
    q_range = q_range + np.where(is_limited, system.source_reactive, 0.0)
    q_range[:, is_supply & ~is_limited] = [[-np.inf], [np.inf]]
    return q_cleared, q_range


def _start_angles(system: System, grid: Grid, books: Books, vm: Floats) -> Floats:
    """The angles that the cleared flows imply. None drops across the switches of the wiring."""
    flows = books["lines"]
    reactive_flow = flows["q_mvar"] * system.per_bus("is_full_ac")[system.lines.start]
    state = GridState.of(system, flows["p_mw"][None], reactive_flow[None], vm[None])
    switches = len(grid.lines) - len(system.lines)
    drops = np.pad(state.angle_drops(), ((0, 0), (0, switches)))
    return angle_solver(grid)(drops)[0]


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
        for position, bus in enumerate(buses):
            source = settings[market.operators[system.operator_of_bus[bus]].name].source
            voltage[position] = self._of_gens(source).get(
                system.buses.number[bus], voltage[position]
            )
        return voltage

    def _of_gens(self, source: str) -> dict[float, float]:
        if source not in self.by_source:
            rows = table(source_net(contents_of(self.case).origin.sources[source]), "gen")
            rows = rows[flags(rows, "in_service", True) & (numbers(rows, "vm_pu") > 0)]
            rows = rows[::-1]  # so that the first gen at a bus is the one that counts
            pairs = zip(numbers(rows, "bus"), numbers(rows, "vm_pu"), strict=True)
            self.by_source[source] = dict(pairs)
        return self.by_source[source]
