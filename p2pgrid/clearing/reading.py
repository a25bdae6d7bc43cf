"""Reading an equilibrium out of a solved problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.grid.losses import loss_curves, sent_per_flow
from p2pgrid.grid.models.line_limits import EXACT_RATINGS, LINE_ANGLES
from p2pgrid.market.building import Problem
from p2pgrid.results.equilibrium import Equilibrium
from p2pgrid.solvers.program import Solution


def read_equilibrium(
    problem: Problem, solution: Solution, added_rows: Sequence[int] = ()
) -> Equilibrium:
    """`added_rows` are a user's own constraints, which count as limits."""
    places = problem.places
    market = problem.horizon.market
    x = solution.x
    duals = solution.duals / problem.row_hours
    agents = len(market.agents)
    assets = len(market.assets)
    boundaries = len(market.system.boundaries)
    grids = _grids(problem, x, duals, _limit_prices(problem, x, duals, added_rows))
    at_bus = grids["bus_grid_price"][:, market.agents.bus] if market.operators else 0
    kinds = problem.horizon.timeline.asset_types
    return Equilibrium(
        output=places.values("output", x, assets),
        reactive=places.values("reactive", x, assets),
        grid_price=places.duals("injection", duals, agents, at_bus),
        reactive_price=places.duals("reactive", duals, agents),
        imports=places.values("imports", x, agents),
        exports=places.values("exports", x, agents),
        exchange=places.values("exchange", x, boundaries),
        exchange_price=places.duals("exchange", duals, boundaries),
        reactive_exchange=places.values("reactive_exchange", x, boundaries),
        reactive_exchange_price=places.duals("reactive_exchange", duals, boundaries),
        asset_tables={name: kind.read(places, x) for name, kind in kinds.items()},
        **_energy_prices(problem, duals),
        **grids,
        **problem.form.read(places, x),
    )


def _energy_prices(problem: Problem, duals: Floats) -> dict[str, Any]:
    """Each agent's own price, and those at which it imports and exports."""
    places = problem.places
    market = problem.horizon.market
    price = places.duals("balance", duals, len(market.agents))
    imports, exports = np.zeros((2, *price.shape))
    if supplier := market.supplier:
        count = len(supplier.account_names)
        imports, exports = (
            (places.duals(sums, duals, count) + places.duals(meter, duals, count))[
                :, supplier.account
            ]
            for sums, meter in (("import_sum", "import_meter"), ("export_sum", "export_meter"))
        )
        imports = imports + places.duals("import_cap", duals, len(market.agents))
    if collective := market.collective:
        # Nothing prices a manager whose members all trade alone.
        is_idle = collective.is_alone & ~collective.supplier.is_customer
        price = np.where(is_idle, problem.horizon.tariff.mean(axis=1, keepdims=True), price)
    return {"price": price, "import_price": imports, "export_price": -exports}


def _limit_prices(problem: Problem, x: Floats, duals: Floats, added_rows: Sequence[int]) -> Floats:
    """What the limits charge for one more of each variable.

    At an optimum, that offsets what the variable is worth in all the other constraints. Ratings at
    lines' ends and lines' angle limits count among those others, or they would pass for a band.
    """
    if not problem.horizon.market.operators:
        return np.zeros(len(x))
    others = duals.copy()
    jacobian = problem.program.jacobian(x)
    others[[*problem.places.rows("rating", "angle_limit"), *added_rows]] = 0
    price = jacobian.T @ others
    size = abs(jacobian).T @ np.abs(others)
    return np.where(np.abs(price) > 1e-8 * size + 1e-10 * np.median(size), price, 0)


def _grids(problem: Problem, x: Floats, duals: Floats, limit_prices: Floats) -> dict[str, Any]:
    places = problem.places
    system = problem.horizon.market.system
    lines = system.line_count
    buses = len(system.buses) if system.operators else 0
    voltage = places.values("voltage", x, buses, np.nan)
    reactive_loss = places.values("series_loss", x, lines)
    flows = "flow", "reactive_flow"
    flow_prices = [places.values(name, limit_prices, lines) for name in flows]
    rating_price = np.hypot(*flow_prices)
    if len(rows := places.rows(*LINE_ANGLES)):
        on_angles = -problem.program.matrix[rows].T @ duals[rows]
        flow_prices = [
            price + places.values(name, on_angles, lines)
            for name, price in zip(flows, flow_prices, strict=True)
        ]
    if system.operators:
        rating_price /= sent_per_flow(system.lines, loss_curves(problem.horizon.market))
        # These rows bound a square, so a rating that is 1 MVA higher moves them by twice itself.
        per_square = -sum(places.duals(name, duals, lines) for name in EXACT_RATINGS)
        rating_price += 2 * np.nan_to_num(system.lines.rating, posinf=0) * np.maximum(per_square, 0)
        voltage **= 1 / system.per_bus("voltage_power")
        reactive_loss *= np.sin(np.arctan2(system.lines.reactance, system.lines.resistance))
    return {
        **{name: places.values(name, x, lines) for name in ("flow", "reactive_flow", "loss")},
        "reactive_loss": reactive_loss,
        "rating_price": rating_price,
        "flow_price": flow_prices[0],
        "reactive_flow_price": flow_prices[1],
        "voltage": voltage,
        "bus_grid_price": places.duals("bus_balance", duals, buses),
        "bus_reactive_price": places.duals("reactive_balance", duals, buses),
        "angle_price": places.values("angle", limit_prices, buses),
        "voltage_price": places.values("voltage", limit_prices, buses),
    }
