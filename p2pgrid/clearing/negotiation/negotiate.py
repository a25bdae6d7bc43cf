"""Clearing a market by negotiation."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

from p2pgrid.case.case import PolicyChoice, timeline_of
from p2pgrid.choices import LossModel
from p2pgrid.clearing.alone import with_bills
from p2pgrid.clearing.driver import RunOptions, run
from p2pgrid.clearing.negotiation.algorithms import Algorithm
from p2pgrid.clearing.negotiation.negotiation import Negotiation
from p2pgrid.clearing.negotiation.options import Options
from p2pgrid.clearing.negotiation.rounds import Round
from p2pgrid.io.load import CaseSource, load_with
from p2pgrid.jobs.workers import Pool, Workers, open_pool
from p2pgrid.monitor import heartbeat
from p2pgrid.results.result import Result


def negotiate(
    case: CaseSource,
    *,
    policy: PolicyChoice | None = None,
    losses: LossModel | None = None,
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
    workers: Workers = None,
    parquet: bool = False,
) -> Result:
    """Find the market's equilibrium by ADMM, and verify it. The defaults need no tuning.

    Every option works for one period, over time, with storage and with a collective.

    Parameters
    ----------
    case
        Anything that `load` takes.
    policy, losses, grid_model, settings
        As in `clear`.
    rho
        One fixed penalty, per MW² and hour, which gives the papers' plain algorithm. By default
        each link has its own: a typical price over the link's size.
    adapt, accelerate
        Whether to adapt ρ, and to use Anderson acceleration. By default both are on, unless `rho`
        is given, trades freeze or messages are unreliable.
    stop
        "auto" or "global", which stop everyone at once; or "agent", "trade", "agent_relative" or
        "trade_relative", which freeze trades one after another.
    tolerance, dual_tolerance
        For the ends' disagreement, and for their movement or prices. They are shares under "auto"
        and the relative rules, and otherwise MW. The second defaults to the first.
    max_rounds
        For each horizon.
    message_loss, max_delay, seed
        The probability that a message is lost, the most rounds by which one is late, and the seed
        from which both are drawn.
    sign_limits
        Whether pure producers may only sell, and pure consumers only buy.
    algorithm
        Your own, in place of ADMM: an object whose `start(links, quantity, price)` and
        `update(terms, proposals)` return `Terms`.
    warm_start
        An earlier result to start from, of this case or of one like it.
    callback
        Gets each round, and stops the negotiation by returning False.
    progress
        Whether to show a progress bar. By default, where someone is watching.
    trades, checkpoint, parquet
        As in `clear`.
    workers
        A number of Dask workers to start, a scheduler's address or a client. They take horizons
        that do not depend on each other, or else the blocks that need a solver.

    Returns
    -------
    Result
        With the tables of `clear`, and a `history` of the rounds. Without agreement,
        ConvergenceError is raised, and holds the history.

    Examples
    --------
    >>> import p2pgrid as pg
    >>> result = pg.negotiate("five-bus", policy="individual")
    >>> round(result.total_cost)
    1311
    """
    options = Options(
        rho=rho,
        adapt=adapt,
        accelerate=accelerate,
        stop=stop,
        tolerance=tolerance,
        dual_tolerance=dual_tolerance,
        max_rounds=max_rounds,
        message_loss=message_loss,
        max_delay=max_delay,
        seed=seed,
        sign_limits=sign_limits,
    )
    case = load_with(case, settings, policy=policy, losses=losses, grid_model=grid_model)
    timeline = timeline_of(case)
    # With several horizons the driver's bar counts periods; with one, ours counts rounds.
    is_long = len(timeline.spans) > 1
    shows_rounds = False if is_long else progress
    shows_periods = progress if is_long else False
    negotiation = Negotiation(timeline, options, algorithm, warm_start, callback, shows_rounds)
    # Workers take whole horizons if these are independent, and otherwise the parties' blocks.
    spreads_horizons = is_long and not (timeline.has_memory or negotiation.follows_on or callback)
    with heartbeat(progress), open_pool(workers) as pool:
        negotiation.client = None if spreads_horizons else pool.client
        horizon_pool = pool if spreads_horizons else Pool()
        run_options = RunOptions(trades, checkpoint, shows_periods, horizon_pool, parquet)
        return with_bills(run(case, negotiation, run_options), run_options)
