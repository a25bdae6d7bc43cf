"""Solving a `Program` with a named solver, to an optimum that has been checked."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.errors import InputError, suggest
from p2pgrid.registry import SOLVERS
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import (
    Adapter,
    Breakdown,
    Infeasible,
    Limits,
    Program,
    Solution,
    Stuck,
    Unbounded,
)
from p2pgrid.solvers.reductions.fixed_variables import FreePart
from p2pgrid.solvers.reductions.lone_rows import LoneRows
from p2pgrid.solvers.reductions.substitution import Substitution
from p2pgrid.solvers.refinement.active_set import polish
from p2pgrid.solvers.refinement.refine import ACCEPTABLE, LARGE, refined

# Clarabel is the fastest on markets; HiGHS's simplex fails in other places than it does.
AUTOMATIC = ("clarabel", "highs")
LOCAL = "ipopt"
NEARLY_EXACT = 1e-9
# With fewer variables, substituting some of them takes longer than it saves.
WORTH_REDUCING = 3000


def solve(
    program: Program, solver: str = "auto", limits: Limits | None = None
) -> tuple[Solution, str]:
    """An optimum, and the name of the solver that found it."""
    if solver != "auto" and solver not in SOLVERS:
        raise InputError(f"there is no solver {solver!r}. {suggest(solver, ['auto', *SOLVERS])}")
    if not program.is_convex:
        return _solve_locally(program, solver, limits or Limits())
    failures = []
    for name in AUTOMATIC if solver == "auto" else (solver,):
        if SOLVERS[name].solve_quickly and limits in (None, Limits()):
            with suppress(Breakdown):
                return _solve_with(
                    SOLVERS[name].solve_quickly, program, Limits(), NEARLY_EXACT
                ), name
        try:
            return _solve_with(SOLVERS[name].solve, program, limits or Limits()), name
        except Breakdown as error:
            failures.append(f"{name}: {error}")
    raise Breakdown("; ".join(failures))


def _solve_locally(program: Program, solver: str, limits: Limits) -> tuple[Solution, str]:
    """A local optimum, from the program's own start, else the convex optimum, else the origin."""
    name = LOCAL if solver == "auto" else solver
    if not SOLVERS[name].is_local:
        raise InputError(
            f"the solver '{name}' takes convex problems only, and this is none. Choose '{LOCAL}'."
        )
    failures = []
    for start in _starts(program):
        try:
            return _solve_with(SOLVERS[name].solve, replace(program, start=start), limits), name
        except Breakdown as error:
            failures.append(error)
    kind = Stuck if all(isinstance(error, Stuck) for error in failures) else Breakdown
    raise kind(f"{name}: {failures[-1]}")


def _starts(program: Program) -> Iterator[Floats]:
    if program.start is not None:
        yield program.start
    if (start := convex_start(program)) is not None:
        yield start
    # Before a slower try: an infeasible relaxation settles the matter.
    with suppress(Breakdown, Unbounded):
        _solve_with(SOLVERS[AUTOMATIC[0]].solve, program.relaxed(), Limits(), None)
    yield program.origin()


def convex_start(program: Program) -> Floats | None:
    """Roughly, the optimum of a convex program that is near this one."""
    roughly = SOLVERS[AUTOMATIC[0]].solve_quickly
    with suppress(Breakdown, Infeasible):
        return _solve_with(roughly, program.linearised(program.origin()), Limits(), None).x
    return None


def solve_from_zero(program: Program) -> Solution:
    """For a program whose optimum is likely at or near zero, where Newton's method alone does."""

    def guess(inner: Program, _: Limits) -> Solution:
        found, error = polish(
            inner, Solution(np.zeros(len(inner.cost)), np.zeros(len(inner.lower))), 2
        )
        if error > NEARLY_EXACT:
            raise Breakdown
        return found

    try:
        return _solve_with(guess, program, Limits(), NEARLY_EXACT)
    except Breakdown:
        return solve(program)[0]


def _solve_with(
    adapter: Adapter,
    program: Program,
    limits: Limits,
    acceptable: float | None = ACCEPTABLE,
    *,
    reduces: bool = True,
) -> Solution:
    """With no error `acceptable`, the answer is neither refined nor checked."""
    free, answer = FreePart.of(program), None
    if reduces and free.columns.sum() > WORTH_REDUCING:
        # Only an optimum is believed, as rounding can spoil a row that others imply.
        with suppress(Infeasible, Unbounded):
            answer = _by_substitution(adapter, free.program, limits, acceptable)
    if answer is None and free.columns.any():
        answer = _answer(adapter, free.program, limits, acceptable)
    return free.restored(answer)


def _by_substitution(
    adapter: Adapter, program: Program, limits: Limits, acceptable: float | None
) -> Solution | None:
    if (substitution := Substitution.of(program)) is None:
        return None
    try:
        reduced = substitution.reduced(program)
        lone = LoneRows.of(reduced)
        rest = lone.rest(reduced) if lone else reduced
        answer = _solve_with(adapter, rest, limits, acceptable, reduces=False)
        answer = lone.restored(answer) if lone else answer
        answer = substitution.restored(program, answer)
        if acceptable is None or Optimality(program, answer).error <= NEARLY_EXACT / 10:
            return answer
        # The smaller program has had all the care that a large one can get.
        is_large = len(rest.cost) > LARGE
        return refined(program, answer, ACCEPTABLE if is_large else acceptable)
    except Breakdown:
        # A quick try has a careful one behind it, and a local solver has other starts.
        if acceptable != ACCEPTABLE or not program.is_convex:
            raise
        return None


def _answer(
    adapter: Adapter, program: Program, limits: Limits, acceptable: float | None
) -> Solution:
    try:
        answer = adapter(program, limits)
    except Unbounded:
        # That only says that cost can fall for ever; there may be no point to fall from.
        adapter(replace(program, cost=np.zeros_like(program.cost)), limits)
        raise
    return answer if acceptable is None else refined(program, answer, acceptable)
