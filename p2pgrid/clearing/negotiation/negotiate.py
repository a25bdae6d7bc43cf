"""Clearing a market by negotiation."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.case.case import Case, market_of, timeline_of
from p2pgrid.case.market import Market
from p2pgrid.clearing.failures import explained
from p2pgrid.clearing.negotiation.algorithms import Algorithm
from p2pgrid.clearing.negotiation.options import Options
from p2pgrid.clearing.negotiation.over_time import horizon_by_horizon, period_by_period
from p2pgrid.clearing.negotiation.parties import Parties
from p2pgrid.clearing.negotiation.rounds import Round, Talks
from p2pgrid.clearing.negotiation.stopping import RULES
from p2pgrid.clearing.negotiation.warm import starting_point
from p2pgrid.clearing.volume import NEGOTIATED_TOLERANCE, at_fixed_point
from p2pgrid.errors import InputError
from p2pgrid.io.load import load
from p2pgrid.jobs.workers import open_pool
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.netting import least_trades
from p2pgrid.market.trades import trade_prices
from p2pgrid.results.remarks import remarks
from p2pgrid.results.result import Result
from p2pgrid.results.settlement import settle
from p2pgrid.results.verification import Tolerance


def negotiate(
    case: Any,
    *,
    policy: Any = None,
    losses: str | None = None,
    grid_model: str | None = None,
    settings: Mapping[str, Any] | None = None,
    rho: float | None = None,
    adapt: bool | None = None,
    accelerate: bool | None = None,
    stop: str = "auto",
    tolerance: float | None = None,
    dual_tolerance: float | None = None,
    max_rounds: int = 5000,
    message_loss: float = 0.0,
    max_delay: int = 0,
    seed: int = 0,
    sign_limits: bool = False,
    algorithm: Algorithm | None = None,
    warm_start: Result | None = None,
    callback: Callable[[Round], Any] | None = None,
    progress: bool | None = None,
    trades: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: Any = None,
) -> Result:
    """Find the equilibrium by ADMM. The result has the tables of `clear`, and a `history`.

    The defaults need no tuning. A fixed `rho`, per MW² and hour, gives the papers' plain
    algorithm. `stop` is "auto", "global", "agent", "trade", "agent_relative" or
    "trade_relative". `callback` gets each Round, and stops the negotiation by returning False.
    Without agreement, raises ConvergenceError with the history. `trades` and `checkpoint` are
    as in `clear`. With `workers`, the operators' blocks live on Dask workers.
    """
    options = Options(
        rho,
        adapt,
        accelerate,
        stop,
        tolerance,
        dual_tolerance,
        max_rounds,
        message_loss,
        max_delay,
        seed,
        sign_limits,
    )
    chosen = options.algorithm(algorithm)
    case = load(case).with_settings(settings, policy=policy, losses=losses, grid_model=grid_model)
    started, is_scaled = time.perf_counter(), rho is None and algorithm is None

    def one_period(market: Market, earlier: Result | None) -> Result:
        last: list[Result] = []

        def talk(allocations: Sequence[Allocation]) -> tuple[Result, Floats, Floats]:
            everywhere = is_scaled and stop in ("auto", "global")
            with explained(market):
                parties = Parties(
                    market,
                    allocations[0],
                    sign_limits=sign_limits,
                    balance_everywhere=everywhere,
                    client=pool.client,
                )
                rule = RULES[stop](market, parties.links, tolerance, dual_tolerance)
                talks = Talks(parties, chosen, rule, is_scaled=is_scaled)
                if last:
                    talks.carry_on(last[0].history)
                start = starting_point(parties, last[0] if last else earlier)
                talks.run(start, max_rounds, callback, False if timeline else progress)
                last[:] = [_result(case, allocations[0], talks, options)]
            books = last[0]._books
            return last[0], books["trades"]["p_mw"][None], books["lines"]["loss_mw"][None]

        _, result, facts, notes = at_fixed_point([Allocation(market)], talk, NEGOTIATED_TOLERANCE)
        result._run |= facts
        result.notes += tuple(notes)
        return result

    if timeline := timeline_of(case):
        keeping = {
            "trades": trades,
            "checkpoint": checkpoint,
            "progress": progress,
            "options": options,
        }
        is_whole = timeline.has_links or timeline.market.collective is not None
        if warm_start is not None or (is_whole and algorithm is not None):
            raise InputError(
                "warm_start is for a single period, and your own algorithm for periods that "
                "nothing links. Leave them out."
            )
        with open_pool(workers) as pool:
            if is_whole:
                return horizon_by_horizon(case, options, callback, pool=pool, **keeping)
            return period_by_period(case, one_period, **keeping)
    with open_pool(workers) as pool:
        result = one_period(market_of(case), warm_start)
    result._choose_trades(trades)
    result.verify()
    result.seconds = time.perf_counter() - started
    return result


def _result(case: Case, allocation: Allocation, talks: Talks, options: Options) -> Result:
    parties, terms, market = talks.parties, talks.terms, allocation.market
    links, trades = parties.links, market.graph.trades
    proposals, residuals = parties.proposals, talks.residuals
    parties.prosumers.check_bounded()
    price = terms.rho * (terms.target - proposals).mean(axis=0)
    found = parties.equilibrium((proposals[0] - proposals[1]) / 2, price)
    negotiated, trade_price = found.trade, found.trade_price
    assert negotiated is not None and trade_price is not None

    # Each of an agent's prices comes from up to three links.
    price_residual = 3 * float(np.abs(residuals.price_gap).max())
    energy_price = found.price - found.grid_price
    # Any price in a range suits an idle trade; report the one that a central clearing does.
    has_range = (trades.fee + trades.fee[trades.reverse] > 0) | options.sign_limits
    is_idle = has_range & (np.abs(negotiated) <= np.abs(residuals.gap).max())
    trade_price = np.where(is_idle, trade_prices(trades, energy_price), trade_price)
    found = replace(found, trade_price=trade_price)
    if options.sign_limits or talks.rule.freezes:
        margin = trade_price - energy_price[trades.agent]
        off = np.where(
            is_idle,
            np.abs(margin) - trades.fee,
            np.abs(margin - np.sign(negotiated) * trades.fee),
        )
        price_residual += max(float(off.max()), 0)
        found = replace(found, has_fixed_trades=True)
    else:
        found = replace(found, trade=least_trades(market.graph, negotiated))
    books = settle(market, allocation, found)
    books["trades"]["negotiated_mw"] = negotiated
    if talks.rule.freezes:
        once, frozen_at = links.subject[links.span["trade"]], np.zeros(len(trades), dtype=np.int64)
        frozen_at[once], frozen_at[trades.reverse[once]] = talks.frozen_at[:, links.span["trade"]]
        books["trades"]["frozen_in_round"] = frozen_at

    history, mismatch = talks.history, _mismatch(parties, residuals.gap)
    run = {
        "method": "admm",
        "solver": "admm",
        "seconds": 0.0,
        "iterations": len(history),
        "messages": int(history.messages.iloc[-1]),
        "imbalance_mw": parties.cost_and_imbalance()[1],
        "largest_residual_mw": float(np.abs(residuals.gap).max()),
        "price_residual_per_mwh": price_residual,
        "negotiation": options.to_dict(),
    }
    notes = list(remarks(market, books))
    if price_residual > 0.01 * links.price or mismatch > 0.01 * market.capacity.max():
        notes.append(
            f"This is an equilibrium only to within {mismatch:.2g} MW and {price_residual:.2g} per "
            "MWh. A tighter tolerance, without frozen trades or sign limits, comes nearer."
        )
    tolerance = Tolerance(mismatch_mw=mismatch, price_per_mwh=price_residual + 1e-9)
    return Result(case, allocation, books, run, notes=notes, tolerance=tolerance, history=history)


def _mismatch(parties: Parties, gap: Floats) -> float:
    """The most by which any party's books can be out, given what its links still disagree on."""
    links = parties.links
    if parties.operators and not parties.balance_everywhere:  # the reference bus takes it all
        return float(np.abs(gap).sum())
    per_party = sum_by(links.party.ravel(), np.tile(np.abs(gap), 2), links.party_count)
    return float(per_party.max())
