"""Why a market has no equilibrium, in the market's own words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np
from pyomo.core import ConcreteModel, quicksum

from p2pgrid.allocation.matrix import Allocation
from p2pgrid.case.market import Market
from p2pgrid.clearing.diagnosis import Parts, diagnose, endless_assets, imbalances, is_feasible
from p2pgrid.clearing.reading import Places
from p2pgrid.errors import InfeasibleError, SolverError, UnboundedError, listing
from p2pgrid.model.build import add_market, typical_sizes
from p2pgrid.model.handles import Handles
from p2pgrid.model.trading import choose_form
from p2pgrid.solvers.compile import compile_model
from p2pgrid.solvers.program import Breakdown, Infeasible, LimitReached, Program, Unbounded


@contextmanager
def explained(market: Market, extensions: Sequence[str] = ()) -> Iterator[None]:
    """Turn the solvers' verdicts into errors that speak of the market."""
    try:
        yield
    except Infeasible:
        raise InfeasibleError(f"the market is infeasible: {_cause(market, extensions)}") from None
    except InfeasibleError as error:  # only burning power balances the market
        found = ""
        with suppress(Exception):
            found = diagnose(*_plain_model(market))
        if not found:
            raise
        raise InfeasibleError(f"{error} With real losses, {found}") from None
    except Unbounded:
        raise UnboundedError(
            "the market is unbounded: welfare grows for ever. Give finite limits, or a rising "
            f"cost, to {listing(_endless(market, extensions)) or 'your own variables'}."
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


def _plain_model(market: Market) -> tuple[Program, Parts]:
    """The whole market, without a user's additions."""
    model, handles = ConcreteModel(), Handles()
    trading = choose_form("compact", market, Allocation(market))
    add_market(model, market, trading, handles, literal=False)
    cost = quicksum(block.cost for block in model.agent.values())
    compiled = compile_model(model, cost, typical_sizes(market, handles))
    return compiled.program, [("", market, Places.of(handles, compiled))]


def _cause(market: Market, extensions: Sequence[str]) -> str:
    with suppress(Exception):  # a failed diagnosis must not hide the verdict
        program, parts = _plain_model(market)
        if not (extensions and is_feasible(program)) and (found := diagnose(program, parts)):
            return found
    return _likely_cause(market, extensions)


def _endless(market: Market, extensions: Sequence[str]) -> list[str]:
    with suppress(Exception):  # likewise
        if (found := endless_assets(*_plain_model(market))) or extensions:
            return found
    assets = market.assets
    unlimited = np.isinf(assets.p_max - assets.p_min) & (assets.quadratic_cost == 0)
    return [assets.name[k] for k in np.flatnonzero(unlimited)]


def _likely_cause(market: Market, extensions: Sequence[str]) -> str:
    if extensions:
        return (
            f"no dispatch meets both the case and your additions ({listing(extensions)}). Loosen "
            "them."
        )
    if cause := next(imbalances("", market), ""):
        return f"{cause}. Change p_min_mw or p_max_mw, or add partners."
    if market.operators and market.settings.market.grid_limits:
        return (
            "no dispatch balances supply, demand and losses within the grid's limits. Clear with "
            "market.grid_limits = false to see which lines and voltages would be overrun."
        )
    return "some agents cannot cover their demand and losses from the partners that they have."
