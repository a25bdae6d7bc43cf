"""The options that `pandapower.set_user_pf_options` stores in a net."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats
from p2pgrid.io.grids.net import Net, numbers

# The options that change a branch's impedance, with the defaults of `runpp`.
DEFAULTS = {"consider_line_temperature": False, "switch_rx_ratio": 2.0, "trafo_model": "t"}
# pandapower's temperature coefficient of resistance, per kelvin, for a net that states none.
DEFAULT_ALPHA = 0.004
REFERENCE_CELSIUS = 20.0


def stored_options(net: Net) -> dict[str, Any]:
    options = net.get("user_pf_options")
    return dict(options) if isinstance(options, Mapping) else {}


def option(net: Net, name: str) -> Any:
    value = stored_options(net).get(name)
    return value if _is_followed(name, value) else DEFAULTS[name]


def option_notes(net: Net) -> list[str]:
    ignored = [str(k) for k, value in stored_options(net).items() if not _is_followed(k, value)]
    return [f"These user_pf_options are ignored: {', '.join(ignored)}."] if ignored else []


def _is_followed(name: str, value: Any) -> bool:
    if name == "trafo_model":
        return isinstance(value, str) and value in ("t", "pi")
    return name in DEFAULTS and isinstance(value, int | float | np.number | np.bool_)


def temperature_factor(net: Net, lines: pd.DataFrame, notes: list[str]) -> Floats:
    """Each line's resistance in `runpp`, over its resistance at 20 °C."""
    if not option(net, "consider_line_temperature"):
        return np.ones(len(lines))
    warming = numbers(lines, "temperature_degree_celsius") - REFERENCE_CELSIUS
    if missing := np.isnan(warming).sum():
        notes.append(
            f"consider_line_temperature is set, but {missing} lines have no "
            "temperature_degree_celsius. They keep their resistance at 20 °C."
        )
    alpha = numbers(lines, "alpha", 0 if "alpha" in lines else DEFAULT_ALPHA)
    return 1 + alpha * np.nan_to_num(warming)
