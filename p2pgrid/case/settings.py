"""The settings of `case.toml`: typed, frozen, and strict about unknown keys."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from p2pgrid.case import fields
from p2pgrid.case.fields import Flag, NonNegative, Price, Section, Text, Whole, choice, number
from p2pgrid.choices import GOALS, LAYOUTS, LOSS_MODELS, TRADE_RULES
from p2pgrid.errors import Faults, InputError, suggest
from p2pgrid.registry import CHARGE_RULES, GRID_MODELS, POLICIES

SIMBENCH = "simbench:"

# The rule of the charges, once a function has been given for it.
OWN_RULE = "own"

GridModelName = Annotated[str, choice(GRID_MODELS)]
PolicyName = Annotated[str, choice(POLICIES)]
GoalName = Annotated[str, choice(GOALS)]

# What a case gets that is made from meter files alone, so that it clears as it is.
EXAMPLE_TARIFF = {"supplier.import_price_per_kwh": 0.30, "supplier.export_price_per_kwh": 0.08}
EXAMPLE_TARIFF_NOTE = "The supplier's prices, 0.30 and 0.08 per kWh, are examples: set your own."


@dataclass(frozen=True)
class MarketSettings(Section):
    # Who may trade with whom.
    layout: Annotated[str, choice(LAYOUTS)] = "p2p"
    # What each side of a trade between peers pays.
    fee_per_mwh: NonNegative = 0.0
    # What each side of a trade with a community's manager pays.
    community_fee_per_mwh: NonNegative = 0.0
    # Whether the market must respect the grids' limits.
    grid_limits: Flag = True
    # How to choose among sets of trades that are equally good.
    trade_rule: Annotated[str, choice(TRADE_RULES)] = "direct"


@dataclass(frozen=True)
class LossSettings(Section):
    # How a line's loss depends on its flow.
    model: Annotated[str, choice(LOSS_MODELS)] = "quadratic"
    # The number of straight parts in the piecewise model.
    segments: Annotated[int, number(1, 200, whole=True)] = 8
    # Whether iron losses and lines' conductance count. By default, under `ac` and in SimBench.
    no_load: Flag | None = None


@dataclass(frozen=True)
class Connection(Section):
    """Where a grid hangs from the grid above it."""

    grid: Text  # The grid above.
    bus: Whole  # The bus in the grid above.
    at: Whole | None = None  # This grid's ext_grid bus; by default, the next one that is free.


@dataclass(frozen=True)
class Tie(Section):
    """A line from the grid that owns it to another transmission grid."""

    from_grid: Text  # The grid that owns the line.
    from_bus: Whole  # The bus in that grid.
    to_grid: Text  # The grid at the far end.
    to_bus: Whole  # The bus in that grid.
    name: Text | None = None  # The line's name in results; by default tie_1, tie_2 and so on.
    hvdc: Flag = False  # Whether the market chooses the flow, and not the voltage angles.
    rating_mva: NonNegative | None = None  # The most that it carries; by default, no limit.
    r_ohm: NonNegative | None = None  # An AC tie's resistance.
    x_ohm: fields.Number | None = None  # An AC tie's reactance.
    loss_percent: Annotated[float, number(0, 100)] | None = None  # What an HVDC tie loses.


@dataclass(frozen=True)
class GridSettings(Section):
    # The grid's file, "pandapower:NAME" or "simbench:CODE".
    source: Text
    # The equations of its power flow; by default linear_ac if it is radial, else ptdf.
    model: GridModelName | None = None
    # Whether the generators and loads in the source join the market as agents.
    import_agents: Flag = True
    # How the operator shares its losses among the trades.
    policy: PolicyName = "socialized"
    # The share of the losses that is socialised under any policy.
    socialized_share: Annotated[float, number(0, 1)] = 0.0
    # Where it hangs from other grids.
    connect: fields.OneOrMore[Connection] = ()
    # The price at which an ext_grid without a cost buys and sells.
    ext_grid_price_per_mwh: Price | None = None
    # Scales every line's rating.
    rating_percent: Annotated[float, number(0.001)] = 100.0
    # The lowest voltage at any bus, in place of the source's limits.
    min_vm_pu: Annotated[float, number(0, 2)] | None = None
    # The highest voltage at any bus, in place of the source's limits.
    max_vm_pu: Annotated[float, number(0, 2)] | None = None
    # The limit on voltage angles.
    max_angle_degree: Annotated[float, number(0, 180)] | None = None
    # The parts below each of these voltages become grids with their own operators.
    split_below_kv: fields.Voltages = ()
    # The grid model of the parts that are split off.
    distribution_model: GridModelName | None = None
    # The loss policy of the parts that are split off; by default, this grid's.
    distribution_policy: PolicyName | None = None
    # Whether the net's own profiles and storage are used; by default, for SimBench only.
    profiles: Flag | None = None

    @property
    def is_simbench(self) -> bool:
        return self.source.startswith(SIMBENCH)

    @property
    def uses_profiles(self) -> bool:
        return self.is_simbench and self.import_agents if self.profiles is None else self.profiles


@dataclass(frozen=True)
class TimeSettings(Section):
    # The file of profiles.
    profiles: Text | None = None
    # The length of a period, where the profiles do not give it.
    hours: Annotated[float, number(1e-6)] | None = None
    # How many periods are cleared together, or "day" for a day by the clock.
    horizon: fields.Length | None = None
    # Keeps only the first so many periods.
    periods: Annotated[int, number(1, 10_000_000, whole=True)] | None = None
    # The clock of the profiles' times, such as "Europe/Copenhagen".
    timezone: Text | None = None
    # How to read a date such as 01/02/2024.
    date_order: Annotated[str, choice(("day_first", "month_first"))] | None = None
    # The first period to clear, as a date and time or by its label.
    start: fields.Moment | None = None
    # How many periods are solved beyond each horizon, and then dropped.
    lookahead: Annotated[int, number(0, whole=True)] | None = None
    # Which end of its period a time in the profiles marks. By default, as the table shows.
    stamps: Annotated[str, choice(("start", "end"))] | None = None


@dataclass(frozen=True)
class SupplierSettings(Section):
    # What the supplier charges for imports.
    import_price_per_mwh: Price | None = None
    # What the supplier pays for exports; by default, nothing.
    export_price_per_mwh: Price | None = None
    # The import price as a household's tariff gives it, in place of the one per MWh.
    import_price_per_kwh: Price | None = None
    # Likewise the export price.
    export_price_per_kwh: Price | None = None
    # For the bill under a fixed key: each agent's share, by name. By default all are equal.
    sharing_key: fields.ByName[NonNegative] = ()


@dataclass(frozen=True)
class ChargeSettings(Section):
    # What a trade's charge is in proportion to.
    rule: Annotated[str, choice(CHARGE_RULES, also=OWN_RULE)] = "flat"
    # What a trade pays for each unit of that, half on each side.
    rate_per_mwh: Price = 0.0
    # What imports from the supplier pay.
    import_per_mwh: Price = 0.0


@dataclass(frozen=True)
class CollectiveSettings(Section):
    # What the supplier charges for imports, unless [supplier] gives the prices.
    import_price_per_mwh: Price | None = None
    # What the supplier pays for exports.
    export_price_per_mwh: Price = 0.0
    # What the managers aim for.
    goal: GoalName = "market"
    # The goals of the communities that aim for something else, by name.
    goals: fields.ByName[GoalName] = ()
    # A fee on top of the import price.
    import_fee_per_mwh: NonNegative = 0.0
    # A fee taken off the export price.
    export_fee_per_mwh: NonNegative = 0.0
    # How the autonomy goal measures the members' imports and exports.
    norm: Annotated[str, choice(("l1", "l2", "linf"))] = "l1"
    # The weight of imports in the autonomy goal.
    import_penalty: NonNegative = 100.0
    # The weight of exports in the autonomy goal.
    export_penalty: NonNegative = 100.0
    # The charge on each period's largest import, under the min_max_import goal.
    max_import_penalty_per_mwh: NonNegative = 100.0
    # The charge on each horizon's peak import, under the peak_shaving goal.
    peak_penalty_per_mw: NonNegative = 1000.0
    # The fee on trade between communities under the geographic goal.
    geographic_fee_per_mwh: NonNegative = 10.0


@dataclass(frozen=True)
class Settings(Section):
    format: fields.Count = fields.FORMAT  # The version of the case's file format.
    currency: Text = "EUR"  # The label on sums of money; nothing is converted.
    market: MarketSettings = MarketSettings()  # The rules of trade.
    losses: LossSettings = LossSettings()  # How losses are modelled.
    grids: fields.ByName[GridSettings] = ()  # One for each operator.
    ties: fields.OneOrMore[Tie] = ()  # The lines between transmission grids.
    time: TimeSettings | None = None  # Given for a case of many periods.
    collective: CollectiveSettings | None = None  # Given for communities with a supplier.
    supplier: SupplierSettings | None = None  # Given where agents may import and export.
    charges: ChargeSettings | None = None  # Network charges, paid to the operators.

    @property
    def has_supplier(self) -> bool:
        return self.supplier is not None or self.collective is not None

    @classmethod
    def from_dict(cls, raw: Mapping[str, Any]) -> Settings:
        """Validate settings that are nested as in `case.toml`, and report every fault at once."""
        fields.format_version(raw.get("format", fields.FORMAT), "format")
        return fields.section(cls)(raw, "")

    def to_dict(self) -> dict[str, Any]:
        """The settings as `case.toml` nests them; unset ones are left out."""
        raw: dict[str, Any] = vars(self) | {"grids": dict(self.grids)}
        if self.collective is not None:
            raw["collective"] = vars(self.collective) | {"goals": dict(self.collective.goals) or ()}
        if self.supplier is not None:
            key = dict(self.supplier.sharing_key) or ()
            raw["supplier"] = vars(self.supplier) | {"sharing_key": key}
        return _without_unset(raw)

    def changed(self, changes: Mapping[str, Any]) -> Settings:
        """A copy with dotted keys set; `grids.*.policy` sets a key on every grid."""
        if not changes:
            return self
        raw = self.to_dict()
        faults = Faults()
        for key, value in changes.items():
            with faults.collect():
                for path in _paths(str(key), list(raw["grids"])):
                    _assign(raw, path, copy.deepcopy(value))
        faults.raise_any()
        return Settings.from_dict(raw)


def _without_unset(raw: Any) -> Any:
    if isinstance(raw, tuple):
        return [_without_unset(item) for item in raw]
    if isinstance(raw, Section):
        raw = vars(raw)
    if not isinstance(raw, dict):
        return raw
    kept = {key: _without_unset(value) for key, value in raw.items() if value not in (None, ())}
    for key in ("connect", "split_below_kv"):
        if isinstance(kept.get(key), list) and len(kept[key]) == 1:
            kept[key] = kept[key][0]
    return kept


def _paths(key: str, grids: list[str]) -> list[list[str]]:
    """The places in the nested settings that a dotted key stands for."""
    head, _, rest = key.partition(".")
    if head != "grids" or not rest:
        return [key.split(".")]
    if rest.startswith("*."):
        return [["grids", name, *rest[2:].split(".")] for name in grids]
    # A grid's name may itself hold dots.
    for name in sorted(grids, key=len, reverse=True):
        if rest.startswith(f"{name}."):
            return [["grids", name, *rest[len(name) + 1 :].split(".")]]
    name = rest.partition(".")[0]
    if name in grids:
        raise InputError(f"{key} is a whole grid. Name one setting, such as {key}.policy.")
    raise InputError(f"{key}: the case has no grid '{name}'. {suggest(name, grids)}")


def _assign(raw: dict[str, Any], path: list[str], value: Any) -> None:
    """Set one value. A table is merged into the table that is there already."""
    for part in path[:-1]:
        raw = raw.setdefault(part, {})
        if not isinstance(raw, dict):
            raise InputError(f"{'.'.join(path)} is not a setting: {part} has no keys below it.")
    if isinstance(value, Mapping) and isinstance(raw.get(path[-1]), dict):
        for name, inner in value.items():
            _assign(raw, [path[-1], name], inner)
    else:
        # A price replaces the same price in another unit.
        if (stem := path[-1].removesuffix("_kwh").removesuffix("_mwh")) != path[-1]:
            raw.pop(f"{stem}_kwh", None)
            raw.pop(f"{stem}_mwh", None)
        raw[path[-1]] = value
