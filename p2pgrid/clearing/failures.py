"""Why a market has no equilibrium, in the market's own words."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace

import numpy as np

from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon
from p2pgrid.clearing.diagnosis import Parts, diagnose, endless_assets, imbalances, is_feasible
from p2pgrid.clearing.periods.problem import Problem
from p2pgrid.clearing.reading import NOWHERE
from p2pgrid.clearing.template import Template
from p2pgrid.errors import InfeasibleError, SolverError, UnboundedError, listing
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.solvers.program import Breakdown, Infeasible, LimitReached, Program, Unbounded

Posed = Callable[[], tuple[Program, Parts]]


def explained(market: Market, extensions: Sequence[str] = ()) -> AbstractContextManager[None]:
    """Turn the solvers' verdicts into errors that speak of the market."""
    return _explaining(market, extensions, lambda: _plain_model(market))


def explained_horizon(
    problem: Problem, extensions: Sequence[str] = ()
) -> AbstractContextManager[None]:
    horizon = problem.horizon
    _check_budgets(horizon)

    def posed() -> tuple[Program, Parts]:
        if extensions:
            raise LookupError("this program holds a user's additions")
        labels = horizon.timeline.profiles.table.index[horizon.span].astype(str)
        names = labels if len(horizon) > 1 else [""]
        position, rows = problem.links.constraints.get("ramp", NOWHERE)
        period, asset = np.divmod(position, len(horizon.assets.name))
        places = [
            replace(
                own, constraints=own.constraints | {"ramp": (asset[period == k], rows[period == k])}
            )
            for k, own in enumerate(problem.places)
        ]
        return problem.program, list(zip(names, horizon.markets, places, strict=True))

    return _explaining(horizon.timeline.market, extensions, posed)


def _check_budgets(horizon: Horizon) -> None:
    assets = horizon.assets
    for asset, periods, energy in horizon.budgets:
        least, most = (
            horizon.hours[periods] @ b[periods, asset] for b in (assets.p_min, assets.p_max)
        )
        if not least - 1e-9 * abs(energy) <= energy <= most + 1e-9 * abs(energy):
            raise InfeasibleError(
                f"the market is infeasible: asset '{assets.name[asset]}' has a budget of "
                f"{energy:.4g} MWh from {horizon.label(periods[0]) or 'the start'}, but its limits "
                f"allow {least:.4g} to {most:.4g}. Change daily_energy_mwh; consumption is "
                f"negative."
            )


@contextmanager
def _explaining(market: Market, extensions: Sequence[str], posed: Posed) -> Iterator[None]:
    try:
        yield
    except Infeasible:
        cause = _cause(market, extensions, posed)
        raise InfeasibleError(f"the market is infeasible: {cause}") from None
    except InfeasibleError as error:  # only burning power balances the market
        found = ""
        with suppress(Exception):
            found = diagnose(*posed())
        if not found:
            raise
        raise InfeasibleError(f"{error} With real losses, {found}") from None
    except Unbounded:
        raise UnboundedError(
            "the market is unbounded: welfare grows for ever. Give finite limits, or a rising "
            f"cost, to {listing(_endless(market, extensions, posed)) or 'your own variables'}."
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
    template = Template.of(market, "compact", Allocation(market))
    return template.program, [("", market, template.places)]


def _cause(market: Market, extensions: Sequence[str], posed: Posed) -> str:
    with suppress(Exception):  # a failed diagnosis must not hide the verdict
        program, parts = posed()
        if not (extensions and is_feasible(program)) and (found := diagnose(program, parts)):
            return found
    return _likely_cause(market, extensions)


def _endless(market: Market, extensions: Sequence[str], posed: Posed) -> list[str]:
    with suppress(Exception):  # likewise
        if (found := endless_assets(*posed())) or extensions:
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
