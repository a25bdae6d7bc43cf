"""The matrix A in the shape in which the model's (5g) takes it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.case.market import Market
from p2pgrid.case.no_load import no_load_of
from p2pgrid.fingerprint import varying
from p2pgrid.grid.losses import loss_curves
from p2pgrid.market.allocation.periods import Allocations

# Bundles whose weights agree to so many decimals are one. The largest weight of each is 1.
SAME_DECIMALS = 13


@dataclass(frozen=True, eq=False)
class Weights:
    """A sparse matrix by rows, with the same entries in every period but other values."""

    starts: Ints  # each row's first entry, and at last the number of entries
    columns: Ints  # by entry
    values: Floats = field(metadata=varying())  # periods, or one row for all, × entries

    @classmethod
    def of(cls, matrices: Sequence[sparse.csr_array], kept: Mask | bool = True) -> Weights:
        """From each period's matrix, of which only the columns `kept` count."""
        height, width = matrices[0].shape
        # Each matrix is flattened into one row, so that a cell is known by a single number.
        flat = sparse.vstack([matrix.reshape(1, -1) for matrix in matrices], format="coo")
        cell = flat.col.astype(np.int64)
        is_kept = np.broadcast_to(kept, width)[cell % max(width, 1)] & (flat.data != 0)
        # The entries are the cells that any period fills.
        cells, entry = np.unique(cell[is_kept], return_inverse=True)
        values = np.zeros((len(matrices), len(cells)))
        values[flat.row[is_kept], entry] = flat.data[is_kept]
        row, column = np.divmod(cells, max(width, 1))
        return cls(np.searchsorted(row, np.arange(height + 1)), column, values)

    def entries(self, row: int) -> range:
        return range(self.starts[row], self.starts[row + 1])

    def columns_of(self, row: int) -> list[int]:
        return self.columns[self.starts[row] : self.starts[row + 1]].tolist()


@dataclass(frozen=True, eq=False)
class LossShares:
    """A, summed by agent, as the product of two sparse factors.

    A bundle is a weighted sum of the losses of one operator's columns. Agents whose shares of
    them stand in the same proportions owe parts of the same bundle, which keeps the model small:
    under `socialized`, an operator's only bundle is its total loss.
    """

    parts: Weights  # agents × bundles; at most one bundle of each operator
    bundles: Weights  # bundles × columns of A
    operator: Ints  # by bundle


class _Bundle(NamedTuple):
    columns: Ints  # of A
    weights: Floats  # periods × those columns


class _Part(NamedTuple):
    """What one agent owes of one bundle."""

    agent: int
    bundle: int
    share: Floats  # by period


def shares_by_trade(allocations: Allocations) -> Weights:
    """Directed trades × columns of A."""
    first = allocations.each[0]
    no_load = first.no_load_per_trade[first.market.graph.trades.agent]
    shares = [_beside(allocation.per_trade(), no_load) for allocation in allocations.each]
    return Weights.of(shares, _is_lossy(first.market))


def _is_lossy(market: Market) -> Mask:
    """For each column of A: the lines, and then the pools of no-load losses."""
    return np.append(loss_curves(market).is_lossy, np.ones(len(no_load_of(market).operator), bool))


def _beside(of_lines: sparse.csr_array, no_load: sparse.csr_array) -> sparse.csr_array:
    return sparse.hstack([of_lines, no_load], format="csr") if no_load.shape[1] else of_lines


def shares_by_agent(allocations: Allocations) -> LossShares:
    first = allocations.each[0]
    market = first.market
    periods = len(allocations.each)
    is_lossy = _is_lossy(market)
    bundles: list[_Bundle] = []
    parts: list[_Part] = []
    if is_lossy.any():
        # Where all is socialised in every period, a pool is a bundle, and A is not written out.
        is_pooled = np.all([allocation.is_pooled for allocation in allocations.each], axis=0)
        for pool in first.pools():
            columns = pool.columns[is_lossy[pool.columns] & is_pooled[pool.columns]]
            if len(columns):
                shares = np.tile(pool.shares, (periods, 1)).T
                for agent, share in zip(pool.agents, shares, strict=True):
                    parts.append(_Part(agent, len(bundles), share))
                bundles.append(_Bundle(columns, np.ones((periods, len(columns)))))
        if not is_pooled.all():
            other_lines = ~is_pooled[: market.system.line_count]
            no_load = first.no_load_per_agent
            rest = [_beside(each.shares_of(other_lines), no_load) for each in allocations.each]
            weights = Weights.of(rest, is_lossy & ~is_pooled)
            _add_bundles(weights, first.operator_of_column, bundles, parts)

    operator = [first.operator_of_column[bundle.columns[0]] for bundle in bundles]
    parts.sort(key=lambda part: (part.agent, operator[part.bundle]))
    return LossShares(
        _parts_matrix(parts, len(market.agents), periods),
        _bundles_matrix(bundles, periods),
        np.array(operator, dtype=np.int64),
    )


def _parts_matrix(parts: list[_Part], agent_count: int, periods: int) -> Weights:
    """Agents × bundles, from parts in the order of their agents."""
    agents = np.array([part.agent for part in parts], dtype=np.int64)
    return Weights(
        starts=np.searchsorted(agents, np.arange(agent_count + 1)),
        columns=np.array([part.bundle for part in parts], dtype=np.int64),
        values=np.reshape([part.share for part in parts], (-1, periods)).T,
    )


def _bundles_matrix(bundles: list[_Bundle], periods: int) -> Weights:
    """Bundles × columns of A. The empty arrays give the shapes if there is no bundle."""
    return Weights(
        starts=np.cumsum([0, *(len(bundle.columns) for bundle in bundles)]),
        columns=np.concatenate([np.zeros(0, np.int64), *(bundle.columns for bundle in bundles)]),
        values=np.hstack([np.zeros((periods, 0)), *(bundle.weights for bundle in bundles)]),
    )


def _add_bundles(
    shares: Weights, operator_of_column: Ints, bundles: list[_Bundle], parts: list[_Part]
) -> None:
    """Cut each agent's row at the operators, and give equal proportions the same bundle."""
    agent = np.repeat(np.arange(len(shares.starts) - 1), np.diff(shares.starts))
    operator = operator_of_column[shares.columns]
    order = np.lexsort((operator, agent))
    is_cut = (np.diff(agent, prepend=-1) != 0) | (np.diff(operator[order], prepend=-1) != 0)
    bundle_of_proportions: dict[bytes, int] = {}
    for start, stop in pairwise([*np.flatnonzero(is_cut).tolist(), len(agent)]):
        entries = order[start:stop]
        columns = shares.columns[entries]
        values = shares.values[:, entries]
        largest = values.max(axis=1)
        weights = values / np.where(largest > 0, largest, 1)[:, None]
        proportions = columns.tobytes() + weights.round(SAME_DECIMALS).tobytes()
        if proportions not in bundle_of_proportions:
            bundle_of_proportions[proportions] = len(bundles)
            bundles.append(_Bundle(columns, weights))
        parts.append(_Part(agent[start], bundle_of_proportions[proportions], largest))
