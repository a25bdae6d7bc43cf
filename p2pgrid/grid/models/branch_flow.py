"""A radial feeder's AC power flow, exact but for one cone on each line.

This is the second-order cone relaxation of the branch flow model (DistFlow), with the flows P and Q
taken at the middle of each line. With w the squared voltage, w' = w_start/tap², and the series loss
s = |z|·I², each line has

    voltage_drop    w' − w_end = 2·(r·P + x·Q)
    current_cone    |z|·(P² + Q² + s²/4) ≤ s·(w' + w_end)/2
    active_loss     loss = s·r/|z|

and takes half of its reactive loss s·x/|z| from each end. In a real line the cone is an equation.
It is declared as relaxed, so that a solution in which it is slack is noticed and repaired.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.grid import Grid, Lines
from p2pgrid.grid.models.base import GridModel, LineState
from p2pgrid.grid.models.line_limits import Flows, add_exact_ratings, add_line_angle_limits
from p2pgrid.grid.models.linear_ac import add_angle_drops, add_flows, add_reactive_balance
from p2pgrid.grid.network import Line, Network
from p2pgrid.solvers.algebra import constraints, free_variables, larger, variables

RADIAL = 'branch_flow is for radial feeders; use model = "linear_ac".'
# Each line with the left side of its `current_cone` less the right, which is zero in a real line.
Cones = list[tuple[Line, Any]]


class BranchFlow(GridModel):
    has_voltages = has_currents = True
    voltage_power = 2
    # The cone divides by the voltage, and no feeder runs this low.
    least_vm = 0.2

    def faults(self, grid: Grid, *, is_on_loop: bool, limits_angles: bool) -> Iterator[str]:
        if not grid.is_radial:
            yield f"the grid is meshed, or has HVDC. {RADIAL}"
        elif len(unlike := _unlike_parallel(grid)):
            line = grid.describe_line(int(unlike[0]))
            yield f"{line} runs beside one with another tap or shift. {RADIAL}"
        elif is_on_loop:
            yield f"its connections close a loop. {RADIAL}"
        if limits_angles:
            yield "branch_flow has no angle limit. Remove max_angle_degree."

    def add(self, block: Any, network: Network) -> None:
        flows = add_flows(block, network)
        square = self._add_squared_voltages(block, network)
        # With flows taken at the middle of a line, the drop is linear in the squared voltages.
        drops = {}
        for line, p, q in flows:
            fall = square[line.start] / line.tap**2 - square[line.end]
            drops[line.name] = fall - 2 * (line.resistance * p + line.reactance * q) == 0
        block.voltage_drop = constraints(drops)
        self.add_angle_law(block, network, flows)
        reactive_supply = self._add_series_losses(block, network, flows, square)
        add_reactive_balance(block, network, reactive_supply)
        add_exact_ratings(block, network, flows)
        _add_angle_limits(block, network, square)

    def _add_squared_voltages(self, block: Any, network: Network) -> list[Any]:
        bands = [(larger(low, self.least_vm) ** 2, high**2) for low, high in network.voltage_bands]
        block.squared_voltage = variables(dict(zip(network.bus_keys, bands, strict=True)))
        positions = network.positions(range(len(bands)))
        network.handles.add_variables("voltage", positions, block.squared_voltage)
        square = list(block.squared_voltage.values())
        network.squared_voltage = square.__getitem__
        return square

    def _add_series_losses(
        self, block: Any, network: Network, flows: Flows, square: list[Any]
    ) -> list[Any]:
        """Returns the Mvar that each bus gets from its shunts, less its lines' reactive losses."""
        carrying = [(line, p, q) for line, p, q in flows if line.has_current]
        # |z|·I², in MVA: of the same size as the other variables, which I² is not.
        block.series_loss = free_variables(line.name for line, _, _ in carrying)
        positions = [line.position for line, _, _ in carrying]
        network.handles.add_variables("series_loss", positions, block.series_loss)

        supply = [b * w if b else 0 for b, w in zip(network.susceptance, square, strict=True)]
        cones: Cones = []
        active_losses = {}
        for (line, p, q), loss in zip(carrying, block.series_loss.values(), strict=True):
            impedance = math.hypot(line.resistance, line.reactance)
            excess = impedance * (p**2 + q**2 + loss**2 / 4) - loss * _mean_square(line, square)
            cones.append((line, excess))
            if line.is_lossy:
                active_loss = line.resistance / impedance * loss
                active_losses[line.name] = block.loss[line.name] - active_loss == 0
            for bus in (line.start, line.end):
                supply[bus] -= line.reactance / impedance / 2 * loss
        self.add_current_law(block, network, cones)
        block.active_loss = constraints(active_losses)
        return supply

    def add_angle_law(self, block: Any, network: Network, flows: Flows) -> None:
        if network.has_loops:  # parallel lines see the same angle
            add_angle_drops(block, network, flows)

    def add_current_law(self, block: Any, network: Network, cones: Cones) -> None:
        block.current_cone = constraints({line.name: excess <= 0 for line, excess in cones})
        positions = (line.position for line, _ in cones)
        network.handles.add_relaxed("loss_curve", positions, block.current_cone)

    def widest_angles(self, grid: Grid) -> Floats:
        """Beyond a right angle, a line is past the most power that it can carry."""
        return np.full(len(grid.lines), np.pi / 2)

    def angle_drops(self, lines: Lines, state: LineState) -> Floats:
        drop = lines.tap * (lines.reactance * state.active - lines.resistance * state.reactive)
        return lines.shift + np.arcsin(np.clip(drop / (state.start_vm * state.end_vm), -1, 1))

    def voltage_errors(self, lines: Lines, state: LineState) -> Floats:
        drop = ((state.start_vm / lines.tap) ** 2 - state.end_vm**2) / 2
        return drop - lines.resistance * state.active - lines.reactance * state.reactive

    def shunt_supply(self, susceptance: Floats, vm: Floats) -> Floats:
        return susceptance * vm**2

    def squared_voltages(self, vm: Floats) -> Floats:
        return vm**2

    def squared_currents(self, lines: Lines, state: LineState) -> Floats:
        """The smaller root I² of the cone as an equation: I²·mean_square = |S|² + |z|²·I⁴/4."""
        squared_power = state.active**2 + state.reactive**2
        mean_square = ((state.start_vm / lines.tap) ** 2 + state.end_vm**2) / 2
        squared_impedance = lines.resistance**2 + lines.reactance**2
        root = np.sqrt(np.maximum(mean_square**2 - squared_impedance * squared_power, 0))
        return 2 * squared_power / (mean_square + root)


MODEL = BranchFlow()


def _mean_square(line: Line, square: list[Any]) -> Any:
    """The mean of the squared voltages at the two ends of a line's impedance."""
    return (square[line.start] / line.tap**2 + square[line.end]) / 2


def _add_angle_limits(block: Any, network: Network, square: list[Any]) -> None:
    product = _add_voltage_products(block, network, square)

    def angle_excess(line: Line, angle: float) -> Any:
        """v_r·v_s/tap times the sine of the line's angle less `angle`, which is linear."""
        p = block.flow[line.name]
        q = block.reactive_flow[line.name]
        sine = line.reactance * p - line.resistance * q
        if line.name in product:  # then the angle's own sine is held to that of `angle`
            return sine - math.sin(angle) * product[line.name]
        cosine = _mean_square(line, square)
        if line.has_current:
            impedance = math.hypot(line.resistance, line.reactance)
            cosine -= impedance / 2 * block.series_loss[line.name]
        return math.cos(angle) * sine - math.sin(angle) * cosine

    add_line_angle_limits(block, network, angle_excess)


def _add_voltage_products(block: Any, network: Network, square: list[Any]) -> Any:
    """By name, v_r·v_s/tap of the lines that have an angle limit, but no current to tell it.

    The cone only bounds it from above. That is exact where an idle line is within its limits, as a
    larger product then eases both.
    """
    lines = network.grid.lines
    is_limited = network.operator.reaches_angle_limit.any(axis=0) & network.market.system.has_limits
    is_limited &= (lines.min_angle <= lines.shift) & (lines.shift <= lines.max_angle)
    candidates = [network.lines[k] for k in np.flatnonzero(is_limited)]
    limited = [
        line for line in candidates if not line.has_current and (line.resistance or line.reactance)
    ]
    if not limited:
        return {}
    product = block.voltage_product = free_variables(line.name for line in limited)
    cones = {}
    for line in limited:
        squared_product = (line.tap * product[line.name]) ** 2
        cones[line.name] = squared_product - square[line.start] * square[line.end] <= 0
    block.product_cone = constraints(cones)
    return product


def _unlike_parallel(grid: Grid) -> Ints:
    """Lines round which power would circulate, although the grid's busbars form a tree."""
    lines = grid.lines
    start = grid.busbar[lines.start]
    end = grid.busbar[lines.end]
    _, first, corridor = np.unique(
        np.sort([start, end], axis=0), axis=1, return_index=True, return_inverse=True
    )
    twin = first[corridor.ravel()]  # the first line between the same two busbars
    differs = (lines.tap != lines.tap[twin]) | (lines.shift != lines.shift[twin])
    # Even an equal tap or shift drives a current, if it faces the other way or both ends are one.
    transforms = (lines.tap != 1) | (lines.shift != 0)
    is_turned = (start != start[twin]) | (start == end)
    return np.flatnonzero(differs | (transforms & is_turned))
