"""The files of P2PApp (Moret and Baroche): a CSV table of assets, or a pickled market graph."""

from __future__ import annotations

import gzip
import io
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.case.schema import Column, Schema, name_column
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.io.tables.reading import read_table
from p2pgrid.io.tables.text import read_bytes, refusing

Frames = dict[str, pd.DataFrame]
MOST_UNPACKED_BYTES = 200_000_000

_NUMBERS = [Column(name, required=True) for name in ("pmin", "pmax", "a", "b")]
_LABELS = ("case", "type", "name", "energy", "community")
_TEXTS = [Column(name, is_text=True, default="") for name in _LABELS]
_TABLE = Schema("P2PApp", (name_column("agent"), *_NUMBERS, *_TEXTS))


def read_csv(path: Path, notes: list[str]) -> tuple[Frames, dict[str, Any]]:
    """Returns the case's tables and settings. One row is one asset, in kW and dollars."""
    is_case_table = path.stem.lower() in ("agents", "assets", "partners")
    if is_case_table and (path.parent / "case.toml").exists():
        raise InputError(f"{path.name} is one table of a case. Name its folder, {path.parent}.")
    faults = Faults()
    rows = read_table(path, _TABLE, faults, notes)
    # These are numbers in P2PApp, so 1.0 is 1.
    for column in ("case", "agent", "community"):
        rows[column] = rows[column].str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True)
    if rows.empty:
        faults.add(f"{path.name} has no rows below its header. Add one for each asset.")
    if rows.case.nunique() > 1:
        faults.add(
            f"{path.name} holds the cases {listing(rows.case.unique())}. Keep the rows of one."
        )
    for agent, agent_rows in rows.groupby("agent"):
        if agent_rows.community.nunique() > 1:
            faults.add(f"{path.name}: agent {agent} is in more than one community. Choose one.")
    faults.raise_any()
    first = rows.drop_duplicates("agent")
    community = ("Community " + first.community).where(first.community != "")
    agents = pd.DataFrame({"agent": first.agent, "community": community})
    numbers = rows[["pmin", "pmax", "a", "b"]].assign(c=0).to_numpy()
    assets = _assets(rows.agent, rows.energy, numbers)
    return {"agents": agents, "assets": assets}, {"currency": "USD"}


def _assets(agents: Any, kinds: Any, numbers: np.ndarray) -> pd.DataFrame:
    """`numbers` holds the bounds, and a, b and c of the cost ½·a·p² + b·p + c."""
    pairs = zip(agents, kinds, strict=True)
    names = pd.Series([f"{agent} {kind}".strip() for agent, kind in pairs])
    count = names.groupby(names).cumcount()
    low, high, a, b, c = np.reshape(numbers, (-1, 5)).T
    return pd.DataFrame(
        {
            "asset": names.where(count == 0, names + " " + (count + 1).astype(str)),
            "agent": list(agents),
            "p_min_kw": low,
            "p_max_kw": high,
            "cost_per_kwh": b,
            "cost_per_kw2h": a / 2,
            "cost_fixed": c,
        }
    )


class _Graph:
    """Stands in for igraph.Graph."""

    def __init__(
        self, count: int, edges: Any, directed: bool, about: Any, vertices: Any, edge_data: Any
    ) -> None:
        self.edges = edges
        self.vertices = vertices
        self.edge_data = edge_data

    def __setstate__(self, state: Any) -> None:
        pass


class _NumberType:
    """Stands in for numpy.dtype."""

    def __init__(self, code: str, *flags: Any) -> None:
        if code not in ("f4", "f8", "i4", "i8", "b1"):
            raise ValueError(f"numbers of type {code!r}")
        self.code = code
        self.order = "<"

    def __setstate__(self, state: Any) -> None:
        self.order = ">" if state[1] == ">" else "<"


def _scalar(kind: _NumberType, raw: bytes) -> Any:
    return np.frombuffer(raw, dtype=kind.order + kind.code).item()


class _Unpickler(pickle.Unpickler):
    """A pickle can name any function to call, so it gets these three and nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        stand_ins = {
            ("igraph", "Graph"): _Graph,
            ("numpy", "dtype"): _NumberType,
            ("numpy.core.multiarray", "scalar"): _scalar,
            ("numpy._core.multiarray", "scalar"): _scalar,
        }
        if (module, name) not in stand_ins:
            raise ValueError(f"it names {module}.{name}, which could run code")
        # A new function each time, so that the pickle cannot alter the stand-in itself.
        return lambda *arguments: stand_ins[module, name](*arguments)  # type: ignore[operator]


def read_graph(path: Path, notes: list[str]) -> tuple[Frames, dict[str, Any]]:
    raw = read_bytes(path)
    with refusing(f"{path.name} is not a P2PApp market", "Save it again from P2PApp."):
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MOST_UNPACKED_BYTES + 1)
        if len(raw) > MOST_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than {MOST_UNPACKED_BYTES // 10**6} MB")
        frames = _from_graph(_Unpickler(io.BytesIO(raw)).load())
    return frames, {"currency": "USD", "market.layout": "custom"}


def _from_graph(graph: _Graph) -> Frames:
    vertices = graph.vertices
    is_manager = [kind == "Manager" for kind in vertices["Type"]]
    # Agents' names repeat, so they go by their IDs. Edges refer to vertices by position.
    names = [
        str(name if manages and vertices["name"].count(name) == 1 else number)
        for number, name, manages in zip(vertices["ID"], vertices["name"], is_manager, strict=True)
    ]
    weights = graph.edge_data.get("weight", [0] * len(graph.edges))
    fees = {(a, b): fee for (a, b), fee in zip(graph.edges, weights, strict=True) if a != b}
    managers = {vertices["ID"][k]: k for k, manages in enumerate(is_manager) if manages}
    # An agent belongs to the first of its communities whose manager it may trade with.
    community = []
    for k, manager_ids in enumerate(vertices["Community"]):
        listed = [managers[number] for number in manager_ids if number in managers]
        partnered = [names[m] for m in listed if (k, m) in fees or (m, k) in fees]
        community.append(partnered[0] if partnered and not is_manager[k] else None)
    other_goals = set(vertices.get("CommGoal", ())) - {None, "Lowest Price"}
    if other_goals or any(vertices.get("ImpFee", ())):
        raise ValueError("a manager has a goal other than 'Lowest Price', or an import fee")

    holdings = zip(names, vertices["Assets"], strict=True)
    assets = [(name, asset) for name, held in holdings for asset in held or ()]
    if any(asset["costfct"] != "Quadratic" for _, asset in assets):
        raise ValueError("an asset's cost is not quadratic")
    numbers = [[a["p_bounds_low"], a["p_bounds_up"], *a["costfct_coeff"]] for _, a in assets]
    owners = [name for name, _ in assets]
    kinds = [asset["name"] for _, asset in assets]
    # A weight of zero is no preference, and leaves the market's fees to apply.
    partners = [(names[one], names[other], fee or None) for (one, other), fee in fees.items()]
    return {
        "agents": pd.DataFrame({"agent": names, "community": community}),
        "assets": _assets(owners, kinds, np.array(numbers, dtype=float)),
        "partners": pd.DataFrame(partners, columns=["agent", "partner", "fee_per_kwh"]),
    }
