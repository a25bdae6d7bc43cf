"""The settings of `case.toml`: typed, frozen, and strict about unknown keys."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import MISSING, asdict, dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from p2pgrid.choices import GOALS, GRID_MODELS, LAYOUTS, LOSS_MODELS, POLICIES, TRADE_RULES
from p2pgrid.errors import Faults, InputError, suggest

FORMAT = 1

# A reader takes a raw value and its dotted key, and returns the typed value or raises.
Reader = Callable[[Any, str], Any]


def _setting(reader: Reader, default: Any = MISSING) -> Any:
    return field(default=default, metadata={"reader": reader})


def _choice(options: tuple[str, ...]) -> Reader:
    def read(value: Any, key: str) -> str:
        if not isinstance(value, str) or value not in options:
            raise InputError(f"{key} cannot be {value!r}. {suggest(value, options)}")
        return value

    return read


def _number(low: float = -math.inf, high: float = math.inf, *, whole: bool = False) -> Reader:
    wanted = "a whole number" if whole else "a number"
    if high < math.inf:
        wanted += f" from {low:g} to {high:g}"
    elif low > -math.inf:
        wanted += f" of at least {low:g}"

    def read(value: Any, key: str) -> float:
        is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
        if not (is_number and math.isfinite(value) and low <= value <= high):
            raise InputError(f"{key} must be {wanted}, not {value!r}.")
        return int(value) if whole else float(value)

    return read


def _price(value: Any, key: str) -> float | str:
    """A number, or the name of a profile."""
    return (_text if isinstance(value, str) else _number())(value, key)


def _goals(value: Any, key: str) -> tuple[tuple[str, str], ...]:
    pairs = _table(value, key).items()
    return tuple((name, _choice(GOALS)(goal, f"{key}.{name}")) for name, goal in pairs)


def _voltages(value: Any, key: str) -> tuple[float, ...]:
    listed = value if isinstance(value, list | tuple) else [value]
    return tuple(sorted({_number(0)(item, key) for item in listed}, reverse=True))


def _flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}.")
    return value


def _text(value: Any, key: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key} must be text in quotes, not {value!r}.")
    return value.strip()


def _format(value: Any, key: str) -> int:
    version = _number(1, whole=True)(value, key)
    if version > FORMAT:
        raise InputError(
            f"this case has format {version}, and this p2pgrid reads up to {FORMAT}. "
            "Upgrade p2pgrid."
        )
    return version


def _table(value: Any, key: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table of settings, not {value!r}.")
    return value


def _section(kind: type) -> Reader:
    def read(value: Any, key: str) -> Any:
        known = {item.name: item for item in fields(kind)}
        prefix = f"{key}." if key else ""
        faults, values = Faults(), {}
        for name, raw in _table(value, key).items():
            if name not in known:
                faults.add(f"{prefix}{name} is not a setting. {suggest(name, known)}")
            elif raw is not None or known[name].default is not None:
                with faults.collect():
                    values[name] = known[name].metadata["reader"](raw, prefix + name)
        for name, item in known.items():
            if name not in value and item.default is MISSING:
                faults.add(f"{prefix}{name} is missing. Add it.")
        faults.raise_any()
        return kind(**values)

    return read


def _one_or_more(kind: type) -> Reader:
    def read(value: Any, key: str) -> tuple[Any, ...]:
        if not isinstance(value, list | tuple):
            return (_section(kind)(value, key),)
        faults, items = Faults(), []
        for count, raw in enumerate(value, start=1):
            with faults.collect():
                items.append(_section(kind)(raw, f"{key}[{count}]"))
        faults.raise_any()
        return tuple(items)

    return read


@dataclass(frozen=True)
class MarketSettings:
    layout: str = _setting(_choice(LAYOUTS), "p2p")
    fee_per_mwh: float = _setting(_number(0), 0.0)
    community_fee_per_mwh: float = _setting(_number(0), 0.0)
    grid_limits: bool = _setting(_flag, True)
    trade_rule: str = _setting(_choice(TRADE_RULES), "least_squares")


@dataclass(frozen=True)
class LossSettings:
    model: str = _setting(_choice(LOSS_MODELS), "quadratic")
    segments: int = _setting(_number(1, 200, whole=True), 8)


@dataclass(frozen=True)
class Connection:
    """The bus of another grid from which this one hangs, and at which of its own buses."""

    grid: str = _setting(_text)
    bus: int = _setting(_number(whole=True))
    at: int | None = _setting(_number(whole=True), None)


@dataclass(frozen=True)
class Tie:
    """A line from the grid that owns it to another transmission grid."""

    from_grid: str = _setting(_text)
    from_bus: int = _setting(_number(whole=True))
    to_grid: str = _setting(_text)
    to_bus: int = _setting(_number(whole=True))
    name: str | None = _setting(_text, None)
    hvdc: bool = _setting(_flag, False)
    rating_mva: float | None = _setting(_number(0), None)
    r_ohm: float | None = _setting(_number(0), None)
    x_ohm: float | None = _setting(_number(), None)
    loss_percent: float | None = _setting(_number(0, 100), None)


@dataclass(frozen=True)
class GridSettings:
    source: str = _setting(_text)
    model: str | None = _setting(_choice(GRID_MODELS), None)
    import_agents: bool = _setting(_flag, True)
    policy: str = _setting(_choice(POLICIES), "socialized")
    socialized_share: float = _setting(_number(0, 1), 0.0)
    connect: tuple[Connection, ...] = _setting(_one_or_more(Connection), ())
    ext_grid_price_per_mwh: float | str | None = _setting(_price, None)
    rating_percent: float = _setting(_number(0.001), 100.0)
    min_vm_pu: float | None = _setting(_number(0, 2), None)
    max_vm_pu: float | None = _setting(_number(0, 2), None)
    max_angle_degree: float | None = _setting(_number(0, 180), None)
    split_below_kv: tuple[float, ...] = _setting(_voltages, ())
    distribution_model: str | None = _setting(_choice(GRID_MODELS), None)
    distribution_policy: str | None = _setting(_choice(POLICIES), None)


@dataclass(frozen=True)
class TimeSettings:
    profiles: str | None = _setting(_text, None)
    hours: float | None = _setting(_number(1e-6), None)
    horizon: int | None = _setting(_number(1, whole=True), None)
    periods: int | None = _setting(_number(1, 10_000_000, whole=True), None)
    timezone: str | None = _setting(_text, None)
    date_order: str | None = _setting(_choice(("day_first", "month_first")), None)


@dataclass(frozen=True)
class CollectiveSettings:
    import_price_per_mwh: float | str = _setting(_price)
    export_price_per_mwh: float | str = _setting(_price, 0.0)
    goal: str = _setting(_choice(GOALS), "market")
    goals: tuple[tuple[str, str], ...] = _setting(_goals, ())
    import_fee_per_mwh: float = _setting(_number(0), 0.0)
    export_fee_per_mwh: float = _setting(_number(0), 0.0)
    norm: str = _setting(_choice(("l1", "l2", "linf")), "l1")
    import_penalty: float = _setting(_number(0), 100.0)
    export_penalty: float = _setting(_number(0), 100.0)
    max_import_penalty_per_mwh: float = _setting(_number(0), 100.0)
    peak_penalty_per_mw: float = _setting(_number(0), 1000.0)
    geographic_fee_per_mwh: float = _setting(_number(0), 10.0)


def _grids(value: Any, key: str) -> tuple[tuple[str, GridSettings], ...]:
    faults, grids = Faults(), []
    for name, raw in _table(value, key).items():
        with faults.collect():
            grids.append((name, _section(GridSettings)(raw, f"{key}.{name}")))
    faults.raise_any()
    return tuple(grids)


@dataclass(frozen=True)
class Settings:
    format: int = _setting(_format, FORMAT)
    currency: str = _setting(_text, "EUR")
    market: MarketSettings = _setting(_section(MarketSettings), MarketSettings())
    losses: LossSettings = _setting(_section(LossSettings), LossSettings())
    grids: tuple[tuple[str, GridSettings], ...] = _setting(_grids, ())
    ties: tuple[Tie, ...] = _setting(_one_or_more(Tie), ())
    time: TimeSettings | None = _setting(_section(TimeSettings), None)
    collective: CollectiveSettings | None = _setting(_section(CollectiveSettings), None)

    @classmethod
    def from_dict(cls, raw: Mapping[str, Any]) -> Settings:
        # A newer format explains every other fault, so it is reported alone.
        _format(raw.get("format", FORMAT), "format")
        return _section(cls)(raw, "")

    def to_dict(self) -> dict[str, Any]:
        """The settings as `case.toml` nests them; unset ones are left out."""
        raw = asdict(self) | {"grids": {name: asdict(own) for name, own in self.grids}}
        if self.collective is not None:
            raw["collective"]["goals"] = dict(self.collective.goals) or None
        return _without_unset(raw)

    def changed(self, changes: Mapping[str, Any]) -> Settings:
        """A copy with dotted keys set; `grids.*.policy` sets a key on every grid."""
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
    section, _, rest = key.partition(".")
    if section != "grids" or not rest:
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
