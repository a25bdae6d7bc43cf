"""A policy that follows the trades, such as `volume`: A follows from them, and they from A."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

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
# Plain steps go on while each leaves less than this share of the last one's change.
FAST = 0.2
# After that, Anderson acceleration mixes so many steps, each at least this share of a plain one.
DEPTH = 5
SHORTEST_STEP = 0.125


def at_fixed_point(horizon: Horizon, mechanism: Mechanism) -> tuple[Allocations, Equilibrium, Log]:
    """The last matrix A, and the equilibrium under it. Other policies take one pass."""
    market = horizon.market
    allocations = Allocations.of(horizon)
    equilibrium, log = mechanism.find(horizon, allocations)
    if not allocations.needs_volumes:
        return allocations, equilibrium, log

    stepping = [_Stepping() for _ in range(len(horizon))]
    gaps: list[float] = []
    for count in range(1, MOST_ITERATIONS + 1):
        of_lines = allocations.agent_losses(equilibrium.loss)
        no_load = allocations.agent_no_load(no_load_losses(market, equilibrium.voltage))
        allocated = of_lines + no_load
        net_sales = market.per_agent(equilibrium.output) - allocated
        shared = with_shared_supply(horizon, equilibrium, allocated)
        is_listed = not are_pro_rata(market, shared)
        net_exports = shared.exports - shared.imports
        trades = chosen_trades(horizon, shared, allocated) if is_listed else None
        implied = Allocations.following(horizon, net_sales, trades, equilibrium.loss, net_exports)
        moved = np.abs(implied.agent_losses(equilibrium.loss) - of_lines).sum()
        gap = float(moved / (np.abs(equilibrium.loss).sum() or 1))
        gaps.append(gap)
        is_settled = gap <= mechanism.volume_tolerance or _has_reached_noise(gaps)
        if (is_settled and count > 1) or count == MOST_ITERATIONS:
            break
        outcome = [
            net_sales,
            equilibrium.loss,
            net_exports if trades is None else trades,
        ]
        rows = np.hstack(outcome)
        guess = np.array([each.next(row) for each, row in zip(stepping, rows, strict=True)])
        allocations = implied
        if not np.array_equal(guess, rows):
            ends = np.cumsum([part.shape[1] for part in outcome[:-1]])
            net_sales, losses, mixed = np.split(guess, ends, axis=1)
            allocations = Allocations.following(
                horizon,
                net_sales,
                mixed if is_listed else None,
                losses,
                0.0 if is_listed else mixed,
            )
        equilibrium, log = mechanism.find(horizon, allocations)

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
    log = replace(log, tolerance=replace(log.tolerance, unsettled_share=gap))
    return allocations, equilibrium, replace(log, facts=log.facts | facts, notes=notes)


def _has_reached_noise(gaps: list[float]) -> bool:
    """Whether the gap is tiny, and the last iterations have not halved it.

    Where power is worth nothing, the dispatch is only fixed to so many digits.
    """
    before = min(gaps[:-IDLE_ITERATIONS], default=np.inf)
    return gaps[-1] <= NOISE and min(gaps[-IDLE_ITERATIONS:]) > before / 2


class _Stepping:
    """One period's guesses at the sales, losses and trades from which A is worked out.

    Periods hardly move each other's shares, and each has its own kinks, so each steps by itself.
    """

    def __init__(self) -> None:
        self.guess: Floats | None = None
        self.change = np.inf
        self.step = 1.0
        self.anderson: Anderson | None = None

    def next(self, outcome: Floats) -> Floats:
        """`outcome` is what the market made of the last guess."""
        if self.guess is None:
            self.guess = outcome
            return outcome
        change = float(np.linalg.norm(outcome - self.guess))
        if self.anderson is None and change > FAST * self.change:
            self.anderson = Anderson(len(outcome), DEPTH)
        if self.anderson is None:
            self.guess = outcome
        else:
            if change > self.change and not self.anderson.is_mixed and self.step > SHORTEST_STEP:
                # Shorter steps calm an iteration that swings.
                self.step /= 2
                self.anderson.reset()
            self.guess = self.anderson.next(
                self.guess, self.guess + self.step * (outcome - self.guess)
            )
        self.change = change
        return self.guess
