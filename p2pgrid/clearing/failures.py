"""Why a market has no equilibrium, in the market's own words.

A diagnosis solves further programs, and may itself fail. That must never hide the solver's verdict,
so any error in one is suppressed, and a more general message is given instead.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from p2pgrid.case.timeline import Horizon
from p2pgrid.clearing.diagnosis import (
    diagnose,
    endless_assets,
    hopeless_surplus,
    imbalances,
    is_feasible,
)
from p2pgrid.errors import InfeasibleError, SolverError, UnboundedError, listing
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.building import Problem, ProblemBuilder
from p2pgrid.market.forms import choose_form
from p2pgrid.solvers.program import Breakdown, Infeasible, LimitReached, Stuck, Unbounded


@contextmanager
def explained(horizon: Horizon, extensions: Sequence[str] = ()) -> Iterator[None]:
    """Turn the solvers' verdicts into errors that speak of the market.

    `extensions` names what a user has added to the model.
    """
    try:
        with _verdicts_as_errors(horizon, extensions):
            yield
    except InfeasibleError as error:
        if not (closed := _closed_sources(horizon)):
            raise
        raise InfeasibleError(
            f"{error}\n  First look at {listing(closed)}, at an ext_grid's bus and limited to "
            "0 MW, as the ext_grids of nets from CGMES are. To let an ext_grid buy and sell, widen "
            "its min_p_mw and max_p_mw in the net, or leave them empty."
        ) from None


def _closed_sources(horizon: Horizon) -> list[str]:
    """The assets at a bus with an ext_grid that can neither buy nor sell in any period of a run."""
    market = horizon.timeline.market
    if market.supplier or not market.operators:
        return []
    assets = market.assets
    sources = [operator.buses.start + operator.grid.sources for operator in market.operators]
    is_at_source = np.isin(market.agents.bus[assets.agent], np.concatenate(sources))
    is_closed = (assets.p_min == 0) & (assets.p_max == 0)
    return [assets.name[k] for k in np.flatnonzero(is_at_source & is_closed)]


@contextmanager
def _verdicts_as_errors(horizon: Horizon, extensions: Sequence[str]) -> Iterator[None]:
    if not extensions and (cause := hopeless_surplus(horizon)):
        raise InfeasibleError(f"the market is infeasible: {cause}")
    try:
        yield
    except Infeasible:
        raise InfeasibleError(f"the market is infeasible: {_cause(horizon, extensions)}") from None
    except InfeasibleError as error:  # only burning power balances the market
        cause = _diagnosis(horizon)
        if not cause:
            raise
        raise InfeasibleError(f"{error} With real losses, {cause}") from None
    except Unbounded:
        raise UnboundedError(
            "the market is unbounded: welfare grows for ever. Give finite limits, or a rising "
            f"cost, to {listing(_endless(horizon, extensions)) or 'your own variables'}."
        ) from None
    except Stuck as error:
        # A local solver may be stuck on a feasible market. The limits are only to blame if the same
        # solver succeeds once some of them give way.
        cause = "" if extensions else _diagnosis(horizon)
        if not cause:
            raise _unsolved(error) from None
        raise InfeasibleError(
            f"the market is infeasible, as far as a search for local optima can tell: {cause}"
        ) from None
    except LimitReached as limit:
        raise SolverError(
            f"the solver reached its {limit} limit before an optimum, so there are no prices. "
            "Raise the limit."
        ) from None
    except Breakdown as error:
        raise _unsolved(error) from None


def _unsolved(error: Breakdown) -> SolverError:
    return SolverError(
        f"no solver found an optimum ({error}). That does not show that there is none. Try another "
        "solver or grid model, and look for limits or costs that are many orders of magnitude "
        "apart."
    )


def _plain_problem(horizon: Horizon) -> Problem:
    """The whole horizon, without a user's additions."""
    builder = ProblemBuilder(choose_form("compact", horizon.market))
    return builder.build(horizon, Allocations.of(horizon))


def _diagnosis(horizon: Horizon) -> str:
    with suppress(Exception):
        return diagnose(_plain_problem(horizon))
    return ""


def _cause(horizon: Horizon, extensions: Sequence[str]) -> str:
    with suppress(Exception):
        problem = _plain_problem(horizon)
        additions_are_to_blame = extensions and is_feasible(problem.program)
        if not additions_are_to_blame and (cause := diagnose(problem)):
            return cause
    return _likely_cause(horizon, extensions)


def _endless(horizon: Horizon, extensions: Sequence[str]) -> list[str]:
    """The assets that make the market unbounded, or failing that all those that could."""
    with suppress(Exception):
        names = endless_assets(_plain_problem(horizon))
        if names or extensions:  # with additions, no names means that those are to blame
            return names
    assets = horizon.market.assets
    unlimited = np.isinf(assets.p_max - assets.p_min) & (assets.quadratic_cost == 0)
    return [assets.name[k] for k in np.flatnonzero(unlimited)]


def _likely_cause(horizon: Horizon, extensions: Sequence[str]) -> str:
    """A guess that needs no solver."""
    if extensions:
        return (
            f"no dispatch meets both the case and your additions ({listing(extensions)}). Loosen "
            "them."
        )
    if cause := next(imbalances(horizon), ""):
        return f"{cause}. Change p_min_mw or p_max_mw, or add partners."
    if horizon.market.operators and horizon.market.system.has_limits:
        return (
            "no dispatch balances supply, demand and losses within the grid's limits. Clear with "
            "market.grid_limits = false to see which lines and voltages would be overrun."
        )
    return "some agents cannot cover their demand and losses from the partners that they have."
