"""The grids as release 0.1.0 defined them, against which its saved results are checked.

A result is right or wrong by the definitions that it was cleared under. Clearing its case again
uses today's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from p2pgrid.case.grid import Lines
from p2pgrid.case.timeline import Timeline
from p2pgrid.case.zones import make_zones
from p2pgrid.registry import GRID_MODELS

RELEASE = "0.1.0"


def as_released(timeline: Timeline, models: Sequence[str]) -> Timeline:
    """`models` are the result's own. A feeder with coupled busbars had another default then."""
    market = timeline.market
    system = timeline.market.system
    if not system.operators:
        return timeline
    operators = []
    for operator, (_, options), saved in zip(
        system.operators, market.settings.grids, models, strict=True
    ):
        model = options.model or saved
        lines = _lines(operator.grid.lines, options.rating_percent)
        operators.append(
            replace(
                operator,
                grid=replace(operator.grid, lines=lines),
                model=model,
                traits=GRID_MODELS[model],
                reaches_angle_limit=np.zeros((2, len(lines)), dtype=bool),
            )
        )
    zones = make_zones([operator.grid for operator in operators], system.boundaries, system.rank)
    # Every rating limited the apparent power at its line's middle.
    system = replace(system, operators=tuple(operators), zones=tuple(zones), rates_ends=False)
    # Electrical distances are remembered by graph, and these lines may have others.
    return replace(timeline, market=replace(market, system=system, graph=replace(market.graph)))


def _lines(lines: Lines, rating_percent: float) -> Lines:
    # An angle limit that is the same both ways lowered the rating. Others were left out.
    room = lines.max_angle - lines.shift
    is_even = (room == lines.shift - lines.min_angle) & (room > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        at_limit = room / np.abs(lines.reactance * lines.tap) * rating_percent / 100
    # An HVDC line lost a share of its flow at the middle, which is less than what it is sent.
    per_sent = 1 / (1 + lines.loss_share / 2)
    is_winding = np.array([kind == "trafo3w" for kind in lines.kind], dtype=bool)
    return replace(
        lines,
        rating=np.where(is_even, np.minimum(lines.rating, at_limit), lines.rating),
        loss_share=lines.loss_share * per_sent,
        fixed_loss=lines.fixed_loss * per_sent,
        resistance=np.where(is_winding, lines.loss_resistance, lines.resistance),
    )
