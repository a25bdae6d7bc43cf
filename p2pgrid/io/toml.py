"""Writing `case.toml`."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from p2pgrid.case.settings import Settings
from p2pgrid.choices import GOALS, LAYOUTS, LOSS_MODELS
from p2pgrid.registry import CHARGE_RULES, GRID_MODELS, POLICIES

# The comment that follows a setting, the first time that it is written.
_HINTS = {
    ("market", "layout"): " | ".join(LAYOUTS),
    ("market", "fee_per_mwh"): "each side of a peer trade",
    ("market", "community_fee_per_mwh"): "each side of a trade with a manager",
    ("time", "horizon"): 'periods cleared together, or "day"',
    ("collective", "goal"): " | ".join(GOALS),
    ("charges", "rule"): " | ".join(CHARGE_RULES),
    ("losses", "model"): " | ".join(LOSS_MODELS),
    ("losses", "segments"): "for piecewise",
    ("grids", "model"): " | ".join(GRID_MODELS),
    ("grids", "import_agents"): "whether the grid's generators and loads join as agents",
    ("grids", "policy"): " | ".join(POLICIES),
    ("grids", "socialized_share"): "the share of losses socialised under any policy",
    ("grids", "rating_percent"): "scales every line's rating",
}


def write_settings(path: Path, settings: Settings) -> None:
    raw = settings.to_dict()
    hints = dict(_HINTS)
    lines = [_pair(key, value) for key, value in raw.items() if not isinstance(value, dict | list)]
    for section, title, table in _tables(raw):
        lines += ["", title]
        for key, value in table.items():
            hint = hints.pop((section, key), None)
            lines.append(f"{_pair(key, value):<28} # {hint}" if hint else _pair(key, value))
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")


def _tables(raw: Mapping[str, Any]) -> Iterator[tuple[str, str, Mapping[str, Any]]]:
    for section, content in raw.items():
        if section == "grids":
            yield from ((section, f"[grids.{_key(name)}]", grid) for name, grid in content.items())
        elif isinstance(content, list):
            yield from ((section, f"[[{section}]]", item) for item in content)
        elif isinstance(content, dict):
            yield section, f"[{section}]", content


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _pair(key: str, value: Any) -> str:
    return f"{_key(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(*item) for item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False)
