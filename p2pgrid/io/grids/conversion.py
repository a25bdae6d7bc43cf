"""Transformers and impedances per unit, as pandapower works them out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.io.cache import Arrays, cached
from p2pgrid.io.grids.net import Net, empty_net, numbers, quiet_pandapower, table
from p2pgrid.io.grids.options import option
from p2pgrid.io.tables.text import refusing

# pandapower refuses a star arm without reactance, so vk_percent is raised by this much for it.
NUDGE_PERCENT = 1e-9


def converted_branches(net: Net, live: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Each table's branches, as pandapower converts them in a net with nothing else."""
    tables = {"bus": table(net, "bus")[["vn_kv"]].assign(in_service=True, type="b"), **live}
    if isinstance(net.get("trafo_characteristic_table"), pd.DataFrame):
        tables["trafo_characteristic_table"] = net["trafo_characteristic_table"]
    model = option(net, "trafo_model")
    # Importing pandapower takes longer than most clearings. The key holds every cell it would see.
    cells = {
        name: repr((rows.to_dict("split"), list(rows.dtypes))) for name, rows in tables.items()
    }
    columns = cached(lambda: _convert(tables, list(live), model), (cells, model), ["pandapower"])
    spans = columns.pop("spans")
    converted = pd.DataFrame(columns)
    return {kind: converted[slice(*span)] for kind, span in zip(live, spans, strict=True)}


def _to_ppc(bare: Any, trafo_model: str) -> Any:
    from pandapower.converter.pypower import to_ppc

    options = {"init": "flat", "mode": "pf", "trafo_model": trafo_model}
    try:
        return to_ppc(bare, check_connectivity=False, calculate_voltage_angles=True, **options)
    except UserWarning as refusal:
        if "zero impedance" not in str(refusal):
            raise
    for name in ("trafo3w", "trafo_characteristic_table"):
        if "vk_hv_percent" in table(bare, name):
            bare[name]["vk_hv_percent"] = numbers(bare[name], "vk_hv_percent") + NUDGE_PERCENT
    return to_ppc(bare, check_connectivity=False, calculate_voltage_angles=True, **options)


def _convert(tables: dict[str, pd.DataFrame], kinds: list[str], trafo_model: str) -> Arrays:
    with quiet_pandapower():
        import pandapower
        from pandapower.pypower import idx_brch as column

        bare = empty_net()
        for kind, rows in tables.items():
            bare[kind] = rows.copy()
        fault = f"pandapower cannot convert the {' or '.join(kinds)} table"
        with refusing(fault, "Check that pandapower.rundcpp runs on this net."):
            pandapower.create_ext_grid(bare, bare.bus.index[0])
            ppc = _to_ppc(bare, trafo_model)
    branch = ppc["branch"].real
    # These are present only where some branch differs by direction.
    zeros = np.zeros(len(branch))
    r_skew, x_skew, g_skew, b_skew = (ppc.get(f"branch_{k}_asym", zeros).real for k in "rxgb")
    conductance = ppc.get("branch_g", zeros).real
    tap = branch[:, column.TAP]
    converted = {
        "resistance": branch[:, column.BR_R],
        "reactance": branch[:, column.BR_X],
        "tap": tap,
        "shift": np.radians(branch[:, column.SHIFT]),
        "at_start": branch[:, column.BR_B] / 2 / tap**2,
        "at_end": (branch[:, column.BR_B] + b_skew) / 2,
        "start_conductance": conductance / 2 / tap**2,
        "end_conductance": (conductance + g_skew) / 2,
        "is_asymmetric": (r_skew != 0) | (x_skew != 0),
    }
    spans = [bare._pd2ppc_lookups["branch"][kind] for kind in kinds]
    return converted | {"spans": np.array(spans)}
