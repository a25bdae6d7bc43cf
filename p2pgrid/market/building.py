"""From a horizon to one program: a period's compiled model for each period, and what ties them."""

from __future__ import annotations

import gc
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel, VarList

from p2pgrid.arrays import Floats, Ints, components
from p2pgrid.case.limits import check_size
from p2pgrid.case.no_load import no_load_of
from p2pgrid.case.timeline import Horizon
from p2pgrid.fingerprint import fingerprint
from p2pgrid.grid.losses import loss_curves
from p2pgrid.market.allocation.periods import Allocations
from p2pgrid.market.forms import Form
from p2pgrid.market.models import add_intertemporal, add_period, horizon_inputs, period_inputs
from p2pgrid.market.sizes import with_typical_sizes
from p2pgrid.solvers import reuse
from p2pgrid.solvers.compiling.compile import compile_model
from p2pgrid.solvers.compiling.inputs import InputValues, as_parameters
from p2pgrid.solvers.compiling.pattern import Pattern, repeated
from p2pgrid.solvers.compiling.places import Handles, Places
from p2pgrid.solvers.compiling.stack import merged, side_by_side
from p2pgrid.solvers.program import Program

# The party of a variable that no agent or operator holds, such as an account's total import.
SUPERVISOR = -1
# A Pyomo model is full of cycles. With more rows, it is freed before the solver needs the memory.
WORTH_COLLECTING = 100_000


@dataclass(frozen=True, eq=False)
class Problem:
    """A horizon, ready to be solved or negotiated."""

    horizon: Horizon
    form: Form
    program: Program
    places: Places
    row_hours: Floats  # a period's costs, and so its rows' duals, count this many times
    party: Ints  # for each variable: its agent, else its operator after the agents


@dataclass(frozen=True, eq=False)
class _Template:
    """A compiled model, with its inputs still open."""

    pattern: Pattern
    places: Places
    party: Ints


class ProblemBuilder:
    """Poses one market's horizons in one form, and compiles only what it has not seen before."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self._allocations: Allocations | None = None
        self._key: Any = None
        self._joint_key: Any = None

    def build(self, horizon: Horizon, allocations: Allocations) -> Problem:
        for kind in horizon.timeline.asset_types.values():
            kind.check_feasible(horizon)
        template, values = self._period(horizon, allocations)
        pattern = template.pattern
        periods = len(horizon)
        check_size(
            "variables in one horizon", periods * pattern.width, "Set a shorter time.horizon."
        )
        problem = Problem(
            horizon,
            self.form,
            pattern.over(values, horizon.hours),
            template.places.moved(
                lambda columns: repeated(columns[0], periods, pattern.width),
                lambda rows: repeated(rows[0], periods, pattern.height),
            ),
            np.repeat(horizon.hours, pattern.height),
            np.tile(template.party, periods),
        )
        if horizon.timeline.is_intertemporal:
            key = template, horizon.hours.tolist(), horizon.day.tolist()
            if key != self._joint_key:
                self._joint_key = key
                self._joint = _Intertemporal(problem)
                if self._joint.pattern.height > WORTH_COLLECTING:
                    gc.collect()
            problem = self._joint.join(problem)
        return with_sizes(problem)

    def _period(self, horizon: Horizon, allocations: Allocations) -> tuple[_Template, InputValues]:
        form = self.form
        is_new = allocations is not self._allocations
        if is_new:
            self._allocations = allocations
            self._shares = form.shares(allocations)
        values = period_inputs(horizon, form, self._shares)
        if is_new:
            # A matrix A that cannot change is compiled as plain numbers, which is quicker.
            names = () if allocations.each[0].varies else ("loss_share", "loss_weight")
            constant = {name: values[name] for name in names if name in values}
            # The key covers all that the model is written from, but for its open inputs.
            sources = (
                form,
                form.structure(),
                form.market.charges_imports,
                loss_curves(form.market),
                no_load_of(form.market),
                self._shares,
                constant,
            )
            key = type(form), fingerprint(sources, shapes_only=True)
            if key != self._key:
                template = reuse.models.recall(key) or _compiled(
                    form, self._shares, values, constant
                )
                reuse.models.keep(key, template, len(template.pattern.matrix.columns))
                self._key = key
                self._template = template
        return self._template, values


def _compiled(form: Form, shares: Any, values: InputValues, constant: InputValues) -> _Template:
    with PauseGC():  # collecting among so many new objects would double the time
        model = ConcreteModel()
        draft = add_period(model, form, shares, as_parameters(model, values, constant))
        compiled = compile_model(model, model.cost.expr, values)
        owner = {id(block): k for k, block in enumerate([*draft.agents, *draft.operators])}
        party = [owner.get(id(v.parent_block()), SUPERVISOR) for v in compiled.variables]
        return _Template(compiled.pattern, Places.of([draft.handles], compiled), np.array(party))


class _Intertemporal:
    """These constraints are written on stand-ins, which then give way to the periods' variables."""

    def __init__(self, periods: Problem) -> None:
        horizon = periods.horizon
        model = ConcreteModel()
        model.stand_in = VarList()
        stand_ins: dict[int, Any] = {}
        lookup: dict[str, dict[int, int]] = {}

        def stand_in(name: str, period: int, position: int) -> Any:
            positions, columns = periods.places.variables[name]
            if name not in lookup:
                lookup[name] = {each: k for k, each in enumerate(positions.tolist())}
            column = columns.item(period, lookup[name][position])
            if column not in stand_ins:
                stand_ins[column] = model.stand_in.add()
            return stand_ins[column]

        values = horizon_inputs(horizon)
        handles = [Handles() for _ in range(len(horizon))]
        with PauseGC():
            add_intertemporal(model, horizon, as_parameters(model, values), handles, stand_in)
            compiled = compile_model(model, model.cost.expr, values)
        self.pattern = compiled.pattern
        self.places = Places.of(handles, compiled)
        self.stand_ins = np.array([compiled.column[id(v)] for v in stand_ins.values()], dtype=int)
        self.originals = np.fromiter(stand_ins, np.int64)
        self.party = np.delete(self._parties(periods.party[self.originals]), self.stand_ins)

    def _parties(self, of_stand_ins: Ints) -> Ints:
        """A new variable belongs to the party to whose variables its constraints tie it."""
        pattern = self.pattern
        width = self.pattern.width
        rows = np.repeat(np.arange(pattern.height), pattern.matrix.row_lengths)
        group = components(pattern.matrix.columns, width + rows, width + pattern.height)
        party = np.full(group.max(initial=0) + 1, SUPERVISOR)
        party[group[self.stand_ins]] = of_stand_ins
        return party[group[:width]]

    def join(self, periods: Problem) -> Problem:
        height, width = periods.program.matrix.shape
        ties = self.pattern.over(horizon_inputs(periods.horizon), np.ones(1))
        both = side_by_side([periods.program, ties])
        program, position = merged(both, width + self.stand_ins, self.originals)
        places = self.places.moved(lambda at: position[width + at], lambda at: height + at)
        return replace(
            periods,
            program=program,
            places=periods.places | places,
            row_hours=np.append(periods.row_hours, np.ones(self.pattern.height)),
            party=np.append(periods.party, self.party),
        )


def with_sizes(problem: Problem) -> Problem:
    """With a typical size for each variable, which the solvers need."""
    program = with_typical_sizes(problem.program, problem.places, problem.horizon.market)
    return replace(problem, program=program)
