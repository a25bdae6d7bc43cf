"""A model that is compiled once, and then serves any bounds, costs and prices."""

from __future__ import annotations

import threading
from collections import OrderedDict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.market import ASSET_COLUMNS, Assets, Market
from p2pgrid.clearing.reading import NOWHERE, Places
from p2pgrid.grid.losses import loss_curves
from p2pgrid.grid.models.branch_flow import LEAST_VM_PU
from p2pgrid.jobs.ledger import fingerprint
from p2pgrid.market.allocation.debts import debts
from p2pgrid.market.allocation.matrix import Allocation
from p2pgrid.market.build import choose_form, market_model, typical_by_name, typical_sizes
from p2pgrid.market.trading import PerAgent, Trading, WithoutTrades
from p2pgrid.solvers.compile import compile_model
from p2pgrid.solvers.program import Program
from p2pgrid.solvers.stack import side_by_side

SUPERVISOR = -1
# How many compiled models stay in memory, and the most entries in each one's matrix.
MOST_KEPT, LARGEST_KEPT = 4, 2_000_000


@dataclass(frozen=True, eq=False)
class Template:
    trading: Trading
    program: Program
    places: Places
    party: Ints  # for each variable: its agent, else its operator after the agents

    @classmethod
    def of(cls, market: Market, form: str, allocation: Allocation) -> Template:
        with PauseGC():
            return cls._of(market, form, allocation)

    @classmethod
    def _of(cls, market: Market, form: str, allocation: Allocation) -> Template:
        model, trading, handles = market_model(market, form, allocation)
        compiled = compile_model(model, model.total_cost.expr, typical_sizes(market, handles))
        owner = {id(b): k for k, b in enumerate([*model.agent.values(), *model.operator.values()])}
        party = [owner.get(id(v.parent_block()), SUPERVISOR) for v in compiled.variables]
        return cls(trading, compiled.program, Places.of(handles, compiled), np.array(party))

    def fits(self, market: Market, allocation: Allocation) -> bool:
        """For a market of the same shape: are A and the loss fits still the same?"""
        own, theirs = loss_curves(self.trading.market), loss_curves(market)
        if not (
            np.array_equal(own.slopes, theirs.slopes)
            and np.array_equal(own.intercepts, theirs.intercepts)
        ):
            return False
        used = self.trading.allocation
        if allocation is used or isinstance(self.trading, WithoutTrades) or not own.is_lossy.any():
            return True
        return debts(allocation) == debts(used)

    def with_terms(self, market: Market, trading: Trading) -> Template:
        """With another market's ratings, voltage bands and fees."""
        program, system, found = self.program, market.system, self.places.variables
        cost, low, high, upper, typical = (
            getattr(program, name).copy() for name in ("cost", "low", "high", "upper", "typical")
        )
        if system.line_count and market.settings.market.grid_limits:
            line, columns = found["flow"]
            rating = np.where(np.isfinite(high[columns]), system.lines.rating[line], np.inf)
            low[columns], high[columns] = -rating, rating
            line, rows = self.places.constraints.get("rating", NOWHERE)
            upper[rows] = system.lines.rating[line] ** 2
            bus, columns = found.get("voltage", NOWHERE)
            bus, columns = (
                bus[system.balances_reactive[bus]],
                columns[system.balances_reactive[bus]],
            )
            least, most, is_exact = (
                system.buses.min_vm[bus],
                system.buses.max_vm[bus],
                system.is_exact[bus],
            )
            low[columns] = np.where(is_exact, np.maximum(least, LEAST_VM_PU) ** 2, least)
            high[columns] = np.where(is_exact, most**2, most)
        trade, columns = found.get("volume", NOWHERE)
        cost[columns] = trading.trades.fee[trade] if isinstance(trading, PerAgent) else 0
        cost[self.places.columns("peer_volume")] = market.graph.peer_fee
        for name, size in typical_by_name(market).items():
            position, columns = found.get(name, NOWHERE)
            typical[columns] = np.where(size[position] > 0, size[position], 1)
        changed = replace(
            program,
            cost=cost,
            low=low,
            high=high,
            upper=upper,
            typical=typical,
            least_size=typical.min(initial=1),
        )
        return replace(self, trading=trading, program=changed)

    def single(self, market: Market) -> Program:
        """For one hour of a market's assets."""
        rows = {key: getattr(market.assets, key)[None] for key in ASSET_COLUMNS}
        return self.over(replace(market.assets, **rows), np.ones(1), np.zeros((1, 2)))

    def over(self, assets: Assets, hours: Floats, tariff: Floats) -> Program:
        """One copy for each period. The assets' arrays are periods × assets."""
        count, width = len(hours), len(self.program.cost)
        program = side_by_side([self.program] * count)
        cost, low, high, typical = (
            getattr(program, name).reshape(count, width).copy()
            for name in ("cost", "low", "high", "typical")
        )
        asset, output = self.places.variables["output"]
        cost[:, output] = assets.linear_cost[:, asset]
        low[:, output], high[:, output] = assets.p_min[:, asset], assets.p_max[:, asset]
        if "reactive" in self.places.variables:
            own, columns = self.places.variables["reactive"]
            low[:, columns], high[:, columns] = assets.q_min[:, own], assets.q_max[:, own]
        cost[:, self.places.columns("total_import")] = tariff[:, :1]
        cost[:, self.places.columns("total_export")] = -tariff[:, 1:]
        size = np.maximum(np.abs(low[:, output]), np.abs(high[:, output]))
        typical[:, output] = np.where((size > 0) & (size < 1e7), size, typical[:, output])

        weight = assets.quadratic_cost[:, asset] * hours[:, None]
        period, curved = np.nonzero(weight)
        entries = np.sqrt(weight[period, curved]), period * width + output[curved]
        squares = sparse.csr_array((*entries, np.arange(len(period) + 1)), (len(period), cost.size))
        return replace(
            program,
            cost=(cost * hours[:, None]).ravel(),
            cost_squares=squares,
            low=low.ravel(),
            high=high.ravel(),
            typical=typical.ravel(),
        )


_recent: OrderedDict[str, Template] = OrderedDict()
_lock = threading.Lock()


def template_for(market: Market, form: str, allocation: Allocation) -> Template:
    """Compiles the market, unless a recent one differs in bounds, costs and prices only."""
    trading = choose_form(form, market, allocation)
    key = fingerprint(type(trading).__name__, _shape(market))
    with _lock:
        template = _recent.pop(key, None)
    if template is None or not template.fits(market, allocation):
        template = Template.of(market, form, allocation)
    if template.program.matrix.nnz <= LARGEST_KEPT:
        with _lock:
            _recent[key] = template
            while len(_recent) > MOST_KEPT:
                _recent.popitem(last=False)
    return template.with_terms(market, trading)


def forget() -> None:
    with _lock:
        _recent.clear()


def _shape(market: Market) -> list[object]:
    """All that the compiled model depends on, but for what `fits` checks and the numbers above."""
    agents, graph, system, own = market.agents, market.graph, market.system, market.settings
    shape: list[object] = [agents.bus, market.assets.agent, own.losses, own.market.grid_limits]
    shape += [
        graph.cliques,
        graph.peer_fee > 0,
        graph.links.agent,
        graph.links.partner,
        graph.links.fee > 0,
    ]
    if market.collective is not None:
        prices: dict[str, Any] = {"import_price_per_mwh": 0, "export_price_per_mwh": 0}
        terms = replace(
            market.collective, settings=replace(market.collective.settings, **prices), tariff=(0, 0)
        )
        shape += [terms, graph.peer_fee, graph.links.fee]
    if system.operators:
        lines = replace(system.lines, name=(), rating=np.isfinite(system.lines.rating))
        shape += [
            lines,
            system.buses.susceptance,
            system.boundaries,
            system.slack,
            system.angle_references,
        ]
        shape += [
            (o.model, o.max_angle, o.buses, o.grid.sources, o.grid.source_vm)
            for o in system.operators
        ]
    return shape
