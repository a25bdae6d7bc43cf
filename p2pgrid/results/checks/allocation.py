"""The checks on (5g): each trade supplies the losses that the case's policies give it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.case.roles import represented
from p2pgrid.gap import Gap
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.results.borne import NEGLIGIBLE
from p2pgrid.results.checks.audit import Audit


def allocated_losses(audit: Audit) -> Iterator[Gap]:
    allocations = audit.allocations
    losses = np.nan_to_num(audit.lines["loss_mw"])
    if allocations is None:
        return
    # Losses are small beside power, so they are held to their own scale.
    tolerance = audit.tolerance
    total = np.abs(losses).sum(axis=1, keepdims=True)
    allowed = tolerance.power_mw + tolerance.relative * total + audit.unsettled_mw
    bus_no_load = np.nan_to_num(audit.buses["no_load_loss_mw"])
    allowed = allowed + tolerance.relative * np.abs(bus_no_load).sum(axis=1, keepdims=True)
    no_load = allocations.agent_no_load(bus_no_load)
    if audit.trades:
        owed = allocations.trade_losses(losses) + allocations.trade_no_load(bus_no_load)
        yield audit.equal("trades", "loss_mw", owed, allowed)
        yield audit.equal("agents", "allocated_loss_mw", audit.over_trades(owed), allowed)
    else:
        owed = allocations.agent_losses(losses) + no_load
        yield audit.equal("agents", "allocated_loss_mw", owed, allowed)
    if losses.any():
        # Settlement multiplies by A too. This goes through its transpose, which shares no step
        # with that: for any weights y, y·(A·w) must equal (y·A)·w.
        allocated = audit.agents["allocated_loss_mw"] - no_load
        weights = np.random.default_rng(0).uniform(-1, 1, allocated.shape)
        by_agents = (weights * allocated).sum(axis=1)
        by_lines = (allocations.line_values(weights) * losses).sum(axis=1)
        off = by_agents - by_lines
        fault = "are {} MW off the policy's shares"
        yield Gap(np.abs(off)[:, None], allowed, lambda _: "the allocated losses", fault)


def socialized_no_load(audit: Audit) -> Iterator[Gap]:
    """No policy changes these shares, so they can be checked where the trades are gone."""
    by_bus = np.nan_to_num(audit.buses["no_load_loss_mw"])
    tolerance = audit.tolerance
    allowed = tolerance.power_mw + tolerance.relative * np.abs(by_bus).sum(axis=1, keepdims=True)
    owed = Allocations.of(audit.horizon).agent_no_load(by_bus) if by_bus.any() else 0
    yield audit.equal("agents", "no_load_loss_mw", owed, allowed)


def borne_losses(audit: Audit) -> Iterator[Gap]:
    """Settlement hands losses down. This takes each manager's back, and must end at the start."""
    allocated = audit.agents["allocated_loss_mw"]
    left = np.array(audit.agents["borne_loss_mw"])
    for manager, members in represented(audit.market).items():
        owed = allocated[:, [manager]]
        weights = np.abs(allocated[:, members])
        share_equally = weights.sum(axis=1) <= NEGLIGIBLE * np.abs(owed[:, 0])
        weights[share_equally] = 1
        left[:, members] -= owed * weights / weights.sum(axis=1, keepdims=True)
        left[:, [manager]] += owed
    total = np.abs(np.nan_to_num(allocated)).sum(axis=1, keepdims=True)
    allowed = audit.tolerance.power_mw + audit.tolerance.relative * total
    yield Gap(np.abs(left - allocated), allowed, audit.agent, "has its borne_loss_mw off by {}")
