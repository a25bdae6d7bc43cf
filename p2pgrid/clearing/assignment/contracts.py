"""From matched pairs and their payoffs to contracts, and to each participant's gain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Ints, sum_by
from p2pgrid.clearing.assignment.case import Assignment


@dataclass(frozen=True)
class Deals:
    """Arrays run over the matched pairs of parts; `buyer` and `seller` are whole participants."""

    buyer: Ints
    seller: Ints
    energy: Floats
    loss_cost: Floats
    value: Floats
    payoffs: Floats  # (the buyers', the sellers')
    buyer_least: Floats
    buyer_most: Floats


def settle_deals(market: Assignment, deals: Deals) -> dict[str, pd.DataFrame]:
    payment = market.bids[deals.buyer, deals.seller] * deals.energy - deals.payoffs[0]
    columns = {
        "energy_kwh": deals.energy,
        "price_per_kwh": payment,
        "buyer_payoff": deals.payoffs[0],
        "seller_payoff": deals.payoffs[1],
        "value": deals.value,
        "loss_cost": deals.loss_cost,
    }
    contracts = pd.DataFrame(columns).groupby([deals.buyer, deals.seller]).sum()
    contracts["price_per_kwh"] /= contracts.energy_kwh
    for level, (side, table) in enumerate((("buyer", market.buyers), ("seller", market.sellers))):
        contracts.insert(
            level, side, table[side].to_numpy()[contracts.index.get_level_values(level)]
        )

    def totals(for_buyers: Floats, for_sellers: Floats) -> Floats:
        bought = sum_by(deals.buyer, for_buyers, len(market.buyers))
        return np.append(bought, sum_by(deals.seller, for_sellers, len(market.sellers)))

    who = {
        "participant": np.append(market.buyers.buyer, market.sellers.seller),
        "side": np.repeat(
            np.array(["buyer", "seller"], object), [len(market.buyers), len(market.sellers)]
        ),
    }
    buys, sells = (
        np.nan if p is None else p
        for p in (market.settings.grid_buys_per_kwh, market.settings.grid_sells_per_kwh)
    )
    price, demand = payment / deals.energy, market.buyers.demand_kwh.to_numpy()
    wanted, parts = (
        (demand / market.buyers.parts.to_numpy())[deals.buyer],
        market.sellers.parts.to_numpy(),
    )
    outcomes = []
    for made in market.generation:
        # The buyer takes what there is, up to its demand, at the contract's price.
        given = np.minimum(wanted, (made / parts)[deals.seller])
        lost = deals.loss_cost * (given / deals.energy) ** 2
        alone = np.append(-demand * sells, made * buys)
        gain = totals((sells - price) * given, (price - buys) * given - lost) + 0 * alone
        outcomes.append(
            {
                "contract_kwh": totals(given, given),
                "grid_kwh": np.append(demand, made) - totals(given, given),
                "income": alone + gain,
                "income_alone": alone,
                "gain": gain,
            }
        )
    chances = market.probability
    by_scenario = [
        pd.DataFrame({"scenario": name, "probability": chance, **who, **own})
        for (name, chance), own in zip(chances.items(), outcomes, strict=True)
    ]
    middle = (deals.buyer_least + deals.buyer_most) / 2
    participants = {
        **who,
        "payoff": totals(*deals.payoffs),
        "buyer_optimal": totals(deals.buyer_most, deals.value - deals.buyer_most),
        "seller_optimal": totals(deals.buyer_least, deals.value - deals.buyer_least),
        "tau": totals(middle, deals.value - middle),
        **{key: chances.to_numpy() @ [own[key] for own in outcomes] for key in outcomes[0]},
    }
    return {
        "contracts": contracts.reset_index(drop=True),
        "participants": pd.DataFrame(participants),
        "gains": pd.concat(by_scenario, ignore_index=True),
    }


def history_table(
    market: Assignment, buyer: Ints, seller: Ints, rounds: Floats, fair: Floats
) -> pd.DataFrame:
    """Each pair's proposals, round by round until they stand still."""
    is_new = np.ones(rounds.shape[:2], dtype=bool)
    is_new[1:] = np.cumsum((rounds[1:] != rounds[:-1]).any(axis=(2, 3))[::-1], axis=0)[::-1] > 0
    pair, number = np.nonzero(is_new.T)
    proposals = rounds[number, pair]
    sides = ("buyer", "seller")
    return pd.DataFrame(
        {
            "pair": pair,
            "buyer": market.buyers.buyer.to_numpy()[buyer[pair]],
            "seller": market.sellers.seller.to_numpy()[seller[pair]],
            "round": number,
            **{
                f"{by}_proposes_for_{to}": proposals[:, i, k]
                for i, by in enumerate(sides)
                for k, to in enumerate(sides)
            },
            "distance_to_tau": np.sqrt(((proposals - fair[pair][:, None]) ** 2).sum(axis=(1, 2))),
        }
    )
