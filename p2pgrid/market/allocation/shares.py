"""The matrix A in the shape in which the model's (5g) takes it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.case.market import Market
from p2pgrid.case.no_load import no_load_of
from p2pgrid.fingerprint import varying
from p2pgrid.grid.losses import loss_curves
from p2pgrid.market.allocation.periods import Allocations


@dataclass(frozen=True, eq=False)
class Weights:
    """A sparse matrix by rows, with the same entries in every period but other values."""

    starts: Ints
    columns: Ints
    values: Floats = field(metadata=varying())  # periods, or one row for all, × entries

    @classmethod
    def of(cls, matrices: Sequence[sparse.csr_array], kept: Mask | bool = True) -> Weights:
        """From each period's matrix, of which only the columns `kept` count."""
        height, width = matrices[0].shape
        rows = sparse.vstack([matrix.reshape(1, -1) for matrix in matrices], format="coo")
        row, column = np.divmod(rows.col.astype(np.int64), max(width, 1))
        is_kept = np.broadcast_to(kept, width)[column] & (rows.data != 0)
        keys, entry = np.unique((row * width + column)[is_kept], return_inverse=True)
        values = np.zeros((len(matrices), len(keys)))
        values[rows.row[is_kept], entry] = rows.data[is_kept]
        row, column = np.divmod(keys, max(width, 1))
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
    periods = len(allocations.each)
    market = first.market
    is_lossy = _is_lossy(first.market)
    # By bundle its lines and their weights, and by agent and bundle its part.
    bundles: list[tuple[Ints, Floats]] = []
    parts: list[tuple[int, int, Floats]] = []
    if is_lossy.any():
        is_pooled = np.all([allocation.is_pooled for allocation in allocations.each], axis=0)
        for lines, agents, shares in first.pools():
            if len(lossy := lines[is_lossy[lines] & is_pooled[lines]]):
                by_agent = zip(agents, np.tile(shares, (periods, 1)).T, strict=True)
                parts += [(agent, len(bundles), share) for agent, share in by_agent]
                bundles.append((lossy, np.ones((periods, len(lossy)))))
        if not is_pooled.all():
            is_apart = ~is_pooled[: market.system.line_count]
            no_load = first.no_load_per_agent
            rest = [_beside(each.shares_of(is_apart), no_load) for each in allocations.each]
            weights = Weights.of(rest, is_lossy & ~is_pooled)
            _add_bundles(weights, first.operator_of_column, bundles, parts)

    operator = [first.operator_of_column[lines[0]] for lines, _ in bundles]
    parts.sort(key=lambda part: (part[0], operator[part[1]]))
    agent, bundle = (np.array([part[k] for part in parts], dtype=np.int64) for k in (0, 1))
    return LossShares(
        Weights(
            np.searchsorted(agent, np.arange(len(market.agents) + 1)),
            bundle,
            np.reshape([part[2] for part in parts], (-1, periods)).T,
        ),
        Weights(
            np.cumsum([0, *(len(lines) for lines, _ in bundles)]),
            np.concatenate([bundle[:0], *(lines for lines, _ in bundles)]),
            np.hstack([np.zeros((periods, 0)), *(weights for _, weights in bundles)]),
        ),
        np.array(operator, dtype=np.int64),
    )


def _add_bundles(
    shares: Weights,
    operator_of_column: Ints,
    bundles: list[tuple[Ints, Floats]],
    parts: list[tuple[int, int, Floats]],
) -> None:
    """Cut each agent's row at the operators, and give equal proportions the same bundle."""
    agent = np.repeat(np.arange(len(shares.starts) - 1), np.diff(shares.starts))
    operator = operator_of_column[shares.columns]
    order = np.lexsort((operator, agent))
    is_cut = (np.diff(agent, prepend=-1) != 0) | (np.diff(operator[order], prepend=-1) != 0)
    known: dict[bytes, int] = {}
    for start, stop in pairwise([*np.flatnonzero(is_cut).tolist(), len(agent)]):
        lines = shares.columns[order[start:stop]]
        values = shares.values[:, order[start:stop]]
        part = values.max(axis=1)
        weights = values / np.where(part > 0, part, 1)[:, None]
        bundle = known.setdefault(lines.tobytes() + weights.round(13).tobytes(), len(bundles))
        if bundle == len(bundles):
            bundles.append((lines, weights))
        parts.append((agent[start], bundle, part))
