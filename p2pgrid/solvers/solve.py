"""Solving a `Program` to an optimum whose KKT residual has been checked.

`_attempts` lists the ways that are tried, in order. Each takes the same steps:

1. Fixed variables are taken out, and a large program is presolved.
2. A solver, or the caller's guess, gives an answer with a few good digits.
3. That answer is refined, carried back to the whole program, and checked there.

Nearly always the first attempt succeeds. Whenever one does not, the log says why.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.errors import InputError, suggest
from p2pgrid.monitor import log, seconds_left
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
from p2pgrid.solvers.reductions.presolve import Presolved
from p2pgrid.solvers.refinement.refine import NEARLY_EXACT, refined

# Clarabel is the fastest on markets. HiGHS's simplex method fails in other places than it does.
DEFAULT = "clarabel"
FALLBACK = "highs"
LOCAL = "ipopt"
# With fewer variables, reducing a program takes longer than it saves.
WORTH_REDUCING = 3000


@dataclass(frozen=True)
class Solved:
    solution: Solution
    solver: str
    is_rough: bool = False  # whether it is a solver's own answer, neither refined nor checked


@dataclass(frozen=True)
class _Attempt:
    solver: str
    description: str  # for the log
    adapter: Adapter | None = None  # None where the guess takes a solver's place
    guess: Solved | None = None
    start: Floats | None = None  # for a solver of local optima
    presolves: bool = True
    # Whether "infeasible" or "unbounded" is believed. Rounding in a rough solve, or in a row
    # that substitution leaves empty, can make a sound program look so.
    is_conclusive: bool = False


def solve(
    program: Program,
    solver: str = "auto",
    limits: Limits | None = None,
    guess: Solved | None = None,
    *,
    roughly: bool = False,
    settles_for_guess: bool = False,
) -> Solved:
    """An optimum. A `guess` is that of a program which differs from this one only a little.

    With `roughly`, a solver's answer is not refined, and is only good as a later solve's guess.
    With `settles_for_guess`, a guess that cannot be refined is returned as it is.
    """
    free = FreePart.of(program)
    failures: dict[str, Breakdown] = {}
    is_stuck = True
    for attempt in _attempts(program, solver, guess):
        is_rough = roughly and attempt.guess is None
        try:
            solution = _run(attempt, free, limits or Limits(), refines=not is_rough)
        except (Infeasible, Unbounded) as verdict:
            if attempt.is_conclusive:
                raise
            log("%s ended as %s, which is no proof", attempt.description, type(verdict).__name__)
        except Breakdown as failure:
            log("%s failed: %s", attempt.description, failure)
            if settles_for_guess and attempt.guess is not None:
                return attempt.guess
            failures[attempt.solver] = failure
            is_stuck &= isinstance(failure, Stuck) or attempt.guess is not None
        else:
            return Solved(solution, attempt.solver, is_rough)
    reasons = "; ".join(f"{name}: {failure}" for name, failure in failures.items())
    raise Stuck(reasons) if is_stuck else Breakdown(reasons)


def _attempts(program: Program, solver: str, guess: Solved | None) -> Iterator[_Attempt]:
    if solver != "auto" and solver not in SOLVERS:
        raise InputError(f"there is no solver {solver!r}. {suggest(solver, ['auto', *SOLVERS])}")
    if guess is not None:
        description = "refining that answer" if guess.is_rough else "the warm start"
        yield _Attempt(guess.solver, description, guess=guess)
    if not program.is_convex:
        yield from _local_attempts(program, LOCAL if solver == "auto" else solver)
        return
    name = DEFAULT if solver == "auto" else solver
    chosen = SOLVERS[name]
    if chosen.solve_quickly or len(program.cost) > WORTH_REDUCING:
        yield _Attempt(name, f"the quick solve by {name}", chosen.solve_quickly or chosen.solve)
    for careful in (DEFAULT, FALLBACK) if solver == "auto" else (solver,):
        description = f"the careful solve by {careful}"
        adapter = SOLVERS[careful].solve
        yield _Attempt(careful, description, adapter, presolves=False, is_conclusive=True)


def _local_attempts(program: Program, name: str) -> Iterator[_Attempt]:
    """From the program's own start, then from a convex optimum nearby, and then from no flow."""
    if not SOLVERS[name].is_local:
        raise InputError(
            f"the solver '{name}' takes convex problems only, and this is none. Choose '{LOCAL}'."
        )

    def starting_at(start: Floats, where: str) -> _Attempt:
        description = f"{name} from {where}"
        return _Attempt(name, description, SOLVERS[name].solve, start=start, is_conclusive=True)

    if program.start is not None:
        yield starting_at(program.start, "the given start")
    if (start := convex_start(program)) is not None:
        yield starting_at(start, "a convex optimum")
    _raise_if_relaxation_is_infeasible(program)
    yield starting_at(program.origin(), "the origin")


def convex_start(program: Program) -> Floats | None:
    """Roughly, the optimum of the convex program that has tangents for this one's smooth terms."""
    attempt = _Attempt(DEFAULT, "the convex start", SOLVERS[DEFAULT].solve_quickly)
    try:
        free = FreePart.of(program.linearised(program.origin()))
        return _run(attempt, free, Limits(), refines=False).x
    except (Breakdown, Infeasible, Unbounded) as failure:
        log("there is no convex start: %r", failure)
        return None


def _raise_if_relaxation_is_infeasible(program: Program) -> None:
    """A local solver cannot prove infeasibility, and takes long to give up. A relaxation can."""
    attempt = _Attempt(DEFAULT, "the relaxation", SOLVERS[DEFAULT].solve, presolves=False)
    try:
        _run(attempt, FreePart.of(program.relaxed()), Limits(), refines=False)
    except (Breakdown, Unbounded) as failure:
        log("the convex relaxation proves nothing: %r", failure)


def _run(attempt: _Attempt, free: FreePart, limits: Limits, *, refines: bool = True) -> Solution:
    program = free.program
    if attempt.start is not None:
        program = replace(program, start=(attempt.start - free.origin)[free.columns])
    is_worth_it = attempt.presolves and len(program.cost) > WORTH_REDUCING
    presolved = Presolved.of(program) if is_worth_it else Presolved(program)
    smaller = presolved.program
    log("%s: %d variables, %d rows", attempt.description, len(smaller.cost), len(smaller.lower))

    if not len(smaller.cost):
        answer = Solution(np.zeros(0), np.zeros(len(smaller.lower)))
    elif attempt.guess is not None:
        guess = presolved.reduced(free.reduced(attempt.guess.solution))
        answer = refined(smaller, guess, was_exact=not attempt.guess.is_rough)
    else:
        answer = _solvers_answer(attempt, smaller, limits)
        answer = refined(smaller, answer) if refines else answer

    answer = presolved.restored(answer)
    if refines and presolved.is_reduced and Optimality(program, answer).error > NEARLY_EXACT:
        answer = refined(program, answer, was_exact=True)
    return free.restored(answer)


def _solvers_answer(attempt: _Attempt, program: Program, limits: Limits) -> Solution:
    assert attempt.adapter is not None
    limits = replace(limits, seconds=seconds_left())
    try:
        return attempt.adapter(program, limits)
    except Unbounded:
        # That only says that the cost can fall for ever. There may be no point to fall from, and
        # then this solve without a cost raises Infeasible.
        if attempt.is_conclusive:
            attempt.adapter(replace(program, cost=np.zeros_like(program.cost)), limits)
        raise
