"""The rows that hold lines to their ratings and angle limits, for the grid models to share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from p2pgrid.grid.network import Line, Network
from p2pgrid.solvers.algebra import constraints, free_variables

# The names of the rows, in the model and among its handles.
EXACT_RATINGS = ("current_rating", "start_rating", "end_rating")
LINE_ANGLES = ("min_angle", "max_angle")

# Each AC line with its active and its reactive flow, at its middle.
Flows = list[tuple[Line, Any, Any]]
Rows = list[tuple[Line, Any]]


def add_ratings(block: Any, network: Network, flows: Flows) -> None:
    """(3d): the apparent power at a line's middle, for lines whose current the model lacks."""
    rated = [(line, p, q) for line, p, q in flows if line.is_limited and not line.is_exact]
    _add_rows(
        block, network, "rating", [(line, p**2 + q**2 <= line.limit**2) for line, p, q in rated]
    )


def add_exact_ratings(block: Any, network: Network, flows: Flows) -> None:
    """What the AC check limits, at both ends: the current, or a MATPOWER branch's apparent power.

    The block must have `squared_voltage`, and `series_loss`, which is |z|·I². Each row bounds the
    square of what the line carries by the square of its rating.
    """
    square = list(block.squared_voltage.values())
    rated = [(line, p, q) for line, p, q in flows if line.is_limited and line.is_exact]
    # A line without impedance has no loss that would tell its current.
    ideal = [
        (line, p, q) for line, p, q in rated if not (line.has_current or line.is_rated_by_power)
    ]
    if ideal:
        block.squared_current = free_variables(line.name for line, _, _ in ideal)
        block.ideal_current = constraints(
            {
                line.name: p**2 + q**2 - block.squared_current[line.name] * square[line.end] <= 0
                for line, p, q in ideal
            }
        )

    rows: dict[str, Rows] = {name: [] for name in EXACT_RATINGS}
    for line, p, q in rated:
        size = math.hypot(line.resistance, line.reactance)
        if not line.is_rated_by_power:
            # The current at the start is the series current over the tap.
            weight = 1 / min(line.tap, 1) ** 2
            if line.has_current:
                carried = weight / size * block.series_loss[line.name]
            else:
                carried = weight * block.squared_current[line.name]
            rows["current_rating"].append((line, carried <= line.limit**2))
            continue
        ends = ("start_rating", 1, line.start, line.tap), ("end_rating", -1, line.end, 1)
        for name, sign, bus, tap in ends:
            active = p
            reactive = q
            if line.has_current:
                loss = block.series_loss[line.name]
                half = sign / size / 2
                active = p + half * line.loss_resistance * loss
                reactive = q + half * line.reactance * loss
            if line.charging:
                reactive = reactive - sign * line.charging / 2 / tap**2 * square[bus]
            rows[name].append((line, active**2 + reactive**2 <= line.limit**2))
    for name, group in rows.items():
        _add_rows(block, network, name, group)


def add_line_angle_limits(
    block: Any, network: Network, excess: Callable[[Line, float], Any]
) -> None:
    """MATPOWER's limits on the angle across a line, where its rating lets it reach them.

    `excess(line, angle)` is positive where the line's angle, less its shift, is above `angle`.
    """
    if not network.market.system.has_limits:
        return
    lines = network.grid.lines
    sides = ("min_angle", -1, lines.min_angle), ("max_angle", 1, lines.max_angle)
    for (name, sign, limit), reaches in zip(
        sides, network.operator.reaches_angle_limit, strict=True
    ):
        limited = [(network.lines[k], limit.item(k)) for k in np.flatnonzero(reaches)]
        rows = [(line, sign * excess(line, angle - line.shift) <= 0) for line, angle in limited]
        _add_rows(block, network, name, rows)


def _add_rows(block: Any, network: Network, name: str, rows: Rows) -> None:
    if rows or name == "rating":  # users' own code may look for (3d) in any feeder
        block.add_component(name, constraints({line.name: row for line, row in rows}))
        positions = (line.position for line, _ in rows)
        network.handles.add_constraints(name, positions, block.component(name))
