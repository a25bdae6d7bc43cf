"""Negotiating a whole horizon at once: collectives, and markets whose periods are linked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, sum_by
from p2pgrid.clearing.negotiation.anderson import Anderson
from p2pgrid.clearing.negotiation.links import agent_sizes, typical_price
from p2pgrid.clearing.negotiation.options import Options
from p2pgrid.clearing.negotiation.penalties import Balancing, Windowed
from p2pgrid.clearing.negotiation.rounds import COLUMNS, Round
from p2pgrid.clearing.negotiation.sharing import Sharing
from p2pgrid.clearing.periods.horizon import Answer
from p2pgrid.clearing.periods.problem import Problem
from p2pgrid.clearing.template import SUPERVISOR
from p2pgrid.errors import ConvergenceError
from p2pgrid.progress import progress_bar
from p2pgrid.results.verification import Tolerance
from p2pgrid.solvers.program import Solution

ACCURACY = 2e-5
DEPTH = 15
TIES = (
    "A negotiation ends at any of the equally good schedules. Costs are those of a central "
    "clearing, but who imports when, and so QoS and MiM, may differ."
)


class HorizonTalks:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.market = market = problem.horizon.timeline.market
        self.party = problem.party.copy()
        if market.collective is not None:
            managers = np.union1d(
                market.collective.manager, np.flatnonzero(~market.collective.is_member)
            )
            self.party[np.isin(self.party, managers)] = SUPERVISOR
        self.sharing = sharing = Sharing(problem.program, self.party)
        self.hours = problem.row_hours[sharing.rows]
        self.size, self.price = self._sizes()
        scaled = self.price / self.size
        self.rho = self.hours * (scaled if options.rho is None else options.rho)
        is_usual = options.rho is None
        rule = Balancing if market.collective is None else Windowed
        self.penalty = (
            rule(self.rho) if (is_usual if options.adapt is None else options.adapt) else None
        )
        accelerates = is_usual if options.accelerate is None else options.accelerate
        self.anderson = Anderson(len(sharing.row), DEPTH) if accelerates else None
        self.rows: list[list[Any]] = []

    def _sizes(self) -> tuple[Floats, float]:
        """Each shared row's rough size in MW, and the market's rough price."""
        market, sharing, own = self.market, self.sharing, agent_sizes(self.market)
        on_grid = market.agents.operator >= 0
        grids = sum_by(market.agents.operator[on_grid], own[on_grid], len(market.operators))
        end = np.append(own, np.where(grids > 0, grids, own.max()))[sharing.party]
        size = np.exp(sum_by(sharing.row, np.log(end), len(sharing.rows)) / sharing.heads)
        by_kind = {
            kind: np.isin(sharing.rows, np.concatenate([p.rows(kind) for p in self.problem.places]))
            for kind in ("reciprocity", "allocation")
        }
        has_operator = sum_by(sharing.row, sharing.party >= len(own), len(size)) > 0
        least = np.full(len(size), np.inf)
        np.minimum.at(least, sharing.row, end)
        size = np.where(has_operator, least / 2, size)
        size[by_kind["reciprocity"]] /= market.graph.partner_count.mean()
        size[by_kind["allocation"]] /= 10
        horizon = self.problem.horizon
        tariff = np.abs(horizon.timeline.tariff[horizon.span]).mean()
        return size, float(tariff or typical_price(market, own))

    def run(self, callback: Callable[[Round], Any] | None, progress: bool | None) -> Answer:
        options, row = self.options, self.sharing.row
        accuracy = options.tolerance or ACCURACY
        offers, exactly = np.zeros(len(row)), False
        with progress_bar(progress, desc="Negotiating", unit=" rounds") as bar:
            for number in range(1, options.max_rounds + 1):
                sharing = self.sharing
                multiplier = sharing.supervise(offers, self.rho, exactly=exactly)
                shift = (multiplier / self.rho)[row]
                asked = offers - shift
                proposals = sharing.parties.step(asked - shift, self.rho[row], exactly=exactly)
                apart = proposals - asked
                gap = sum_by(row, apart, len(self.rho))
                price_gap = np.abs(apart * (self.rho / self.hours)[row]).max()
                solution = sharing.solution(multiplier)
                report = self._record(solution, gap, apart, price_gap, proposals)
                bar.update()
                is_done = (np.abs(gap) <= accuracy * self.size).all()
                is_done &= price_gap <= (options.dual_tolerance or accuracy) * self.price
                if is_done and exactly and not self._pick_ways(solution):
                    return self._answer(solution, gap, float(price_gap))
                exactly |= bool(is_done)
                if callback is not None and callback(report) is False:
                    message = f"the negotiation was stopped after {number} rounds."
                    raise ConvergenceError(message, self.history)
                offers = self._next(offers, proposals, shift, gap, apart)
        raise ConvergenceError(
            f"no agreement after {options.max_rounds} rounds: the parties are still "
            f"{np.abs(gap).max():.3g} MW and {price_gap:.3g} per MWh apart. Allow more rounds or a "
            "looser tolerance; a gap that does not shrink means that the market is infeasible, "
            "which a central clearing explains.",
            self.history,
        )

    def _next(
        self, offers: Floats, proposals: Floats, shift: Floats, gap: Floats, apart: Floats
    ) -> Floats:
        row, heads = self.sharing.row, self.sharing.heads
        moved = sum_by(row, (apart - (gap / heads)[row]) ** 2, len(gap))
        rho = self.penalty.next(self.rho, gap**2 / heads, moved) if self.penalty else self.rho
        if rho is not self.rho:
            shift, self.rho = shift * (self.rho / rho)[row], rho
            if self.anderson is not None:
                self.anderson.reset()
        elif self.anderson is not None:
            weight = np.sqrt(rho)[row]
            return self.anderson.next(offers * weight, (proposals + shift) * weight) / weight
        return proposals + shift

    def _pick_ways(self, solution: Solution) -> bool:
        """An owner whose battery goes both ways at once keeps the larger one. True if any did."""
        charge, discharge = (self.problem.links.columns(name) for name in ("charge", "discharge"))
        storage, x = self.problem.horizon.timeline.storage, solution.x
        is_lossy = storage.charge_efficiency * storage.discharge_efficiency < 1
        noise = np.tile(np.where(is_lossy, 1e-7 * storage.power, np.inf), len(self.problem.horizon))
        closed = np.where(x[charge] < x[discharge], charge, discharge)
        closed = closed[x[closed] > noise]
        if len(closed):
            program = self.sharing.program
            high = np.where(np.isin(np.arange(len(x)), closed), 0, program.high)
            low = np.where(np.isin(np.arange(len(x)), closed), 0, program.low)
            self.sharing = Sharing(replace(program, low=low, high=high), self.party)
            if self.anderson is not None:
                self.anderson.reset()
        return bool(len(closed))

    @property
    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows, columns=COLUMNS)

    def _record(
        self, solution: Solution, gap: Floats, apart: Floats, price_gap: float, proposals: Floats
    ) -> Round:
        """A message carries a whole horizon's figures. A coordinator hears from everyone."""
        number, market = len(self.rows) + 1, self.market
        coordination = 2 * (len(market.agents) + len(market.operators))
        on_links = (
            len(np.unique(self.sharing.party)) * 2
            if market.collective
            else len(self.sharing.row) // len(self.problem.horizon)
        )
        coordination *= market.collective is None
        x, places = solution.x, self.problem.places
        signs = {"output": 1, "imports": 1, "exports": -1, "loss": -1}
        imbalance = [
            sum(sign * x[own.columns(n)].sum() for n, sign in signs.items()) for own in places
        ]
        fixed = self.problem.horizon.hours @ self.problem.horizon.assets.fixed_cost.sum(axis=1)
        row = [
            number,
            float(np.linalg.norm(gap)),
            float(np.linalg.norm(apart)),
            float(np.abs(gap).max()),
            float(price_gap),
            float(max(imbalance, key=abs)),
            self.problem.program.objective(x) + float(fixed),
            number * (on_links + coordination),
            number * coordination,
            0,
        ]
        self.rows.append(row)
        return Round(*row, proposals)  # type: ignore[call-arg,arg-type]

    def _answer(self, solution: Solution, gap: Floats, price_gap: float) -> Answer:
        history, periods = self.history, len(self.problem.horizon)
        mismatch = (
            float(np.abs(gap).reshape(periods, -1).sum(axis=1).max())
            if len(gap) % periods == 0
            else float(np.abs(gap).sum())
        )
        facts = {
            "method": "admm",
            "solver": "admm",
            "iterations": len(history),
            "messages": int(history.messages.iloc[-1]),
            "imbalance_mw": float(history.imbalance_mw.iloc[-1]),
            "largest_residual_mw": float(np.abs(gap).max()),
            # Each of an agent's prices comes from up to four shared rows.
            "price_residual_per_mwh": 4 * price_gap,
            "negotiation": self.options.to_dict(),
        }
        tolerance = Tolerance(mismatch_mw=mismatch, price_per_mwh=4 * price_gap + 1e-9)
        notes = [TIES] if self.market.collective else []
        return Answer(self.problem, solution, facts, notes, tolerance, history)
