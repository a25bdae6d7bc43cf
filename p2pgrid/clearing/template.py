"""A model that is compiled once, and then serves any bounds, costs and prices."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from p2pgrid.allocation.matrix import Allocation
from p2pgrid.case.arrays import Floats, Ints
from p2pgrid.case.market import Assets, Market
from p2pgrid.clearing.reading import Places
from p2pgrid.model.build import market_model, typical_sizes
from p2pgrid.model.trading import Trading, WithoutTrades
from p2pgrid.physics.losses import loss_curves
from p2pgrid.solvers.compile import compile_model
from p2pgrid.solvers.program import Program
from p2pgrid.solvers.stack import side_by_side

SUPERVISOR = -1


@dataclass(frozen=True, eq=False)
class Template:
    trading: Trading
    program: Program
    places: Places
    party: Ints  # for each variable: its agent, else its operator after the agents

    @classmethod
    def of(cls, market: Market, form: str, allocation: Allocation) -> Template:
        model, trading, handles = market_model(market, form, allocation)
        compiled = compile_model(model, model.total_cost.expr, typical_sizes(market, handles))
        owner = {id(b): k for k, b in enumerate([*model.agent.values(), *model.operator.values()])}
        party = [owner.get(id(v.parent_block()), SUPERVISOR) for v in compiled.variables]
        return cls(trading, compiled.program, Places.of(handles, compiled), np.array(party))

    def fits(self, market: Market, allocation: Allocation) -> bool:
        """For a market with other asset numbers: are A and the loss fits still the same?"""
        own, theirs = loss_curves(self.trading.market), loss_curves(market)
        if not np.array_equal(own.slopes, theirs.slopes):
            return False
        used = self.trading.allocation
        if allocation is used or isinstance(self.trading, WithoutTrades) or not own.is_lossy.any():
            return True
        return bool((allocation.per_agent != used.per_agent).nnz == 0)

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
