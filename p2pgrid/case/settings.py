"""The settings of `case.toml`: typed, frozen, and strict about unknown keys."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from p2pgrid.case.fields import (
    FORMAT,
    choice,
    flag,
    format_version,
    number,
    one_or_more,
    section,
    setting,
    table,
    text,
)
from p2pgrid.choices import GOALS, GRID_MODELS, LAYOUTS, LOSS_MODELS, POLICIES, TRADE_RULES
from p2pgrid.errors import Faults, InputError, suggest


def _price(value: Any, key: str) -> float | str:
    """A number, or the name of a profile."""
    return (text if isinstance(value, str) else number())(value, key)


def _goals(value: Any, key: str) -> tuple[tuple[str, str], ...]:
    pairs = table(value, key).items()
    return tuple((name, choice(GOALS)(goal, f"{key}.{name}")) for name, goal in pairs)


def _voltages(value: Any, key: str) -> tuple[float, ...]:
    listed = value if isinstance(value, list | tuple) else [value]
    return tuple(sorted({number(0)(item, key) for item in listed}, reverse=True))


@dataclass(frozen=True)
class MarketSettings:
    layout: str = setting(choice(LAYOUTS), "p2p")
    fee_per_mwh: float = setting(number(0), 0.0)
    community_fee_per_mwh: float = setting(number(0), 0.0)
    grid_limits: bool = setting(flag, True)
    trade_rule: str = setting(choice(TRADE_RULES), "least_squares")


@dataclass(frozen=True)
class LossSettings:
    model: str = setting(choice(LOSS_MODELS), "quadratic")
    segments: int = setting(number(1, 200, whole=True), 8)


@dataclass(frozen=True)
class Connection:
    """The bus of another grid from which this one hangs, and at which of its own buses."""

    grid: str = setting(text)
    bus: int = setting(number(whole=True))
    at: int | None = setting(number(whole=True), None)


@dataclass(frozen=True)
class Tie:
    """A line from the grid that owns it to another transmission grid."""

    from_grid: str = setting(text)
    from_bus: int = setting(number(whole=True))
    to_grid: str = setting(text)
    to_bus: int = setting(number(whole=True))
    name: str | None = setting(text, None)
    hvdc: bool = setting(flag, False)
    rating_mva: float | None = setting(number(0), None)
    r_ohm: float | None = setting(number(0), None)
    x_ohm: float | None = setting(number(), None)
    loss_percent: float | None = setting(number(0, 100), None)


@dataclass(frozen=True)
class GridSettings:
    source: str = setting(text)
    model: str | None = setting(choice(GRID_MODELS), None)
    import_agents: bool = setting(flag, True)
    policy: str = setting(choice(POLICIES), "socialized")
    socialized_share: float = setting(number(0, 1), 0.0)
    connect: tuple[Connection, ...] = setting(one_or_more(Connection), ())
    ext_grid_price_per_mwh: float | str | None = setting(_price, None)
    rating_percent: float = setting(number(0.001), 100.0)
    min_vm_pu: float | None = setting(number(0, 2), None)
    max_vm_pu: float | None = setting(number(0, 2), None)
    max_angle_degree: float | None = setting(number(0, 180), None)
    split_below_kv: tuple[float, ...] = setting(_voltages, ())
    distribution_model: str | None = setting(choice(GRID_MODELS), None)
    distribution_policy: str | None = setting(choice(POLICIES), None)


@dataclass(frozen=True)
class TimeSettings:
    profiles: str | None = setting(text, None)
    hours: float | None = setting(number(1e-6), None)
    horizon: int | None = setting(number(1, whole=True), None)
    periods: int | None = setting(number(1, 10_000_000, whole=True), None)
    timezone: str | None = setting(text, None)
    date_order: str | None = setting(choice(("day_first", "month_first")), None)


@dataclass(frozen=True)
class CollectiveSettings:
    import_price_per_mwh: float | str = setting(_price)
    export_price_per_mwh: float | str = setting(_price, 0.0)
    goal: str = setting(choice(GOALS), "market")
    goals: tuple[tuple[str, str], ...] = setting(_goals, ())
    import_fee_per_mwh: float = setting(number(0), 0.0)
    export_fee_per_mwh: float = setting(number(0), 0.0)
    norm: str = setting(choice(("l1", "l2", "linf")), "l1")
    import_penalty: float = setting(number(0), 100.0)
    export_penalty: float = setting(number(0), 100.0)
    max_import_penalty_per_mwh: float = setting(number(0), 100.0)
    peak_penalty_per_mw: float = setting(number(0), 1000.0)
    geographic_fee_per_mwh: float = setting(number(0), 10.0)


def _grids(value: Any, key: str) -> tuple[tuple[str, GridSettings], ...]:
    faults, grids = Faults(), []
    for name, raw in table(value, key).items():
        with faults.collect():
            grids.append((name, section(GridSettings)(raw, f"{key}.{name}")))
    faults.raise_any()
    return tuple(grids)


@dataclass(frozen=True)
class Settings:
    format: int = setting(format_version, FORMAT)
    currency: str = setting(text, "EUR")
    market: MarketSettings = setting(section(MarketSettings), MarketSettings())
    losses: LossSettings = setting(section(LossSettings), LossSettings())
    grids: tuple[tuple[str, GridSettings], ...] = setting(_grids, ())
    ties: tuple[Tie, ...] = setting(one_or_more(Tie), ())
    time: TimeSettings | None = setting(section(TimeSettings), None)
    collective: CollectiveSettings | None = setting(section(CollectiveSettings), None)

    @classmethod
    def from_dict(cls, raw: Mapping[str, Any]) -> Settings:
        # A newer format explains every other fault, so it is reported alone.
        format_version(raw.get("format", FORMAT), "format")
        return section(cls)(raw, "")

    def to_dict(self) -> dict[str, Any]:
        """The settings as `case.toml` nests them; unset ones are left out."""
        raw: dict[str, Any] = asdict(self)
        raw["grids"] = {name: asdict(own) for name, own in self.grids}
        if self.collective is not None:
            raw["collective"]["goals"] = dict(self.collective.goals) or None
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
    if not isinstance(raw, dict):
        return raw
    kept = {key: _without_unset(value) for key, value in raw.items() if value not in (None, ())}
    for key in ("connect", "split_below_kv"):
        if isinstance(kept.get(key), list) and len(kept[key]) == 1:
            kept[key] = kept[key][0]
    return kept


def _paths(key: str, grids: list[str]) -> list[list[str]]:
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
    for part in path[:-1]:
        raw = raw.setdefault(part, {})
        if not isinstance(raw, dict):
            raise InputError(f"{'.'.join(path)} is not a setting: {part} has no keys below it.")
    if isinstance(value, Mapping) and isinstance(raw.get(path[-1]), dict):
        for name, inner in value.items():
            _assign(raw, [path[-1], name], inner)
    else:
        raw[path[-1]] = value
