"""The reductions that a program goes through before a solver sees it, and the way back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from p2pgrid.solvers.program import Program, Solution
from p2pgrid.solvers.reductions.fixed_variables import FreePart
from p2pgrid.solvers.reductions.merit_order import MeritOrder
from p2pgrid.solvers.reductions.substitution import Substitution

# Carries a point, with its duals, from one program to another.
Map = Callable[[Solution], Solution]


@dataclass
class Presolved:
    """What is left of a program, and for each reduction the way there and the way back."""

    program: Program
    _there: list[Map] = field(default_factory=list)
    _back: list[Map] = field(default_factory=list)

    @classmethod
    def of(cls, program: Program) -> Presolved:
        """The program must have no fixed variables."""
        presolved = cls(program)
        substitution = Substitution.of(program)
        if substitution is None:
            return presolved
        back = partial(substitution.restored, program)
        presolved._add(substitution.reduced(program), substitution.kept_part, back)

        # Substitution leaves some rows empty, and cuts others off from the rest.
        free = FreePart.of(presolved.program)
        presolved._add(free.program, free.reduced, free.restored)
        if (merit := MeritOrder.of(presolved.program)) is not None:
            presolved._add(merit.reduced(presolved.program), merit.kept_part, merit.restored)
        return presolved

    def _add(self, reduced: Program, there: Map, back: Map) -> None:
        self.program = reduced
        self._there.append(there)
        self._back.append(back)

    @property
    def is_reduced(self) -> bool:
        return bool(self._there)

    def reduced(self, point: Solution) -> Solution:
        for there in self._there:
            point = there(point)
        return point

    def restored(self, answer: Solution) -> Solution:
        for back in reversed(self._back):
            answer = back(answer)
        return answer
