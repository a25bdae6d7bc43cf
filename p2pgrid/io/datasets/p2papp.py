"""The files of P2PApp (Moret and Baroche): a CSV table of assets, or a pickled market graph."""

from __future__ import annotations

import gzip
import io
import pickle
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.case.schema import Column, Schema
from p2pgrid.errors import Faults, InputError, listing
from p2pgrid.io.tables.reading import read_table
from p2pgrid.io.tables.text import read_bytes

Frames = dict[str, pd.DataFrame]
MOST_UNPACKED_BYTES = 200_000_000

_TABLE = Schema(
    "P2PApp",
    (
        Column("agent", is_text=True, required=True, default=""),
        *(Column(name, required=True) for name in ("pmin", "pmax", "a", "b")),
        *(
            Column(name, is_text=True, default="")
            for name in ("case", "type", "name", "energy", "community")
        ),
    ),
)


def read_csv(path: Path, notes: list[str]) -> tuple[Frames, dict[str, Any]]:
    """Returns the case's tables and settings. One row is one asset, in kW and dollars."""
    if (path.parent / "case.toml").exists() and path.stem.lower() in (
        "agents",
        "assets",
        "partners",
    ):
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
    for agent, own in rows.groupby("agent"):
        if own.community.nunique() > 1:
            faults.add(f"{path.name}: agent {agent} is in more than one community. Choose one.")
    faults.raise_any()
    first = rows.drop_duplicates("agent")
    agents = pd.DataFrame(
        {
            "agent": first.agent,
            "community": ("Community " + first.community).where(first.community != ""),
        }
    )
    assets = _assets(
        rows.agent, rows.energy, rows[["pmin", "pmax", "a", "b"]].assign(c=0).to_numpy()
    )
    return {"agents": agents, "assets": assets}, {"currency": "USD"}


def _assets(agents: Any, kinds: Any, numbers: np.ndarray) -> pd.DataFrame:
    """`numbers` holds the bounds, and a, b and c of the cost ½·a·p² + b·p + c."""
    names = pd.Series(
        [f"{agent} {kind}".strip() for agent, kind in zip(agents, kinds, strict=True)]
    )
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
        self, count: int, edges: Any, directed: bool, own: Any, vertices: Any, links: Any
    ) -> None:
        self.count, self.edges, self.vertices, self.links = count, edges, vertices, links

    def __setstate__(self, state: Any) -> None:
        pass


class _NumberType:
    """Stands in for numpy.dtype."""

    def __init__(self, code: str, *flags: Any) -> None:
        if code not in ("f4", "f8", "i4", "i8", "b1"):
            raise ValueError(f"numbers of type {code!r}")
        self.code, self.order = code, "<"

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
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MOST_UNPACKED_BYTES + 1)
        if len(raw) > MOST_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than {MOST_UNPACKED_BYTES // 10**6} MB")
        frames = _from_graph(_Unpickler(io.BytesIO(raw)).load())
    except (
        pickle.UnpicklingError,
        zlib.error,
        OSError,
        EOFError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        MemoryError,
    ) as error:
        raise InputError(
            f"{path.name} is not a P2PApp market ({error}). Save it again from P2PApp."
        ) from None
    return frames, {"currency": "USD", "market.layout": "custom"}


def _from_graph(graph: _Graph) -> Frames:
    own = graph.vertices
    is_manager = [kind == "Manager" for kind in own["Type"]]
    # Agents' names repeat, so they go by their IDs; edges count vertices instead.
    names = [
        str(name if manager and own["name"].count(name) == 1 else number)
        for number, name, manager in zip(own["ID"], own["name"], is_manager, strict=True)
    ]
    fees = dict(
        zip(map(tuple, graph.edges), graph.links.get("weight", [0] * len(graph.edges)), strict=True)
    )
    fees = {pair: fee for pair, fee in fees.items() if pair[0] != pair[1]}
    linked = {*fees, *(pair[::-1] for pair in fees)}
    managers = {own["ID"][k]: k for k, manager in enumerate(is_manager) if manager}
    community = [
        next(
            (
                names[managers[m]]
                for m in of
                if m in managers and (k, managers[m]) in linked and not is_manager[k]
            ),
            None,
        )
        for k, of in enumerate(own["Community"])
    ]
    if set(own.get("CommGoal", ())) - {None, "Lowest Price"} or any(own.get("ImpFee", ())):
        raise ValueError("a manager has a goal other than 'Lowest Price', or an import fee")

    assets = [
        (name, asset)
        for name, held in zip(names, own["Assets"], strict=True)
        for asset in held or ()
    ]
    if any(asset["costfct"] != "Quadratic" for _, asset in assets):
        raise ValueError("an asset's cost is not quadratic")
    numbers = [[a["p_bounds_low"], a["p_bounds_up"], *a["costfct_coeff"]] for _, a in assets]
    # A weight of zero is no preference, and leaves the market's own fees to apply.
    partners = [(names[one], names[other], fee or None) for (one, other), fee in fees.items()]
    return {
        "agents": pd.DataFrame({"agent": names, "community": community}),
        "assets": _assets(
            [name for name, _ in assets],
            [a["name"] for _, a in assets],
            np.array(numbers, dtype=float),
        ),
        "partners": pd.DataFrame(partners, columns=["agent", "partner", "fee_per_kwh"]),
    }
