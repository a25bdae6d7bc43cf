"""Reading an equilibrium out of a solved problem.

Quantities are the program's variables, and prices are its multipliers. The cost of a period is
weighted by its length, so a multiplier is divided by those hours to give a price per MWh.
"""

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

# A limit's price is a sum of terms that cancel where no limit binds. It counts as zero below this
# share of those terms' absolute sum, plus this share of the median of such sums.
OWN_NOISE_SHARE = 1e-8
MEDIAN_NOISE_SHARE = 1e-10
FLOWS = ("flow", "reactive_flow")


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
    limit_prices = _limit_prices(problem, x, duals, added_rows)
    grids = _grids(problem, x, duals, limit_prices)
    # An agent without an injection of its own in the model has the grid price of its bus.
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
    if collective := market.collective:
        # Nothing prices a manager whose members all trade alone, so it gets the middle of the
        # supplier's two prices.
        is_idle = collective.is_alone & ~collective.supplier.is_customer
        price = np.where(is_idle, problem.horizon.tariff.mean(axis=1, keepdims=True), price)

    imports = np.zeros(price.shape)
    exports = np.zeros(price.shape)
    if supplier := market.supplier:

        def by_agent(total: str, meter: str) -> Floats:
            """The sum of the multipliers of two constraints on each agent's account."""
            count = len(supplier.account_names)
            by_account = places.duals(total, duals, count) + places.duals(meter, duals, count)
            return by_account[:, supplier.account]

        cap = places.duals("import_cap", duals, len(market.agents))
        imports = by_agent("import_sum", "import_meter") + cap
        exports = by_agent("export_sum", "export_meter")
    return {"price": price, "import_price": imports, "export_price": -exports}


def _limit_prices(problem: Problem, x: Floats, duals: Floats, added_rows: Sequence[int]) -> Floats:
    """What the limits charge for one more of each variable.

    A solution has no multipliers for the variables' bounds. But by stationarity, what the limits
    charge offsets what the variable is worth in all other rows, which is Jᵀ·multipliers over those.
    Ratings at lines' ends and lines' angle limits count among the other rows: they involve
    voltages, and would otherwise be taken for the price of a voltage band.
    """
    if not problem.horizon.market.operators:
        return np.zeros(len(x))
    others = duals.copy()
    jacobian = problem.program.jacobian(x)
    others[[*problem.places.rows("rating", "angle_limit"), *added_rows]] = 0
    price = jacobian.T @ others
    size = abs(jacobian).T @ np.abs(others)
    noise = OWN_NOISE_SHARE * size + MEDIAN_NOISE_SHARE * np.median(size)
    return np.where(np.abs(price) > noise, price, 0)


def _grids(problem: Problem, x: Floats, duals: Floats, limit_prices: Floats) -> dict[str, Any]:
    """The fields of an equilibrium that go by line or by bus."""
    places = problem.places
    system = problem.horizon.market.system
    lines = system.line_count
    buses = len(system.buses) if system.operators else 0
    voltage = places.values("voltage", x, buses, np.nan)
    reactive_loss = places.values("series_loss", x, lines)
    if system.operators:
        # The model may hold a voltage's square, and holds |z|·I² where the reactive loss is x·I².
        voltage **= 1 / system.per_bus("voltage_power")
        reactive_loss *= np.sin(np.arctan2(system.lines.reactance, system.lines.resistance))
    flow_price, reactive_flow_price = _flow_prices(problem, duals, limit_prices)
    return {
        "flow": places.values("flow", x, lines),
        "reactive_flow": places.values("reactive_flow", x, lines),
        "loss": places.values("loss", x, lines),
        "reactive_loss": reactive_loss,
        "rating_price": _rating_prices(problem, duals, limit_prices),
        "flow_price": flow_price,
        "reactive_flow_price": reactive_flow_price,
        "voltage": voltage,
        "bus_grid_price": places.duals("bus_balance", duals, buses),
        "bus_reactive_price": places.duals("reactive_balance", duals, buses),
        "angle_price": places.values("angle", limit_prices, buses),
        "voltage_price": places.values("voltage", limit_prices, buses),
    }


def _flow_prices(problem: Problem, duals: Floats, limit_prices: Floats) -> list[Floats]:
    """What a line's rating and its angle limits charge for one more MW, and one more Mvar."""
    places = problem.places
    lines = problem.horizon.market.system.line_count
    prices = [places.values(name, limit_prices, lines) for name in FLOWS]
    angle_rows = places.rows(*LINE_ANGLES)
    if len(angle_rows):
        angle_prices = -problem.program.matrix[angle_rows].T @ duals[angle_rows]
        for price, name in zip(prices, FLOWS, strict=True):
            price += places.values(name, angle_prices, lines)
    return prices


def _rating_prices(problem: Problem, duals: Floats, limit_prices: Floats) -> Floats:
    """What 1 MVA more of each line's rating is worth."""
    places = problem.places
    market = problem.horizon.market
    system = market.system
    lines = system.line_count
    price = np.hypot(*(places.values(name, limit_prices, lines) for name in FLOWS))
    if system.operators:
        # An HVDC line's rating limits what it is sent, and not the flow at its middle.
        price /= sent_per_flow(system.lines, loss_curves(market))
        # These rows bound a square, so a rating that is 1 MVA higher moves them by twice itself.
        per_square = -sum(places.duals(name, duals, lines) for name in EXACT_RATINGS)
        price += 2 * np.nan_to_num(system.lines.rating, posinf=0) * np.maximum(per_square, 0)
    return price
