"""Writing a net as pandapower's JSON."""

from __future__ import annotations

import numpy as np
import pandas as pd

from p2pgrid.io.grids.net import Net, quiet_pandapower, table
from p2pgrid.io.grids.options import stored_options
from p2pgrid.io.grids.taps import CURVE_MODULE, with_impedance_at_tap


def as_json(net: Net) -> bytes:
    """Without stored results, and without objects such as controllers, which hold code."""
    with quiet_pandapower():
        import pandapower

        plain = pandapower.create_empty_network(add_stdtypes=False)
        for key, value in net.items():
            is_table = _is_plain_table(value)
            is_setting = key in ("name", "f_hz", "sn_mva", "std_types")
            if is_setting or (is_table and not key.startswith(("res_", "_"))):
                plain[key] = value
        plain["user_pf_options"] = {
            name: value if np.isscalar(value) else str(value)
            for name, value in stored_options(net).items()
        }
        curves = table(net, "characteristic")
        if all(type(curve).__module__ == CURVE_MODULE for curve in curves.get("object", ())):
            if len(curves):
                plain["characteristic"] = curves
        else:  # A user's own class is code, so its values at the saved taps take its place.
            for kind in ("trafo", "trafo3w"):
                plain[kind] = with_impedance_at_tap(net, kind, plain[kind])
        return pandapower.to_json(plain).encode()


def _is_plain_table(value: object) -> bool:
    if not isinstance(value, pd.DataFrame) or "object" in value:
        return False
    # pandapower cannot write a table with a MultiIndex if a label repeats.
    axes = value.index, value.columns
    return all(axis.nlevels == 1 for axis in axes) or all(axis.is_unique for axis in axes)
