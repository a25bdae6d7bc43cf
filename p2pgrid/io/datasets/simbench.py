"""SimBench's grids, with their year of profiles, from the package `simbench`."""

from __future__ import annotations

import importlib.util
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from p2pgrid.errors import InputError, import_failure, suggest
from p2pgrid.io.cache import Arrays, cached
from p2pgrid.io.grids.net import Net, json_net, quiet_pandapower
from p2pgrid.io.grids.net_profiles import used_names
from p2pgrid.io.grids.writing import as_json

FILE = "as_file"
# The file behind each table of `net.profiles`. Storage is scheduled, so its profiles are not read.
PROFILE_FILES = {
    "load": "LoadProfile.csv",
    "renewables": "RESProfile.csv",
    "powerplants": "PowerPlantProfile.csv",
}


def read_simbench(code: str) -> Net:
    """The tables of `simbench_net`. Under the key FILE they are once more, as a file's bytes."""
    spec = importlib.util.find_spec("simbench")
    folders = [Path(folder) for folder in (spec and spec.submodule_search_locations) or ()]
    files = sorted(file for folder in folders for file in folder.rglob("*.csv"))
    stamps = [(str(file), (stat := file.stat()).st_size, stat.st_mtime_ns) for file in files]
    arrays = cached(lambda: _as_arrays(code), (code, stamps), ["simbench", "pandapower"])
    file = arrays.pop(FILE).tobytes()
    columns = defaultdict[str, Arrays](dict)
    for key, column in arrays.items():
        kind, _, name = key.partition("/")
        columns[kind][name] = column.astype(str) if column.dtype.kind == "S" else column
    profiles = {kind: pd.DataFrame(table) for kind, table in columns.items()}
    return {**json_net(file.decode(), Path(code)), "profiles": profiles, FILE: file}


def _as_arrays(code: str) -> Arrays:
    net = simbench_net(code)
    arrays = {FILE: np.frombuffer(as_json(net), np.uint8)}
    for kind, table in net["profiles"].items():
        for name, column in table.items():
            arrays[f"{kind}/{name}"] = column.to_numpy("S" if name == "time" else float)
    return arrays


def simbench_net(code: str) -> Net:
    """The net of `simbench.get_simbench_net`, without measurements and unused profiles.

    That function parses every grid and every profile before it chooses. We hand it a folder with
    little more than this grid's rows, and read the columns of the profiles ourselves.
    """
    with quiet_pandapower():
        try:
            import simbench
        except ImportError as error:
            raise InputError(
                "SimBench's grids need the package simbench, which "
                f"{import_failure(error, 'simbench')}. Install p2pgrid with its extra, which "
                "brings a version that works: pip install '.[simbench]'."
            ) from None
        codes = simbench.collect_all_simbench_codes()
        if code not in codes:
            raise InputError(
                f"SimBench has no grid '{code}'. A code looks like 1-LV-rural1--0-sw. "
                f"{suggest(code, codes)}"
            )
        folder = Path(simbench.complete_data_path(code.split("-")[-2]))
        upper, lower = simbench.get_relevant_subnets(code, str(folder))
        with tempfile.TemporaryDirectory() as scratch:
            _copy_grid(folder, Path(scratch), {*simbench.ensure_iterability(upper), *lower})
            net = simbench.get_simbench_net(code, scratch)
    net["name"] = code
    net["profiles"] = {}
    wanted = set(used_names(net))
    for key, file in PROFILE_FILES.items():
        if columns := wanted.intersection(pd.read_csv(folder / file, sep=";", nrows=0)):
            net["profiles"][key] = pd.read_csv(folder / file, sep=";", usecols=["time", *columns])
    return net


def _copy_grid(folder: Path, target: Path, subnets: Collection[str]) -> None:
    """Copy the rows that mention one of the subnets. The package chooses among those."""
    switched: set[str] = set()
    # Switches come first, as the package looks up the nodes of each.
    for file in sorted(folder.glob("*.csv"), key=lambda file: file.stem != "Switch"):
        if file.stem.endswith("Profile") or file.stem == "Measurement":
            continue
        if "complete_data" in subnets or "subnet" not in pd.read_csv(file, sep=";", nrows=0):
            shutil.copyfile(file, target / file.name)
            continue
        rows = pd.read_csv(file, sep=";", dtype=object, na_filter=False)
        names = rows.subnet.unique()
        is_kept = rows.subnet.isin([n for n in names if any(p in subnets for p in n.split("_"))])
        # The package fails on a table without two rows, or without one on a border of subnets.
        borders = [name for name in names if "_" in name]
        is_kept |= (rows.index < 2) | rows.subnet.isin(borders[:1])
        if file.stem == "Switch":
            switched = {*rows.nodeA[is_kept], *rows.nodeB[is_kept]}
        elif file.stem == "Node":
            is_kept |= rows.id.isin(switched)
        rows[is_kept].to_csv(target / file.name, sep=";", index=False)
