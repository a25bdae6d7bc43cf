"""What a clearing mechanism finds: quantities and prices, as arrays of periods × elements."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from p2pgrid.arrays import Floats, Frozen


@dataclass(frozen=True, eq=False)
class Equilibrium(Frozen):
    # By asset.
    output: Floats
    reactive: Floats
    # By agent.
    price: Floats
    grid_price: Floats
    reactive_price: Floats
    # By agent, and zero without a supplier. Its prices include what a goal adds for that agent.
    imports: Floats
    exports: Floats
    import_price: Floats
    export_price: Floats
    # By line.
    flow: Floats
    reactive_flow: Floats
    loss: Floats
    reactive_loss: Floats
    rating_price: Floats  # what its limit charges for 1 MVA more, as the rating counts it
    # What limits charge for 1 MW or 1 Mvar more. Ratings at lines' ends are not included.
    flow_price: Floats
    reactive_flow_price: Floats
    # By bus.
    voltage: Floats
    bus_grid_price: Floats
    bus_reactive_price: Floats
    # What limits charge for a higher angle, and for a higher voltage. The voltage is counted as its
    # grid model does, raised to `voltage_power`.
    angle_price: Floats
    voltage_price: Floats
    # By boundary.
    exchange: Floats
    exchange_price: Floats
    reactive_exchange: Floats
    reactive_exchange_price: Floats
    # By asset type, the columns of its table of results.
    asset_tables: Mapping[str, Mapping[str, Floats]]
    # By directed trade. Settlement works out those that the mechanism leaves open.
    trade: Floats | None = None
    trade_price: Floats | None = None
    trade_loss: Floats | None = None
    # By agent: its net sale to its peers, where `trade` covers the listed partnerships only.
    peer_trade: Floats | None = None
    # Whether `trade` stands as it is, whatever the rule for choosing among optimal trades.
    has_fixed_trades: bool = False
    # Columns that the mechanism adds to the table of trades.
    trade_columns: Mapping[str, Floats] = field(default_factory=dict)
