"""Matching buyers with sellers, and settling their contracts."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from p2pgrid.arrays import Floats
from p2pgrid.choices import PAYOFFS
from p2pgrid.clearing.assignment.bargaining import bargain
from p2pgrid.clearing.assignment.case import Assignment
from p2pgrid.clearing.assignment.contracts import Deals, by_participant, history_table, settle_deals
from p2pgrid.clearing.assignment.feeder import Feeder
from p2pgrid.clearing.assignment.game import solve_game
from p2pgrid.clearing.assignment.matching import Game, Matching
from p2pgrid.clearing.assignment.reading import Table, load_assignment
from p2pgrid.errors import ConvergenceError, InputError, listing, suggest
from p2pgrid.io.load import CaseSource

MAX_ROUNDS = 1000
# A bid within this share of the offer equals it but for rounding, and makes no contract.
PRICE_ROUNDING = 1e-13


class _PossibleContracts(NamedTuple):
    """Buying parts × selling parts."""

    value: Floats
    energy: Floats
    loss_cost: Floats


def match(
    folder: str | os.PathLike[str] | None = None,
    *,
    buyers: Table | None = None,
    sellers: Table | None = None,
    preferences: Table | None = None,
    scenarios: Table | None = None,
    feeder: CaseSource | None = None,
    settings: Mapping[str, Any] | None = None,
    payoff: Literal["tau", "buyer_optimal", "seller_optimal"] = "tau",
    operator: Literal["projection", "halfway", "overshoot"] = "projection",
    start: ArrayLike | None = None,
    seed: int = 0,
    max_rounds: int = MAX_ROUNDS,
) -> Matching:
    """Find the best one-to-one contracts, with payoffs that no pair could beat by itself.

    This is the assignment market of Raja and Grammatico.

    Parameters
    ----------
    folder : str or path, optional
        A folder of tables with an optional `match.toml`, or the bundled "three-by-three". The
        tables, feeder and settings below take the place of the folder's.
    buyers : DataFrame, dict of columns or list of rows, optional
        The columns buyer, demand_kwh and price_per_kwh, and optionally bus and parts.
    sellers : DataFrame, dict of columns or list of rows, optional
        The columns seller, rated_kw and price_per_kwh, and optionally bus and parts.
    preferences : DataFrame, dict of columns or list of rows, optional
        The columns buyer, seller and factor. The factor scales that buyer's bid to that seller.
    scenarios : DataFrame, dict of columns or list of rows, optional
        The columns scenario, probability, seller and energy_kwh. A seller that they do not name
        generates its rated power.
    feeder : Case, str, path or pandapower net, optional
        One grid, as `load` takes it. Its losses lower each contract's value, and its limits are
        checked afterwards.
    settings : dict, optional
        Keys of `match.toml`: currency, hours, grid_buys_per_kwh, grid_sells_per_kwh, feeder and
        loss_price_per_kwh.
    payoff : {"tau", "buyer_optimal", "seller_optimal"}
        How pairs share their value: at either end of the core, or at its midpoint "tau", which
        each pair negotiates. The four options below apply to that negotiation alone.
    operator : {"projection", "halfway", "overshoot"}
        How far a side moves, in each round, towards the payoffs that it finds favourable.
    start : array, optional
        The buyer's and the seller's opening proposal, [[buyer, seller], [buyer, seller]], for
        all pairs or for each. By default each side asks for everything.
    seed : int
        Seeds the weights with which the sides mix their proposals.
    max_rounds : int
        Without agreement after so many rounds, `ConvergenceError` is raised.

    Returns
    -------
    Matching
        The verified contracts, with each participant's payoff and gain.

    Examples
    --------
    >>> import p2pgrid as pg
    >>> result = pg.match(
    ...     buyers={"buyer": ["flat"], "demand_kwh": [2], "price_per_kwh": [0.15]},
    ...     sellers={"seller": ["roof", "barn"], "rated_kw": [3, 3], "price_per_kwh": [0.07, 0.11]},
    ... )
    >>> result.contracts.seller.tolist(), result.contracts.price_per_kwh.round(6).tolist()
    (['roof'], [0.09])
    """
    if payoff not in PAYOFFS:
        raise InputError(f"there is no payoff {payoff!r}. {suggest(payoff, PAYOFFS)}")
    frames = buyers, sellers, preferences, scenarios
    market = load_assignment(folder, frames, feeder, settings)
    started = time.perf_counter()
    grid = Feeder(market) if market.feeder else None
    possible = _possible_contracts(market, grid)
    core = solve_game(possible.value)

    if payoff == "tau":
        claims = core.payoffs("tau")
        rounds, is_agreed = bargain(core.value, claims, operator, start, seed, max_rounds)
        payoffs = rounds[-1].mean(axis=1).T  # the mean of the two sides' last proposals
    else:
        rounds = np.zeros((0, len(core.value), 2, 2))
        is_agreed = True
        payoffs = core.payoffs(payoff)
    deals = Deals(
        buyer=market.owners.buyer[core.buyer],
        seller=market.owners.seller[core.seller],
        energy=possible.energy[core.buyer, core.seller],
        loss_cost=possible.loss_cost[core.buyer, core.seller],
        payoffs=payoffs,
        core=core,
    )
    history = history_table(market, deals, rounds)
    if not is_agreed:
        raise ConvergenceError(f"no agreement after {max_rounds} rounds. Allow more.", history)

    tables = settle_deals(market, deals) | {"history": history}
    notes = [*market.notes, *market.irrational()]
    if payoff != "tau":
        notes += _unused_options(payoff, operator, start, seed, max_rounds)
    facts: dict[str, Any] = {
        "case": market.name,
        "currency": market.settings.currency,
        "buyers": len(market.buyers),
        "sellers": len(market.sellers),
        "welfare": float(core.value.sum()),
        "energy_kwh": float(deals.energy.sum()),
        "payoff": payoff,
        "iterations": max(len(rounds) - 1, 0),
    }
    if grid is not None:
        limits = grid.check(_injections(market, deals))
        tables["grid"] = limits
        facts["within_grid_limits"] = not limits.is_broken.any()
        notes += _broken_limits(limits)
    facts |= {
        "seconds": time.perf_counter() - started,
        "notes": notes,
        "settings": asdict(market.settings),
    }
    result = Matching(
        tables, facts, Game(possible.value, market.owners.buyer, market.owners.seller)
    )
    result.verify()
    return result


def _broken_limits(limits: pd.DataFrame) -> list[str]:
    return [
        f"With {state}, the feeder's limits are broken at {listing(broken.element)}."
        for state, broken in limits[limits.is_broken].groupby("state", sort=False)
    ]


def _unused_options(
    payoff: str, operator: str, start: ArrayLike | None, seed: int, max_rounds: int
) -> list[str]:
    is_given = {
        "operator": operator != "projection",
        "start": start is not None,
        "seed": seed != 0,
        "max_rounds": max_rounds != MAX_ROUNDS,
    }
    return [
        f"{name} has no effect, as the payoff '{payoff}' is not negotiated. Only 'tau' is."
        for name, given in is_given.items()
        if given
    ]


def _possible_contracts(market: Assignment, grid: Feeder | None) -> _PossibleContracts:
    """The value, energy and loss cost of a contract between each buying and each selling part.

    The value is Raja and Grammatico's (6), less the cost of the losses in the feeder.
    """
    buyer, seller = market.owners
    demand = (market.buyers.demand_kwh / market.buyers.parts).to_numpy()[buyer]
    expected = market.probability.to_numpy() @ market.generation / market.sellers.parts.to_numpy()
    energy = np.minimum.outer(demand, expected[seller])
    offer = market.sellers.price_per_kwh.to_numpy()[seller]
    loss_cost = np.zeros(energy.shape)
    if grid is not None:
        settings = market.settings
        resistance = grid.resistances()[np.ix_(buyer, seller)]
        by_priority = settings.loss_price_per_kwh, settings.grid_sells_per_kwh, offer
        loss_price = next(price for price in by_priority if price is not None)
        loss_cost = np.maximum(loss_price, 0) * resistance * energy**2 / settings.hours
    bids = market.bids[np.ix_(buyer, seller)]
    margin = np.where(np.isclose(bids, offer, rtol=PRICE_ROUNDING, atol=0), 0, bids - offer)
    value = np.maximum(margin * energy - loss_cost, 0)
    return _PossibleContracts(value, energy, loss_cost)


def _injections(market: Assignment, deals: Deals) -> dict[str, Floats]:
    """The kWh that each participant puts into the feeder, in each state that is checked."""
    states = {"the contracts alone": by_participant(market, deals, -deals.energy, deals.energy)}
    demand = market.buyers.demand_kwh.to_numpy()
    for name, generation in zip(market.probability.index, market.generation, strict=True):
        states[f"all energy in scenario {name}"] = np.append(-demand, generation)
    return states
