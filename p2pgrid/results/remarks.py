"""What users should know about a verified result before they quote it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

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
        exact = system.lines.resistance * (lines["p_mw"] ** 2).sum(axis=0)
        fitted = np.where(system.lines.is_hvdc, 0, lines["loss_mw"].sum(axis=0))
        poor = [
            (operator.name, fitted[operator.lines].sum() / total)
            for operator in market.operators
            if not operator.traits.has_currents
            and (total := exact[operator.lines].sum()) > 1e-9
            and abs(fitted[operator.lines].sum() / total - 1) > POOR_FIT
        ]
        if poor:
            name, share = max(poor, key=lambda item: abs(item[1] - 1))
            yield (
                f"The fitted losses of grid '{name}' are {share:.0%} of r·P², as its flows are far "
                "from its ratings. The loss model 'quadratic' needs no fit."
            )
