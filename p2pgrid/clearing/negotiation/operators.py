"""An operator's step: its own Pyomo block, compiled once and solved each round."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel
from scipy import sparse

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.market import Market
from p2pgrid.clearing.negotiation.links import Links
from p2pgrid.clearing.reading import Places
from p2pgrid.market.allocation.debts import Debt
from p2pgrid.market.build import typical_sizes
from p2pgrid.market.operator import add_operator, allocation_rows
from p2pgrid.solvers.algebra import constraints, free_variables
from p2pgrid.solvers.clarabel import Session
from p2pgrid.solvers.compile import compile_model
from p2pgrid.solvers.handles import Handles
from p2pgrid.solvers.program import Breakdown, Infeasible, Limits, Program, Solution, Unbounded
from p2pgrid.solvers.solve import solve

TOLERANCE = 1e-9


@dataclass
class BlockStep:
    """A party's own program, and which of its variables are ends of links."""

    program: Program
    ends: Ints  # positions in the flattened array of ends
    columns: Ints
    factors: Floats  # an end is its factor times its variable
    solution: Solution = field(init=False)
    _posed: tuple[Floats, Program, Session] | None = field(default=None, repr=False)

    def step(self, target: Floats, rho: Floats, *, exactly: bool = False) -> Floats:
        """`target`, `rho` and the proposals returned cover this party's ends only."""
        cost = self.program.cost - np.bincount(
            self.columns, rho * target * self.factors, len(self.program.cost)
        )
        if self._posed is None or not np.array_equal(rho, self._posed[0]):
            penalty = sparse.csr_array(
                (np.sqrt(rho / 2) * self.factors, (np.arange(len(rho)), self.columns)),
                shape=(len(rho), len(cost)),
            )
            squares = sparse.vstack([self.program.cost_squares, penalty], format="csr")
            posed = replace(self.program, cost_squares=squares, cost=cost)
            self._posed = rho, posed, Session(posed, Limits(), TOLERANCE)
        _, posed, session = self._posed
        quick = None
        if not exactly:
            with suppress(Breakdown, Infeasible, Unbounded):  # the careful solve has the last word
                quick = session.solve(cost)
        self.solution = (
            quick if quick and session.is_accurate else solve(replace(posed, cost=cost))[0]
        )
        return self.factors * self.solution.x[self.columns]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_posed": None}


def operator_steps(
    market: Market, links: Links, owed: list[list[Debt]], balance_everywhere: bool
) -> list[tuple[BlockStep, Places]]:
    holder = links.party.ravel() - len(market.agents)
    ends = np.flatnonzero(holder >= 0)
    ends = ends[np.argsort(holder[ends], kind="stable")]
    groups = np.split(ends, np.searchsorted(holder[ends], np.arange(1, len(market.operators))))
    return [
        _operator_step(market, index, links, groups[index], owed, balance_everywhere)
        for index in range(len(market.operators))
    ]


def _operator_step(
    market: Market,
    index: int,
    links: Links,
    ends: Ints,
    owed: list[list[Debt]],
    balance_everywhere: bool,
) -> tuple[BlockStep, Places]:
    block, handles = ConcreteModel(), Handles()
    add_operator(
        block,
        market,
        index,
        lambda agent: [market.agents.name[agent]],
        handles,
        balance_everywhere=balance_everywhere,
    )
    held = end_variables(block, handles, market, index, links, ends, owed)
    compiled = compile_model(block, 0, typical_sizes(market, handles))
    columns = np.array([compiled.column[id(variable)] for variable, _ in held], dtype=np.int64)
    step = BlockStep(compiled.program, ends, columns, np.array([factor for _, factor in held]))
    return step, Places.of(handles, compiled)


def end_variables(
    block: Any,
    handles: Handles,
    market: Market,
    index: int,
    links: Links,
    ends: Ints,
    owed: list[list[Debt]],
) -> list[tuple[Any, float]]:
    """The variable and factor of each of an operator's ends. Adds its side of (5g) to the block."""
    side, link = np.divmod(ends, len(links))
    names, boundaries = market.agents.name, market.system.boundaries
    kinds = np.array(list(links.span))[
        np.searchsorted([s.stop for s in links.span.values()], link, "right")
    ]
    subjects = links.subject[link].tolist()

    debtors = {
        names[a]: next(d for d in owed[a] if d.operator == index)
        for a, kind in zip(subjects, kinds, strict=True)
        if kind == "loss"
    }
    block.allocated = free_variables(debtors)
    owes = ((name, block.allocated[name], debt) for name, debt in debtors.items())
    block.allocation = constraints(allocation_rows(owes, handles.variables["loss"]))

    held = []
    of_agents = {"injection": "injection", "loss": "allocated", "reactive": "reactive_injection"}
    for kind, subject, sign in zip(kinds, subjects, (1.0 - 2 * side).tolist(), strict=True):
        if kind in of_agents:
            held.append((block.component(of_agents[kind])[names[subject]], sign))
        elif kind == "exchange":
            held.append((block.exchange[boundaries[subject].name], sign))
        else:
            boundary = boundaries[subject]
            angle = list(block.angle.values())[
                boundary.upper_bus if sign > 0 else boundary.lower_bus
            ]
            held.append((angle, sign / angle_unit(market, subject)))
    return held


def angle_unit(market: Market, boundary: int) -> float:
    """Radians per MW: it puts an angle link on the same scale as the others."""
    sides = market.system.boundaries[boundary]
    reactances = [market.operators[o].grid.lines.reactance for o in (sides.upper, sides.lower)]
    return max(float(np.abs(x).mean()) for x in reactances if len(x)) or 1.0
