"""Digests of data, by which compiled models and finished work are recognised."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from p2pgrid.version import __version__


def varying(shape: Callable[[Any], Any] = lambda _: None) -> dict[str, Any]:
    """The metadata of a dataclass field that reaches a model only through the model's inputs.

    It may then change without a new compilation. `shape` gives what the algebra does depend on,
    such as which limits are finite. Every field that is not declared so counts in full.
    """
    return {"shape": shape}


def fingerprint(*things: Any, shapes_only: bool = False) -> str:
    """With `shapes_only`, fields that are declared `varying` count by their shape alone."""
    digest = hashlib.sha256(__version__.encode())
    for piece in _pieces(things, shapes_only):
        digest.update(piece + b"\0")
    return digest.hexdigest()


def _pieces(thing: Any, shapes_only: bool) -> Iterator[bytes]:
    if isinstance(thing, np.ndarray):
        yield thing.tobytes()
    elif isinstance(thing, pd.DataFrame):
        yield repr(list(thing)).encode() + pd.util.hash_pandas_object(thing).to_numpy().tobytes()
    elif isinstance(thing, tuple) and all(type(item) is str for item in thing):
        yield repr(thing).encode()
    elif sparse.issparse(thing):
        yield from _pieces((thing.data, thing.indices, thing.indptr), shapes_only)
    elif callable(thing) and not isinstance(thing, type):
        import cloudpickle

        # A function counts as it would be sent to a worker, with the values that it closes over.
        yield cloudpickle.dumps(thing)
    elif hasattr(thing, "__fingerprint__"):
        yield from _pieces(thing.__fingerprint__(), shapes_only)
    elif is_dataclass(thing) and not isinstance(thing, type):
        for item in fields(thing):
            value = getattr(thing, item.name)
            if shapes_only and "shape" in item.metadata:
                value = item.metadata["shape"](value)
            yield from _pieces(value, shapes_only)
    elif isinstance(thing, Mapping | list | tuple):
        for part in thing.items() if isinstance(thing, Mapping) else thing:
            yield from _pieces(part, shapes_only)
        yield b"]"
    else:
        yield repr(thing).encode()
