"""Why a market has no equilibrium, in the market's own words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from p2pgrid.case.market import Market
from p2pgrid.errors import InfeasibleError, SolverError, UnboundedError, listing
from p2pgrid.solvers.program import Breakdown, Infeasible, LimitReached, Unbounded


@contextmanager
def explained(market: Market, extensions: Sequence[str] = ()) -> Iterator[None]:
    """Turn the solvers' verdicts into errors that speak of the market."""
    try:
        yield
    except Infeasible:
        raise InfeasibleError(
            f"the market is infeasible: {_likely_cause(market, extensions)}"
        ) from None
    except Unbounded:
        assets = market.assets
        endless = np.isinf(assets.p_max - assets.p_min) & (assets.quadratic_cost == 0)
        raise UnboundedError(
            "the market is unbounded: welfare grows for ever. Give finite limits, or a rising "
            "cost, to "
            f"{listing(assets.name[k] for k in np.flatnonzero(endless)) or 'your own variables'}."
        ) from None
    except LimitReached as limit:
        raise SolverError(
            f"the solver reached its {limit} limit before an optimum, so there are no prices. "
            "Raise the limit."
        ) from None
    except Breakdown as error:
        raise SolverError(
            f"no solver found an optimum ({error}). Try another solver, and look for limits or "
            "costs that are many orders of magnitude apart."
        ) from None


def _likely_cause(market: Market, extensions: Sequence[str]) -> str:
    assets = market.assets
    if assets.p_max.sum() < 0:
        return (
            f"demand exceeds all supply by {-assets.p_max.sum():.4g} MW. Add supply, or let "
            "demand fall."
        )
    if assets.p_min.sum() > 0:
        return (
            f"output that must run exceeds all demand by {assets.p_min.sum():.4g} MW. Lower "
            "p_min_mw."
        )
    if extensions:
        return (
            f"no dispatch meets both the case and your additions ({listing(extensions)}). Loosen "
            "them."
        )
    if market.operators and market.settings.market.grid_limits:
        return (
            "no dispatch balances supply, demand and losses within the grid's limits. Clear with "
            "market.grid_limits = false to see which lines and voltages would be overrun."
        )
    return "some agents cannot cover their demand and losses from the partners that they have."
