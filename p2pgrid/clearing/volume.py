"""The fixed point of a policy that follows the trades, such as `volume`.

The matrix A of loss shares follows from the trades, and with fees the trades follow from A. Write
y for what A is worked out from: the net sales, the lines' losses and the trades. One clearing maps

    y  →  A(y)  →  the market's outcome under A(y)  =  F(y),

and we look for y = F(y) by fixed-point iteration. Where plain steps are slow, Anderson acceleration
mixes the last few. The *gap* is the MW of losses that would move between agents if A were worked
out afresh, as a share of all losses.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from p2pgrid import monitor
from p2pgrid.arrays import Floats
from p2pgrid.case.timeline import Horizon
from p2pgrid.clearing.mechanism import Mechanism
from p2pgrid.clearing.negotiation.anderson import Anderson
from p2pgrid.grid.laws import no_load_losses
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.results.part import Log
from p2pgrid.results.settlement import are_pro_rata, chosen_trades, with_shared_supply

MOST_ITERATIONS = 60
# A gap below this share of all losses counts as settled after so many iterations without gain.
NOISE = 1e-6
IDLE_ITERATIONS = 3
# With fees, a small change of A can make the dispatch jump, and then F may have no fixed point. The
# search is given up after so many iterations without gain.
HOPELESS_ITERATIONS = 10
# Plain steps go on while each leaves less than this share of the last one's change.
FAST = 0.2
# After that, Anderson acceleration mixes so many steps, each at least this share of a plain one.
DEPTH = 5
SHORTEST_STEP = 0.125


def at_fixed_point(horizon: Horizon, mechanism: Mechanism) -> tuple[Allocations, Equilibrium, Log]:
    """The last matrix A, and the equilibrium under it. Other policies take one pass."""
    allocations = Allocations.of(horizon)
    equilibrium, log = mechanism.find(horizon, allocations)
    if not allocations.needs_volumes:
        return allocations, equilibrium, log

    # Periods hardly move each other's shares, and each has its own kinks, so each steps by itself.
    iterations = [_Iteration() for _ in range(len(horizon))]
    gaps: list[float] = []
    while True:
        outcome = _Outcome.of(horizon, allocations, equilibrium)
        implied = outcome.allocations(horizon)
        gaps.append(_gap(allocations, implied, equilibrium.loss))
        monitor.log("the policy 'volume' would still move %.1e of the losses", gaps[-1])
        is_settled = gaps[-1] <= mechanism.volume_tolerance or _has_reached_noise(gaps)
        # The first A is only a guess, so the market is always cleared under a second.
        if (is_settled and len(gaps) > 1) or _is_hopeless(gaps):
            break
        rows = outcome.as_rows()
        guess = np.array([each.next(row) for each, row in zip(iterations, rows, strict=True)])
        is_plain_step = np.array_equal(guess, rows)
        allocations = implied if is_plain_step else outcome.with_rows(guess).allocations(horizon)
        equilibrium, log = mechanism.find(horizon, allocations)
    return allocations, equilibrium, _with_account(log, horizon, gaps, is_settled)


@dataclass(frozen=True)
class _Outcome:
    """y. Each array has a row for each period."""

    net_sales: Floats
    line_losses: Floats
    # The trades if they are listed. Pro rata trades follow from each agent's net export instead.
    traffic: Floats
    lists_trades: bool

    @classmethod
    def of(cls, horizon: Horizon, allocations: Allocations, equilibrium: Equilibrium) -> _Outcome:
        market = horizon.market
        no_load = allocations.agent_no_load(no_load_losses(market, equilibrium.voltage))
        allocated = allocations.agent_losses(equilibrium.loss) + no_load
        net_sales = market.per_agent(equilibrium.output) - allocated
        shared = with_shared_supply(horizon, equilibrium, allocated)
        if are_pro_rata(market, shared):
            return cls(net_sales, shared.loss, shared.exports - shared.imports, lists_trades=False)
        trades = chosen_trades(horizon, shared, allocated)
        return cls(net_sales, shared.loss, trades, lists_trades=True)

    def allocations(self, horizon: Horizon) -> Allocations:
        if self.lists_trades:
            return Allocations.following(horizon, self.net_sales, self.traffic, self.line_losses)
        return Allocations.following(horizon, self.net_sales, None, self.line_losses, self.traffic)

    def as_rows(self) -> Floats:
        return np.hstack([self.net_sales, self.line_losses, self.traffic])

    def with_rows(self, rows: Floats) -> _Outcome:
        ends = np.cumsum([self.net_sales.shape[1], self.line_losses.shape[1]])
        net_sales, line_losses, traffic = np.split(rows, ends, axis=1)
        return _Outcome(net_sales, line_losses, traffic, self.lists_trades)


def _gap(used: Allocations, implied: Allocations, line_losses: Floats) -> float:
    moved = np.abs(implied.agent_losses(line_losses) - used.agent_losses(line_losses)).sum()
    return float(moved / (np.abs(line_losses).sum() or 1))


def _with_account(log: Log, horizon: Horizon, gaps: list[float], is_settled: bool) -> Log:
    """The mechanism's log, with how the iteration went."""
    count = len(gaps)
    gap = gaps[-1]
    notes = list(log.notes)
    if not is_settled:
        notes.append(
            f"The policy 'volume' did NOT converge in {count} iterations: {gap:.2g} of the losses "
            "would still move. This is an equilibrium under the last allocation, not its fixed "
            "point."
        )
    elif horizon.timeline.is_snapshot:
        notes.append(f"The policy 'volume' converged in {count} iterations.")
    facts = {"volume_converged": is_settled, "volume_iterations": count, "volume_residual": gap}
    tolerance = replace(log.tolerance, unsettled_share=gap)
    return replace(log, facts=log.facts | facts, notes=notes, tolerance=tolerance)


def _has_reached_noise(gaps: list[float]) -> bool:
    """Whether the gap is tiny, and the last iterations have not halved it.

    Where power is worth nothing, the dispatch is only fixed to so many digits.
    """
    return gaps[-1] <= NOISE and _has_stalled(gaps, IDLE_ITERATIONS)


def _is_hopeless(gaps: list[float]) -> bool:
    """A search that goes round in circles ends where it is about as near as it has been."""
    is_near_best = gaps[-1] <= 2 * min(gaps)
    is_circling = _has_stalled(gaps, HOPELESS_ITERATIONS)
    return len(gaps) == MOST_ITERATIONS or (is_circling and is_near_best)


def _has_stalled(gaps: list[float], iterations: int) -> bool:
    """Whether the last so many iterations have not halved the least gap before them."""
    before = min(gaps[:-iterations], default=np.inf)
    return min(gaps[-iterations:]) > before / 2


class _Iteration:
    """One period's guesses at y."""

    def __init__(self) -> None:
        self.guess: Floats | None = None
        self.last_residual = np.inf  # |F(y) − y|
        self.damping = 1.0  # the share of a plain step that is taken
        self.anderson: Anderson | None = None

    def next(self, outcome: Floats) -> Floats:
        """`outcome` is F of the last guess."""
        if self.guess is None:
            self.guess = outcome
            return outcome
        residual = float(np.linalg.norm(outcome - self.guess))
        if self.anderson is None and residual > FAST * self.last_residual:
            self.anderson = Anderson(len(outcome), DEPTH)
        if self.anderson is None:
            self.guess = outcome
        else:
            # A plain step that raises the residual means that the iteration swings.
            swings = residual > self.last_residual and not self.anderson.is_mixed
            if swings and self.damping > SHORTEST_STEP:
                self.damping /= 2
                self.anderson.reset()
            damped = self.guess + self.damping * (outcome - self.guess)
            self.guess = self.anderson.next(self.guess, damped)
        self.last_residual = residual
        return self.guess
