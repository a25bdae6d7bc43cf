"""Lossless DC power flow, and the transfer factors (PTDFs) that follow from it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from p2pgrid.arrays import Floats, Ints
from p2pgrid.case.grid import Grid
from p2pgrid.errors import InputError
from p2pgrid.grid.triangular import BlockSolver

# Transfer factors below this are rounding noise.
NOISE = 1e-10
# With more numbers than this on the right-hand side, BlockSolver is faster than SuperLU.
LARGE_BLOCK = 200_000


class PowerFlow:
    """One factorisation of a grid's DC equations.

    Flows and angles are solved for together, so closed switches (no reactance) need no merging
    of buses. HVDC links carry nothing, and each synchronous area has its own reference bus.
    With `across_hvdc`, links between areas carry the power that must cross, in proportion to
    their ratings, and each island has one reference.
    """

    def __init__(self, grid: Grid, *, across_hvdc: bool = False) -> None:
        lines = grid.lines
        carries = ~lines.is_hvdc
        reactance = lines.reactance * lines.tap
        if across_hvdc:
            crossing = grid.area[lines.start] != grid.area[lines.end]
            carries = carries | crossing
            reactance = np.where(crossing, 1 / np.clip(lines.rating, 1e-3, 1e4), reactance)
        references = grid.references(grid.island if across_hvdc else grid.area)
        self._line_count = len(lines)
        self._size = len(lines) + len(grid.buses)
        self._lines = np.flatnonzero(carries)
        self._buses = np.setdiff1d(np.arange(len(grid.buses)), references)
        self._shift = np.where(lines.is_hvdc, 0, lines.shift)[self._lines]
        if not len(self._lines):
            return
        connections = incidence(grid)[self._lines][:, self._buses]
        # A line's angle difference is its reactance times its flow, and each bus is in balance.
        drops = sparse.diags_array(-reactance[self._lines])
        equations = sparse.block_array([[drops, connections], [connections.T, None]], format="csc")
        try:
            self._factors = splu(equations)
        except RuntimeError:
            suspects = [grid.describe_line(int(k)) for k in self._lines if reactance[k] <= 0]
            raise InputError(
                "power flow has no single solution, because a loop's reactances sum to zero. "
                f"Give a positive reactance to {', '.join(suspects[:6])}."
            ) from None

    def solve(self, injections: Floats) -> tuple[Floats, Floats]:
        """Line flows and bus angles, phase shifts included."""
        right = np.append(np.zeros(self._line_count), injections)
        right[self._lines] = self._shift
        flows, angles = np.split(self._solve(right[:, None])[:, 0], [self._line_count])
        return flows, angles

    def transfer_factors(self, buses: Ints, sinks: Ints | None = None) -> Floats:
        """Lines × `buses`: the flow that 1 MW from each causes, to its sink or its reference."""
        right = np.zeros((self._size, len(buses)))
        right[self._line_count + buses, np.arange(len(buses))] = 1
        if sinks is not None:
            right[self._line_count + sinks, np.arange(len(buses))] -= 1
        return _without_noise(self._solve(right)[: self._line_count])

    def line_factors(self, lines: Ints) -> Floats:
        """Buses × `lines`: the same factors. The equations are symmetric, so these are as quick."""
        right = np.zeros((self._size, len(lines)))
        right[lines, np.arange(len(lines))] = 1
        return _without_noise(self._solve(right)[self._line_count :])

    def _solve(self, right: Floats) -> Floats:
        """Solve for each column of `right`. Its rows run over all lines, and then all buses."""
        solution = np.zeros(right.shape)
        if len(self._lines) and right.shape[1]:
            used = np.append(self._lines, self._line_count + self._buses)
            solver = self._blockwise if right.size > LARGE_BLOCK else self._factors
            solution[used] = solver.solve(right[used])
        return solution

    @cached_property
    def _blockwise(self) -> BlockSolver:
        return BlockSolver(self._factors)


def _without_noise(factors: Floats) -> Floats:
    factors[np.abs(factors) < NOISE] = 0
    return factors


@lru_cache(maxsize=32)
def transfer_flow(grid: Grid) -> PowerFlow:
    """The power flow that says which lines a trade uses. Equal feeders share one."""
    return PowerFlow(grid, across_hvdc=True)


def incidence(grid: Grid) -> sparse.csr_array:
    """Lines × buses: +1 where a line starts, -1 where it ends."""
    rows = np.tile(np.arange(len(grid.lines)), 2)
    columns = np.concatenate([grid.lines.start, grid.lines.end])
    signs = np.repeat([1.0, -1.0], len(grid.lines))
    return sparse.csr_array((signs, (rows, columns)), shape=(len(grid.lines), len(grid.buses)))


def idle_angles(grid: Grid) -> Floats:
    """Bus angles with no power injected: what vector groups and phase shifters alone cause."""
    if not grid.lines.shift.any():
        return np.zeros(len(grid.buses))
    return PowerFlow(grid).solve(np.zeros(len(grid.buses)))[1]


@lru_cache(maxsize=32)
def angle_solver(grid: Grid) -> Callable[[Floats], Floats]:
    """From the angles across lines to the bus angles that fit them best. Rows are periods."""
    ac = np.flatnonzero(~grid.lines.is_hvdc)
    free = np.setdiff1d(np.arange(len(grid.buses)), grid.references(grid.area))
    connections = incidence(grid)[ac][:, free]
    factors = splu(sparse.csc_array(connections.T @ connections)) if len(free) else None

    def solve(drops: Floats) -> Floats:
        angles = np.zeros((len(drops), len(grid.buses)))
        if factors is not None:
            angles[:, free] = factors.solve(connections.T @ drops[:, ac].T).T
        return angles

    return solve
