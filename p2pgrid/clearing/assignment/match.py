"""Matching buyers with sellers, and settling their contracts."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.choices import PAYOFFS
from p2pgrid.clearing.assignment.bargaining import bargain
from p2pgrid.clearing.assignment.case import Assignment
from p2pgrid.clearing.assignment.contracts import Deals, history_table, settle_deals
from p2pgrid.clearing.assignment.feeder import Feeder
from p2pgrid.clearing.assignment.game import solve_game
from p2pgrid.clearing.assignment.matching import Game, Matching
from p2pgrid.clearing.assignment.reading import load_assignment
from p2pgrid.errors import ConvergenceError, InputError, listing, suggest


def match(
    folder: Any = None,
    *,
    buyers: Any = None,
    sellers: Any = None,
    preferences: Any = None,
    scenarios: Any = None,
    feeder: Any = None,
    settings: Mapping[str, Any] | None = None,
    payoff: str = "tau",
    operator: str = "projection",
    start: Any = None,
    seed: int = 0,
    max_rounds: int = 1000,
) -> Matching:
    """Find the best one-to-one contracts, with payoffs that no pair could beat by itself.

    Give a folder or a bundled name, or the tables as DataFrames. `settings` are the keys of
    `match.toml`, and `feeder` is anything that `load` takes. `payoff` is "tau", which each pair
    negotiates from `start` with `operator`, or "buyer_optimal" or "seller_optimal".
    """
    if payoff not in PAYOFFS:
        raise InputError(f"there is no payoff {payoff!r}. {suggest(payoff, PAYOFFS)}")
    frames = {
        "buyers": buyers,
        "sellers": sellers,
        "preferences": preferences,
        "scenarios": scenarios,
    }
    market = load_assignment(folder, frames, feeder, settings)
    started, grid = time.perf_counter(), Feeder(market) if market.feeder else None
    values, energy, loss_cost = _contract_values(market, grid)
    core = solve_game(values)
    middle = (core.buyer_least + core.buyer_most) / 2
    pairs = core.buyer, core.seller
    owners = market.owners[0][core.buyer], market.owners[1][core.seller]

    rounds = np.zeros((0, len(middle), 2, 2))
    share = core.buyer_most if payoff == "buyer_optimal" else core.buyer_least
    shares = np.array([share, core.value - share])
    if payoff == "tau":
        claims = np.array([middle, core.value - middle])
        rounds, is_agreed = bargain(core.value, claims, operator, start, seed, max_rounds)
        shares = rounds[-1].mean(axis=1).T
    history = history_table(market, *owners, rounds, np.array([middle, core.value - middle]).T)
    if payoff == "tau" and not is_agreed:
        raise ConvergenceError(f"no agreement after {max_rounds} rounds. Allow more.", history)

    deals = Deals(
        *owners,
        energy[pairs],
        loss_cost[pairs],
        core.value,
        shares,
        core.buyer_least,
        core.buyer_most,
    )
    tables, notes = (
        settle_deals(market, deals) | {"history": history},
        [*market.notes, *market.irrational()],
    )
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
        tables["grid"] = limits = grid.check(_states(market, deals))
        facts["within_grid_limits"] = not limits.is_broken.any()
        for state, broken in limits[limits.is_broken].groupby("state", sort=False):
            notes.append(
                f"With {state}, the feeder's limits are broken at {listing(broken.element)}."
            )
    facts |= {
        "seconds": time.perf_counter() - started,
        "notes": notes,
        "settings": asdict(market.settings),
    }
    result = Matching(tables, facts, Game(values, *market.owners))
    result.verify()
    return result


def _contract_values(market: Assignment, grid: Feeder | None) -> tuple[Floats, Floats, Floats]:
    """(6) for each pair of parts, less its loss cost; with its energy, and that cost."""
    buyer, seller = market.owners
    demand = (market.buyers.demand_kwh / market.buyers.parts).to_numpy()[buyer]
    expected = market.probability.to_numpy() @ market.generation / market.sellers.parts.to_numpy()
    energy, offer = (
        np.minimum.outer(demand, expected[seller]),
        market.sellers.price_per_kwh.to_numpy()[seller],
    )
    loss_cost = np.zeros(energy.shape)
    if grid is not None:
        own = market.settings
        price = next(
            p for p in (own.loss_price_per_kwh, own.grid_sells_per_kwh, offer) if p is not None
        )
        loss_cost = (
            np.maximum(price, 0) * grid.resistances()[np.ix_(buyer, seller)] * energy**2 / own.hours
        )
    bids = market.bids[np.ix_(buyer, seller)]
    # A bid that equals the offer but for rounding makes no contract.
    margin = np.where(np.isclose(bids, offer, rtol=1e-13, atol=0), 0, bids - offer)
    return np.maximum(margin * energy - loss_cost, 0), energy, loss_cost


def _states(market: Assignment, deals: Deals) -> dict[str, Floats]:
    bought = sum_by(deals.buyer, deals.energy, len(market.buyers))
    sold = sum_by(deals.seller, deals.energy, len(market.sellers))
    demand = market.buyers.demand_kwh.to_numpy()
    scenarios = zip(market.probability.index, market.generation, strict=True)
    return {"the contracts alone": np.append(-bought, sold)} | {
        f"all energy in scenario {name}": np.append(-demand, made) for name, made in scenarios
    }
