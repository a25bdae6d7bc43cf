"""The loss-allocation study: one case under each policy, beside the same case without losses."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from p2pgrid import choices
from p2pgrid.case.case import Case, PolicyChoice, contents_of, market_of, timeline_of
from p2pgrid.clearing.central import Central, solver_limits
from p2pgrid.clearing.clear import clear
from p2pgrid.clearing.driver import RunOptions, run
from p2pgrid.errors import ClearingError, InputError
from p2pgrid.experiments.comparison import BLEND_COLUMNS, Comparison, payments
from p2pgrid.io.load import CaseSource, load_with
from p2pgrid.market.trades import skips_pairs
from p2pgrid.monitor import heartbeat, time_limited
from p2pgrid.registry import POLICIES
from p2pgrid.results.result import Result

SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)


def compare(
    case: CaseSource,
    *,
    policies: Sequence[str] | Mapping[str, PolicyChoice] = choices.POLICIES,
    shares: Sequence[float] = SHARES,
    losses: choices.LossModel | None = None,
    grid_model: str | None = None,
    settings: Mapping[str, Any] | None = None,
    solver: str = "auto",
    time_limit: float | None = None,
    max_iterations: int | None = None,
) -> Comparison:
    """Clear a case with every grid under each loss policy, and without losses.

    Parameters
    ----------
    case
        Anything that `load` takes. It needs a grid, and losses.
    policies
        Some of "socialized", "individual", "capacity" and "volume"; or labels, each with anything
        that `clear` takes as a policy.
    shares
        The values of χ, the socialised share of the losses, at which "individual" and "capacity"
        are also cleared. Give none to skip that.
    losses, grid_model, settings, solver, time_limit, max_iterations
        As in `clear`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import p2pgrid as pg
    >>> pg.compare("five-bus", shares=[]).overview.policy.tolist()
    ['socialized', 'individual', 'capacity', 'volume']
    """
    limits = solver_limits(time_limit, max_iterations)
    case = load_with(case, settings, losses=losses, grid_model=grid_model)
    started = time.perf_counter()
    market = market_of(case)
    if not market.system.line_count:
        raise InputError("this case has no lines, so there are no losses to allocate. Add a grid.")
    if case.settings.losses.model == "none":
        raise InputError(
            "this case's loss model is 'none'. Choose one with losses, such as 'quadratic'."
        )
    policies = by_label(policies, "policies", "policy", POLICIES)
    variants = {label: case.with_settings(policy=policy) for label, policy in policies.items()}
    blended = [
        (name, share, variant.with_settings({"grids.*.socialized_share": share}))
        for name, variant in variants.items()
        for share in shares
        if name in POLICIES and POLICIES[name].weights and not POLICIES[name].follows_trades
    ]
    # Without friction the policy cannot move the dispatch, so one solve serves them all.
    shared = Central(market, "compact", solver, limits, remembers=True)
    options = RunOptions(trades=timeline_of(case).is_snapshot and not skips_pairs(market))
    known: dict[object, Result] = {}

    def cleared(variant: Case, label: str, *, is_blend: bool = False) -> Result:
        key = _allocation_key(variant)
        if key not in known or not is_blend:
            mechanism = Central(market_of(variant), "compact", solver, limits)
            if market.is_frictionless:
                mechanism = shared
            try:
                with time_limited(limits.seconds), heartbeat(None):
                    known[key] = run(variant, mechanism, options)
            except ClearingError as error:
                error.args = (f"under the policy {label}, {error}",)
                raise
        return known[key]

    results = {name: cleared(variant, f"'{name}'") for name, variant in variants.items()}
    lossless = clear(
        case,
        losses="none",
        solver=solver,
        time_limit=time_limit,
        max_iterations=max_iterations,
        trades=None if options.trades else False,
    )
    blends = [
        payments(cleared(variant, f"'{name}' with χ = {share:g}", is_blend=True), lossless, name)
        .assign(socialized_share=share)
        .filter(["period", *BLEND_COLUMNS])
        for name, share, variant in blended
    ]
    notes = [
        f"Grid '{name}' keeps its socialized_share of {grid.socialized_share:g} under each policy."
        for name, grid in case.settings.grids
        if grid.socialized_share
    ]
    return Comparison(lossless, results, blends, notes, time.perf_counter() - started)


def by_label(given: Any, argument: str, noun: str, names: Iterable[str]) -> dict[str, Any]:
    """What is to be compared, from a list of `names` or from a mapping with the user's labels."""
    if isinstance(given, str) or not len(given):
        raise InputError(f"{argument} must be a list of names, such as {list(names)}.")
    if isinstance(given, Mapping):
        return {str(label): each for label, each in given.items()}
    if not all(isinstance(name, str) for name in given):
        raise InputError(f"give your own {argument} a label each: {argument}={{'mine': {noun}}}.")
    return {name: name for name in given}


def _allocation_key(case: Case) -> object:
    """Equal for cases with the same matrix A, so that they are solved once."""
    if contents_of(case).policy is not None:
        return id(case)
    return tuple(
        None
        if POLICIES[grid.policy].weights is None or grid.socialized_share == 1
        else (grid.policy, grid.socialized_share)
        for _, grid in market_of(case).settings.grids
    )
