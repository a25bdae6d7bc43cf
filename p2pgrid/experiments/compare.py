"""The loss-allocation study: one case under each policy, beside the same case without losses."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any

from p2pgrid.case.case import Case, market_of, timeline_of
from p2pgrid.choices import POLICIES
from p2pgrid.clearing.central import clear, cleared, solver_limits, solving
from p2pgrid.clearing.periods.central import clear_periods
from p2pgrid.clearing.periods.horizon import centrally
from p2pgrid.errors import ClearingError, InputError
from p2pgrid.experiments.comparison import BLEND_COLUMNS, Comparison, payments
from p2pgrid.io.load import load
from p2pgrid.results.result import Result
from p2pgrid.solvers.program import Limits

SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)


def compare(
    case: Any,
    *,
    policies: Sequence[str] | Mapping[str, Any] = POLICIES,
    shares: Sequence[float] = SHARES,
    losses: str | None = None,
    grid_model: str | None = None,
    settings: Mapping[str, Any] | None = None,
    solver: str = "auto",
    time_limit: float | None = None,
    max_iterations: int | None = None,
) -> Comparison:
    """Clear a case with every grid under each policy, and without losses.

    `policies` lists names, or maps labels to anything that `clear` takes as a policy.
    `individual` and `capacity` are also cleared with χ at each of `shares`; give none to skip
    that. The other arguments are those of `clear`.
    """
    limits = solver_limits(time_limit, max_iterations)
    case = load(case).with_settings(settings, losses=losses, grid_model=grid_model)
    started, market = time.perf_counter(), market_of(case)
    if not market.system.line_count:
        raise InputError("this case has no lines, so there are no losses to allocate. Add a grid.")
    if case.settings.losses.model == "none":
        raise InputError(
            "this case's loss model is 'none'. Choose one with losses, such as 'quadratic'."
        )
    if isinstance(policies, str) or not len(policies):
        raise InputError(f"policies must be a list of names, such as {list(POLICIES)}.")
    if not isinstance(policies, Mapping):
        if not all(isinstance(name, str) for name in policies):
            raise InputError("give your own policies a label each: policies={'mine': policy}.")
        policies = {name: name for name in policies}
    variants = {str(label): case.with_settings(policy=own) for label, own in policies.items()}
    blended = [
        (name, share, own.with_settings({"grids.*.socialized_share": share}))
        for name, own in variants.items()
        for share in shares
        if name in ("individual", "capacity")
    ]
    # Without friction the policy cannot move the dispatch, so one solve serves them all.
    shared = _mechanism(case, solver, limits) if market.is_frictionless else None
    known: dict[object, Result] = {}

    def run(variant: Case, label: str, *, is_blend: bool = False) -> Result:
        solve = shared or _mechanism(variant, solver, limits)
        try:
            key = _allocation_key(variant)
            if key not in known or not is_blend:
                known[key] = (
                    clear_periods(variant, solve, trades=False)
                    if timeline_of(case)
                    else cleared(variant, solve, time.perf_counter())
                )
            return known[key]
        except ClearingError as error:
            error.args = (f"under the policy {label}, {error}",)
            raise

    results = {name: run(variant, f"'{name}'") for name, variant in variants.items()}
    lossless = clear(
        case,
        losses="none",
        solver=solver,
        time_limit=time_limit,
        max_iterations=max_iterations,
        trades=False if timeline_of(case) else None,
    )
    blends = [
        payments(run(variant, f"'{name}' with χ = {share:g}", is_blend=True), lossless, name)
        .assign(socialized_share=share)
        .filter(["period", *BLEND_COLUMNS])
        for name, share, variant in blended
    ]
    notes = [
        f"Grid '{name}' keeps its socialized_share of {own.socialized_share:g} under each policy."
        for name, own in case.settings.grids
        if own.socialized_share
    ]
    return Comparison(lossless, results, blends, notes, time.perf_counter() - started)


def _mechanism(case: Case, solver: str, limits: Limits) -> Any:
    if timeline := timeline_of(case):
        return centrally(
            timeline, "compact", solver, limits, remember=market_of(case).is_frictionless
        )
    return solving(case, "compact", solver, limits)


def _allocation_key(case: Case) -> object:
    """Equal for cases with the same matrix A, so that they are solved once."""
    if case._policy is not None:
        return id(case)
    return tuple(
        None
        if own.policy == "socialized" or own.socialized_share == 1
        else (own.policy, own.socialized_share)
        for _, own in market_of(case).settings.grids
    )
