"""What users should know about a verified result before they quote it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import ratio, sum_by
from p2pgrid.case.market import Market
from p2pgrid.grid.losses import FITTED
from p2pgrid.results.books import Books

# Fitted losses this far from r·P², over a whole grid, deserve a word.
POOR_FIT = 0.25


def remarks(market: Market, books: Books) -> Iterator[str]:
    if not market.operators:
        return
    lines, system = books["lines"], market.system
    if not market.settings.market.grid_limits:
        overloaded = int((lines["loading_percent"] > 100 + 1e-4).any(axis=0).sum())
        yield f"Grid limits are switched off; {overloaded} lines are over their rating."
    if market.settings.losses.model in FITTED:
        count = len(market.operators)
        is_fitted = ~(system.lines.is_hvdc | system.per_bus("has_currents")[system.lines.start])
        exact, fitted = (
            sum_by(system.operator_of_line, loss * is_fitted, count)
            for loss in (system.lines.resistance * lines["p_mw"] ** 2, lines["loss_mw"])
        )
        # The worst of all grids and periods speaks for them.
        share = ratio(fitted, exact, exact > 1e-9, 1)
        worst = int(np.abs(share - 1).argmax())
        if abs(share.flat[worst] - 1) > POOR_FIT:
            yield (
                f"The fitted losses of grid '{market.operators[worst % count].name}' are "
                f"{share.flat[worst]:.0%} of r·P², as its flows are far from its ratings. The loss "
                "model 'quadratic' needs no fit."
            )
