"""From matched pairs and their payoffs to contracts, and to each participant's gain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints, sum_by
from p2pgrid.clearing.assignment.case import Assignment
from p2pgrid.clearing.assignment.game import Core

SIDES = ("buyer", "seller")


@dataclass(frozen=True)
class Deals:
    """Arrays run over the matched pairs of parts; `buyer` and `seller` are whole participants."""

    buyer: Ints
    seller: Ints
    energy: Floats
    loss_cost: Floats
    payoffs: Floats  # 2 × pairs: the buyers' payoffs, then the sellers'
    core: Core


def settle_deals(market: Assignment, deals: Deals) -> dict[str, pd.DataFrame]:
    """The tables `contracts`, `participants` and `gains`."""
    # A buyer's payoff is what the energy is worth at its bid, less what it pays.
    payment = market.bids[deals.buyer, deals.seller] * deals.energy - deals.payoffs[0]
    identity = {
        "participant": np.append(market.buyers.buyer, market.sellers.seller),
        "side": np.repeat(np.array(SIDES, object), [len(market.buyers), len(market.sellers)]),
    }
    outcomes = [_outcome(market, deals, payment, generation) for generation in market.generation]
    by_scenario = [
        pd.DataFrame({"scenario": name, "probability": probability, **identity, **outcome})
        for (name, probability), outcome in zip(market.probability.items(), outcomes, strict=True)
    ]
    participants = identity | {"payoff": by_participant(market, deals, *deals.payoffs)}
    for point in ("buyer_optimal", "seller_optimal", "tau"):
        participants[point] = by_participant(market, deals, *deals.core.payoffs(point))
    for column in outcomes[0]:
        by_outcome = [outcome[column] for outcome in outcomes]
        participants[column] = market.probability.to_numpy() @ by_outcome
    return {
        "contracts": _contracts(market, deals, payment),
        "participants": pd.DataFrame(participants),
        "gains": pd.concat(by_scenario, ignore_index=True),
    }


def by_participant(market: Assignment, deals: Deals, buying: Floats, selling: Floats) -> Floats:
    """Sum `buying` over each buyer's deals, and then `selling` over each seller's."""
    bought = sum_by(deals.buyer, buying, len(market.buyers))
    return np.append(bought, sum_by(deals.seller, selling, len(market.sellers)))


def _contracts(market: Assignment, deals: Deals, payment: Floats) -> pd.DataFrame:
    """The deals between the parts of one buyer and one seller make one contract."""
    columns = {
        "energy_kwh": deals.energy,
        "price_per_kwh": payment,  # divided by the energy once both are summed
        "buyer_payoff": deals.payoffs[0],
        "seller_payoff": deals.payoffs[1],
        "value": deals.core.value,
        "loss_cost": deals.loss_cost,
    }
    contracts = pd.DataFrame(columns).groupby([deals.buyer, deals.seller]).sum()
    contracts["price_per_kwh"] /= contracts.energy_kwh
    buyer = contracts.index.get_level_values(0)
    seller = contracts.index.get_level_values(1)
    contracts.insert(0, "buyer", market.buyers.buyer.to_numpy()[buyer])
    contracts.insert(1, "seller", market.sellers.seller.to_numpy()[seller])
    return contracts.reset_index(drop=True)


def _outcome(
    market: Assignment, deals: Deals, payment: Floats, generation: Floats
) -> dict[str, Floats]:
    """Each participant's energy and income if the sellers generate so many kWh."""
    # A price that was not given becomes NaN, and so do the incomes that depend on it.
    prices = market.settings.grid_buys_per_kwh, market.settings.grid_sells_per_kwh
    grid_buys, grid_sells = np.array(prices, dtype=float)
    price = payment / deals.energy
    demand = market.buyers.demand_kwh.to_numpy()
    # The buyer takes what there is, up to its demand, at the contract's price.
    wanted = (demand / market.buyers.parts.to_numpy())[deals.buyer]
    available = (generation / market.sellers.parts.to_numpy())[deals.seller]
    delivered = np.minimum(wanted, available)
    # Losses grow with the square of the power, and the seller bears their cost.
    loss_cost = deals.loss_cost * (delivered / deals.energy) ** 2
    saved = (grid_sells - price) * delivered
    earned = (price - grid_buys) * delivered - loss_cost
    income_alone = np.append(-demand * grid_sells, generation * grid_buys)
    gain = np.where(np.isnan(income_alone), np.nan, by_participant(market, deals, saved, earned))
    contracted = by_participant(market, deals, delivered, delivered)
    return {
        "contract_kwh": contracted,
        "grid_kwh": np.append(demand, generation) - contracted,
        "income": income_alone + gain,
        "income_alone": income_alone,
        "gain": gain,
    }


def history_table(market: Assignment, deals: Deals, rounds: Floats) -> pd.DataFrame:
    """Each pair's proposals, round by round until they stand still."""
    has_moved = (rounds[1:] != rounds[:-1]).any(axis=(2, 3))
    # A round is listed if the pair's proposals move in it, or in any later one.
    is_listed = np.ones(rounds.shape[:2], dtype=bool)
    is_listed[1:] = np.cumsum(has_moved[::-1], axis=0)[::-1] > 0
    pair, number = np.nonzero(is_listed.T)
    proposals = rounds[number, pair]
    tau = deals.core.payoffs("tau").T[pair]
    columns = {
        "pair": pair,
        "buyer": market.buyers.buyer.to_numpy()[deals.buyer[pair]],
        "seller": market.sellers.seller.to_numpy()[deals.seller[pair]],
        "round": number,
    }
    for proposer, payee in np.ndindex(2, 2):
        columns[f"{SIDES[proposer]}_proposes_for_{SIDES[payee]}"] = proposals[:, proposer, payee]
    columns["distance_to_tau"] = np.sqrt(((proposals - tau[:, None]) ** 2).sum(axis=(1, 2)))
    return pd.DataFrame(columns)
