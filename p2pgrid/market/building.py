"""From a horizon to one program.

The model of one period is compiled once, with its inputs left open, and repeated for each period
with that period's numbers. The intertemporal constraints, such as those of storage, are compiled as
a model of their own and joined to the periods. Both are kept for the next horizon, and in
`reuse.models` for later clearings in this process, since compiling takes far longer than filling in
numbers.

*Allocations* are each period's matrix A of the agents' shares in the lines' losses. The *form* says
how much of each trade the model writes down, and its *shares* are A as that form needs it.
"""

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
    """Builds one market's horizons in one form, and compiles only what it has not seen before."""

    def __init__(self, form: Form) -> None:
        self.form = form
        # What the last horizon was built from, and the keys that tell whether it still applies.
        self._allocations: Allocations | None = None
        self._shares: Any = None
        self._template: _Template
        self._template_key: Any = None
        self._intertemporal: _Intertemporal
        self._intertemporal_key: Any = None

    def build(self, horizon: Horizon, allocations: Allocations) -> Problem:
        for kind in horizon.timeline.asset_types.values():
            kind.check_feasible(horizon)

        has_new_shares = allocations is not self._allocations
        if has_new_shares:
            self._allocations = allocations
            self._shares = self.form.shares(allocations)
        values = period_inputs(horizon, self.form, self._shares)
        if has_new_shares:
            self._update_template(values, shares_vary=allocations.each[0].varies)

        problem = self._separate_periods(horizon, values)
        if horizon.timeline.is_intertemporal:
            self._update_intertemporal(problem)
            problem = self._intertemporal.join(problem)
        return with_sizes(problem)

    def _update_template(self, values: InputValues, *, shares_vary: bool) -> None:
        """Keep the compiled period if it fits the new shares, or else recall or compile one."""
        form = self.form
        # A matrix A that cannot change is compiled as plain numbers, which is quicker.
        names = () if shares_vary else ("loss_share", "loss_weight")
        constant = {name: values[name] for name in names if name in values}
        # The key covers all that the model is written from, but for its open inputs. With
        # `shapes_only`, just the fields that are marked as inputs count by their shape alone.
        sources = (
            form,
            form.structure(),
            form.market.charges_imports,
            loss_curves(form.market),
            no_load_of(form.market),
            self._shares,
            constant,
        )
        key = (type(form), fingerprint(sources, shapes_only=True))
        if key == self._template_key:
            return
        template = reuse.models.recall(key) or _compile_period(form, self._shares, values, constant)
        reuse.models.keep(key, template, len(template.pattern.matrix.columns))
        self._template_key = key
        self._template = template

    def _separate_periods(self, horizon: Horizon, values: InputValues) -> Problem:
        """The template once for each period, with no constraint between them yet."""
        template = self._template
        pattern = template.pattern
        periods = len(horizon)
        check_size(
            "variables in one horizon", periods * pattern.width, "Set a shorter time.horizon."
        )
        return Problem(
            horizon,
            self.form,
            program=pattern.over(values, horizon.hours),
            places=template.places.moved(
                lambda columns: repeated(columns[0], periods, pattern.width),
                lambda rows: repeated(rows[0], periods, pattern.height),
            ),
            row_hours=np.repeat(horizon.hours, pattern.height),
            party=np.tile(template.party, periods),
        )

    def _update_intertemporal(self, periods: Problem) -> None:
        """These constraints hold the periods' lengths and days as plain numbers."""
        horizon = periods.horizon
        key = (self._template, horizon.hours.tolist(), horizon.day.tolist())
        if key == self._intertemporal_key:
            return
        self._intertemporal_key = key
        self._intertemporal = _Intertemporal(periods)
        if self._intertemporal.pattern.height > WORTH_COLLECTING:
            gc.collect()


def _compile_period(
    form: Form, shares: Any, values: InputValues, constant: InputValues
) -> _Template:
    with PauseGC():  # collecting among so many new objects would double the time
        model = ConcreteModel()
        draft = add_period(model, form, shares, as_parameters(model, values, constant))
        compiled = compile_model(model, model.cost.expr, values)
        owner = {id(block): k for k, block in enumerate([*draft.agents, *draft.operators])}
        party = [owner.get(id(v.parent_block()), SUPERVISOR) for v in compiled.variables]
        return _Template(compiled.pattern, Places.of([draft.handles], compiled), np.array(party))


class _StandIns:
    """Pyomo variables in place of the periods' own, which exist only as columns of a program."""

    def __init__(self, model: Any, places: Places) -> None:
        model.stand_in = VarList()
        self._new_variable = model.stand_in.add
        self._places = places
        self._index_of_position: dict[str, dict[int, int]] = {}  # by handle
        self.by_column: dict[int, Any] = {}

    def variable(self, name: str, period: int, position: int) -> Any:
        """As `HorizonDraft.variable`."""
        positions, columns = self._places.variables[name]
        if name not in self._index_of_position:
            self._index_of_position[name] = {each: k for k, each in enumerate(positions.tolist())}
        column = columns.item(period, self._index_of_position[name][position])
        if column not in self.by_column:
            self.by_column[column] = self._new_variable()
        return self.by_column[column]


class _Intertemporal:
    """The intertemporal constraints, compiled on stand-ins for the periods' variables."""

    def __init__(self, periods: Problem) -> None:
        horizon = periods.horizon
        model = ConcreteModel()
        stand_ins = _StandIns(model, periods.places)
        values = horizon_inputs(horizon)
        handles = [Handles() for _ in range(len(horizon))]
        with PauseGC():
            inputs = as_parameters(model, values)
            add_intertemporal(model, horizon, inputs, handles, stand_ins.variable)
            compiled = compile_model(model, model.cost.expr, values)
        self.pattern = compiled.pattern
        self.places = Places.of(handles, compiled)

        # Each stand-in's column here, and the column of the periods' program that it stands for.
        columns = [compiled.column[id(variable)] for variable in stand_ins.by_column.values()]
        self.stand_ins = np.array(columns, dtype=int)
        self.originals = np.fromiter(stand_ins.by_column, np.int64)
        # The parties of the variables that remain once the stand-ins are gone.
        self.party = np.delete(self._parties(periods.party[self.originals]), self.stand_ins)

    def _parties(self, of_stand_ins: Ints) -> Ints:
        """A variable belongs to the party of the stand-ins to which constraints connect it."""
        pattern = self.pattern
        width = pattern.width
        # The graph has a node for each variable and then for each row, and an edge for each entry.
        row_of_entry = np.repeat(np.arange(pattern.height), pattern.matrix.row_lengths)
        component = components(pattern.matrix.columns, width + row_of_entry, width + pattern.height)
        party = np.full(component.max(initial=0) + 1, SUPERVISOR)
        party[component[self.stand_ins]] = of_stand_ins
        return party[component[:width]]

    def join(self, periods: Problem) -> Problem:
        """Append these rows and variables, and merge each stand-in with its original."""
        height, width = periods.program.matrix.shape
        # Their costs are for the whole horizon already, so they count once and not by the hour.
        intertemporal = self.pattern.over(horizon_inputs(periods.horizon), np.ones(1))
        both = side_by_side([periods.program, intertemporal])
        program, new_column = merged(both, width + self.stand_ins, self.originals)
        places = self.places.moved(
            lambda columns: new_column[width + columns], lambda rows: height + rows
        )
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
