"""A horizon as one program: a copy of the market's model for each period, and their links."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, VarList

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.limits import check_size
from p2pgrid.case.market import ASSET_COLUMNS
from p2pgrid.case.timeline import Horizon, Timeline
from p2pgrid.clearing.reading import Places
from p2pgrid.clearing.template import SUPERVISOR, Template, template_for
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.links import add_links, given
from p2pgrid.market.trading import Trading
from p2pgrid.solvers.compile import compile_model
from p2pgrid.solvers.handles import Handles
from p2pgrid.solvers.program import Program, Solution
from p2pgrid.solvers.stack import merged, side_by_side


@dataclass(frozen=True, eq=False)
class Problem:
    horizon: Horizon
    program: Program
    tradings: list[Trading]  # for each period
    places: list[Places]
    links: Places
    row_hours: Floats  # a period's costs, and so its duals, count this many times
    party: Ints

    def hourly(self, solution: Solution) -> Solution:
        return Solution(solution.x, solution.duals / self.row_hours)


class Problems:
    """Poses one horizon after another, and compiles again only if A or a loss fit has changed."""

    def __init__(self, timeline: Timeline, form: str) -> None:
        self.timeline, self.form = timeline, form
        self.template: Template | None = None
        self.links: tuple[object, _Links] | None = None

    def pose(self, horizon: Horizon, allocations: Sequence[Allocation]) -> Problem:
        templates, programs, first = self._templates(horizon, allocations), [], 0
        widths = [len(template.program.cost) for template in templates]
        heights = [len(template.program.lower) for template in templates]
        check_size("variables in one horizon", sum(widths), "Set a shorter time.horizon.")
        tariff = self.timeline.tariff[horizon.span]
        for template, run in groupby(templates):
            own = slice(first, first := first + len(list(run)))
            numbers = {key: getattr(horizon.assets, key)[own] for key in ASSET_COLUMNS}
            assets = replace(horizon.assets, **numbers)
            programs.append(template.over(assets, horizon.hours[own], tariff[own]))
        columns, rows = np.cumsum([0, *widths]), np.cumsum([0, *heights])
        places = [t.places.moved(columns[k], rows[k]) for k, t in enumerate(templates)]
        program, links = side_by_side(programs), Places({}, {}, {})
        if self.timeline.has_links:
            days = self.timeline.days[0][horizon.span]
            shape = (
                horizon.hours.tolist(),
                (days - days[0]).tolist(),
                horizon.before is None,
                templates,
            )
            if self.links is None or self.links[0] != shape:
                self.links = shape, _Links(horizon, places)
            program, links = self.links[1].join(program, horizon)

        row_hours, party = np.ones(len(program.lower)), np.full(len(program.cost), SUPERVISOR)
        row_hours[: rows[-1]] = np.repeat(horizon.hours, heights)
        party[: columns[-1]] = np.concatenate([template.party for template in templates])
        owner = self.timeline.market.assets.agent[self.timeline.storage.asset]
        for name in ("charge", "discharge", "energy"):
            party[links.columns(name)] = np.tile(owner, len(horizon))
        for name, (about, _) in given(horizon).items():
            party[links.columns(name)] = self.timeline.market.assets.agent[about]
        tradings = [template.trading for template in templates]
        return Problem(horizon, program, tradings, places, links, row_hours, party)

    def _templates(self, horizon: Horizon, allocations: Sequence[Allocation]) -> list[Template]:
        whole, templates = self.timeline.market, []
        for period, allocation in enumerate(allocations):
            market = horizon.markets[period] if whole.operators else whole
            if self.template is None or not self.template.fits(market, allocation):
                self.template = template_for(market, self.form, allocation)
            templates.append(self.template)
        return templates


class _Links:
    """The links are written on stand-ins, which then give way to the periods' own variables."""

    def __init__(self, horizon: Horizon, places: list[Places]) -> None:
        block, handles = ConcreteModel(), Handles()
        block.stand_in = VarList()
        stand_ins: dict[int, Any] = {}

        @cache
        def columns(name: str, period: int) -> dict[int, int]:
            return dict(np.transpose(places[period].variables[name]).tolist())

        def port(name: str, period: int, position: int) -> Any:
            column = columns(name, period)[position]
            if column not in stand_ins:
                stand_ins[column] = block.stand_in.add()
            return stand_ins[column]

        add_links(block, horizon, port, handles)
        compiled = compile_model(block, block.cost.expr)
        self.program, self.places = compiled.program, Places.of(handles, compiled)
        self.program.typical[:] = horizon.timeline.market.capacity.mean() or 1
        self.extra = np.array([compiled.column[id(v)] for v in stand_ins.values()], dtype=np.int64)
        self.same = np.fromiter(stand_ins, np.int64)

    def join(self, periods: Program, horizon: Horizon) -> tuple[Program, Places]:
        width, height = len(periods.cost), len(periods.lower)
        both = side_by_side([periods, self.program])
        whole, position = merged(both, width + self.extra, self.same)
        links = self.places.moved(width, height)
        variables = {name: (own, position[at]) for name, (own, at) in links.variables.items()}
        for name, (_, values) in given(horizon).items():
            whole.low[variables[name][1]] = whole.high[variables[name][1]] = values
        return whole, replace(links, variables=variables)
