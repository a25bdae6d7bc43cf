"""`build` and `clear`."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyomo.core import Block, ConcreteModel

from p2pgrid.case.case import PolicyChoice, timeline_of
from p2pgrid.case.timeline import Horizon
from p2pgrid.choices import FormName, LossModel
from p2pgrid.clearing.alone import with_bills
from p2pgrid.clearing.central import Central, OwnModel, solver_limits
from p2pgrid.clearing.driver import RunOptions, run
from p2pgrid.errors import InputError
from p2pgrid.io.load import CaseSource, load_with
from p2pgrid.jobs.workers import Workers, open_pool
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.extensions import hand_out, take_back
from p2pgrid.market.forms import choose_form
from p2pgrid.market.models import whole_model
from p2pgrid.monitor import heartbeat, time_limited
from p2pgrid.results.result import Result


def build(
    case: CaseSource,
    *,
    form: FormName = "compact",
    policy: PolicyChoice | None = None,
    losses: LossModel | None = None,
    grid_model: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> ConcreteModel:
    """The market as a Pyomo model, to read or to extend. `clear(model)` solves it.

    Parameters
    ----------
    case
        Anything that `load` takes. Over time, it must have one horizon.
    form
        "compact"; "per_agent", with a variable for every trade; or "literal", as in the paper.
    policy, losses, grid_model, settings
        As in `clear`.

    Returns
    -------
    pyomo.environ.ConcreteModel
        With the blocks `agent[name]`, `operator[grid]` and `coupling`. Over time those are in
        each `period[k]`, and what ties the periods together is in `links`.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import p2pgrid as pg
    >>> model = pg.build("five-bus")
    >>> model.cap = pyo.Constraint(expr=model.agent["generator"].power <= 100)
    >>> result = pg.clear(model)
    """
    case = load_with(case, settings, policy=policy, losses=losses, grid_model=grid_model)
    timeline = timeline_of(case)
    horizon = Horizon(replace(timeline, is_one_horizon=True))
    chosen = choose_form(form, timeline.market, has_hubs=False)
    if chosen.has_allocation and Allocations.of(horizon).needs_volumes:
        raise InputError(
            "with fees or single trades, the policy 'volume' is a series of models, not one. "
            "Clear the case itself, or pass a result's allocation_matrix() as the policy."
        )
    if timeline.is_intertemporal and len(timeline.spans) > 1:
        raise InputError(
            f"this case has {len(timeline.spans)} horizons, each a model that follows from the "
            f"last. Set time.horizon to {len(timeline)}, or keep fewer periods."
        )
    return hand_out(whole_model(case, horizon, form, chosen))


def clear(
    case: CaseSource | ConcreteModel,
    *,
    policy: PolicyChoice | None = None,
    losses: LossModel | None = None,
    grid_model: str | None = None,
    settings: Mapping[str, Any] | None = None,
    solver: str = "auto",
    form: FormName | None = None,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    trades: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    workers: Workers = None,
    parquet: bool = False,
) -> Result:
    """Find the market's equilibrium by solving it in one piece, and verify it.

    Parameters
    ----------
    case
        Anything that `load` takes, or a model from `build`.
    policy
        The loss policy of every grid: "socialized", "individual", "capacity" or "volume"; a
        matrix laid out like `allocation_matrix`'s; or a function from the case to one.
    losses
        The loss model: "quadratic", "piecewise", "linear" or "none".
    grid_model
        "ptdf", "linear_ac" or "branch_flow", for the grids that hang from another one, or for the
        only grid; or "ac", exact AC power flow, for every grid.
    settings
        Dotted keys of `case.toml` with their values. They win over the three shorthands above.
    solver
        "auto", "clarabel", "highs" or "ipopt". All give the same answer.
    form
        "compact" (the default), "per_agent" or "literal". Likewise.
    time_limit, max_iterations
        The seconds for the whole clearing, and the iterations for each call of the solver.
        Reaching one raises SolverError.
    trades
        Whether to save the table of trades, and over time whether to keep it at all. By default,
        unless it has over a million rows.
    checkpoint
        A folder for finished horizons, from which an interrupted run goes on.
    progress
        Whether to show a progress bar over time, and which step is under way. By default, where
        someone is watching. The logger `p2pgrid` has every step, at the level INFO.
    workers
        Spreads the horizons over Dask: a number of workers to start, a scheduler's address or a
        client. Where stores link the horizons, a note says how the workers' guesses fared.
    parquet
        Whether the tables go to Parquet files as the run goes, so that memory does not grow with
        its length. `save` then writes those in place of CSV. It needs the extra `parquet`.

    Returns
    -------
    Result
        A market without an equilibrium raises InfeasibleError or UnboundedError, with the cause.

    Examples
    --------
    >>> import p2pgrid as pg
    >>> result = pg.clear("five-bus", policy="individual")
    >>> round(result.total_cost, 2)
    1310.65
    """
    limits = solver_limits(time_limit, max_iterations)
    options = RunOptions(trades, checkpoint, progress, parquet=parquet)
    if isinstance(case, Block):
        if any(option is not None for option in (policy, losses, grid_model, settings, form)):
            raise InputError(
                "a built model's settings and form are fixed. Give them to p2pgrid.build."
            )
        unused = {"checkpoint": checkpoint, "workers": workers}
        started = time.perf_counter()
        options = replace(options, checkpoint=None)
        whole, extensions = take_back(case)
        mechanism = OwnModel(whole, extensions, solver, limits)
        with time_limited(limits.seconds), heartbeat(progress):
            result = run(whole.case, mechanism, options, whole.horizon.timeline)
            result.seconds = time.perf_counter() - started
            result.notes += tuple(
                f"A built model is solved in one piece, so {name}= has no effect."
                for name, value in unused.items()
                if value is not None
            )
            return with_bills(result, options)
    case = load_with(case, settings, policy=policy, losses=losses, grid_model=grid_model)
    timeline = timeline_of(case)
    if workers is not None and timeline.is_snapshot:
        raise InputError("a single period is cleared in one process. Leave out the workers.")
    central = Central(timeline.market, form or "compact", solver, limits)
    with time_limited(limits.seconds), heartbeat(progress), open_pool(workers) as pool:
        options = replace(options, pool=pool)
        result = with_bills(run(case, central, options), options)
    if timeline.market.collective and form not in (None, "compact"):
        result.notes += (f"form '{form}' has no effect, as a collective has a form of its own.",)
    return result
