"""The loss-allocation study: one case under each policy, beside the same case without losses."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any

from p2pgrid.allocation.matrix import Allocation
from p2pgrid.case.case import Case, market_of
from p2pgrid.choices import POLICIES
from p2pgrid.clearing.central import Solved, clear, solve_model, solver_limits
from p2pgrid.errors import ClearingError, InputError
from p2pgrid.io.load import load
from p2pgrid.model.build import build_model
from p2pgrid.results.comparison import BLEND_COLUMNS, Comparison, payments
from p2pgrid.results.result import Result

SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)


def compare(
    case: Any,
    *,
    policies: Sequence[str] = POLICIES,
    shares: Sequence[float] = SHARES,
    losses: str | None = None,
    grid_model: str | None = None,
    settings: Mapping[str, Any] | None = None,
    solver: str = "auto",
    time_limit: float | None = None,
    max_iterations: int | None = None,
) -> Comparison:
    """Clear a case with every grid under each policy, and without losses.

    Each policy but `socialized` is also cleared with χ at each of `shares`; give none to skip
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
    variants = {name: case.with_settings(policy=name) for name in policies}
    blended = [
        (name, share, own.with_settings({"grids.*.socialized_share": share}))
        for name, own in variants.items()
        for share in shares
        if name != "socialized"
    ]
    solved: dict[object, Solved] = {}

    def run(variant: Case, label: str) -> Result:
        begun = time.perf_counter()
        key = None if market.is_frictionless else _allocation_key(variant)
        try:
            if key not in solved:
                solved[key] = solve_model(build_model(variant, "compact"), solver, limits)
            return solved[key].result(variant, Allocation(market_of(variant)), begun)
        except ClearingError as error:
            error.args = (f"under the policy {label}, {error}",)
            raise

    results = {name: run(variant, f"'{name}'") for name, variant in variants.items()}
    lossless = clear(
        case, losses="none", solver=solver, time_limit=time_limit, max_iterations=max_iterations
    )
    blends = [
        payments(run(variant, f"'{name}' with χ = {share:g}"), lossless, name).assign(
            socialized_share=share
        )[BLEND_COLUMNS]
        for name, share, variant in blended
    ]
    notes = [
        f"Grid '{name}' keeps its socialized_share of {own.socialized_share:g} under each policy."
        for name, own in case.settings.grids
        if own.socialized_share
    ]
    return Comparison(lossless, results, blends, notes, time.perf_counter() - started)


def _allocation_key(case: Case) -> object:
    """Equal for cases with the same matrix A, so that they are solved once."""
    return tuple(
        None
        if own.policy == "socialized" or own.socialized_share == 1
        else (own.policy, own.socialized_share)
        for _, own in market_of(case).settings.grids
    )
