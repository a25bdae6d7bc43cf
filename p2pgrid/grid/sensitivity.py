"""What prices on flows and voltages are worth at each bus, in the grids without their losses."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from p2pgrid.arrays import Floats, Mask, components, once_per
from p2pgrid.case.system import System

# Lets a switch between two sources carry a definite reactive flow.
LEAST_REACTANCE = 1e-12


class Sensitivity:
    """The transposed network equations of the whole system, factorised once.

    The unknowns are flows, reactive flows, angles and voltages; the last to the power that
    their grid model has them. Each boundary counts as a closed switch.
    """

    def __init__(self, system: System) -> None:
        lines = system.lines
        size = len(system.buses)
        (upper, lower) = system.boundary_buses
        self._joints = len(upper)
        start = np.append(lines.start, upper)
        end = np.append(lines.end, lower)
        r = self._padded(lines.resistance)
        x = self._padded(lines.reactance)
        tap = self._padded(lines.tap - 1) + 1
        is_hvdc = self._padded(lines.is_hvdc) > 0
        area = components(start[~is_hvdc], end[~is_hvdc], size)
        # HVDC carries what must cross between areas, as in the loss policies.
        x = np.where(is_hvdc, 1 / np.clip(self._padded(lines.rating), 1e-3, 1e4), x)
        carries = ~is_hvdc | (area[start] != area[end])
        is_reactive = self._padded(system.has_voltage[lines.start] & ~lines.is_hvdc) > 0
        is_free = ~np.isin(np.arange(size), system.slack)
        power = system.per_bus("voltage_power")[start]

        rows = np.arange(len(start))
        at_start, at_end = (
            sparse.csr_array((np.ones(len(rows)), (rows, bus)), shape=(len(rows), size))
            for bus in (start, end)
        )
        across = at_start - at_end
        diagonal = sparse.diags_array
        fall = diagonal(1 / tap**power) @ at_start - at_end
        equations = sparse.block_array(
            [
                [diagonal(-tap * x), diagonal(tap * r), across, None],
                [diagonal(-power * r), diagonal(-power * x - LEAST_REACTANCE), None, fall],
                [-across.T, None, None, None],
                [None, -across.T, None, None],
            ],
            format="csr",
        )
        # One bus holds the voltage of each area that has no source to do so.
        is_held = np.isfinite(system.source_vm)
        part = components(start[is_reactive], end[is_reactive], size)
        first_bus = np.unique(part, return_index=True)[1]
        is_held[first_bus[~np.isin(part[first_bus], part[is_held])]] = True
        self._kept: Mask = np.concatenate([carries, is_reactive, is_free, ~is_held])
        self._first_balance = 2 * len(rows)
        self._factors: SuperLU = splu(sparse.csc_array(equations[self._kept][:, self._kept].T))

    def _padded(self, by_line: np.ndarray) -> Floats:
        return np.append(by_line, np.zeros(self._joints))

    def load_prices(self, flow: Floats, reactive: Floats, angle: Floats, voltage: Floats) -> Floats:
        """Given a price on each unknown: at each bus, the cost of 1 MW more load, and of 1 Mvar.

        The prices are periods × lines or buses, and the result is 2 × periods × buses.
        """
        joints = np.zeros((len(flow), self._joints))
        prices = np.hstack([flow, joints, reactive, joints, angle, voltage]).T
        duals = np.zeros(prices.shape)
        duals[self._kept] = self._factors.solve(prices[self._kept])
        return duals[self._first_balance :].reshape(2, -1, len(flow)).swapaxes(1, 2)

    def response(self, load: Floats) -> list[Floats]:
        """The other way round: how flows, reactive flows, angles and voltages follow a load."""
        size = len(load)
        lines = self._first_balance // 2
        right = np.concatenate([np.zeros(2 * lines), load, np.zeros(size)])
        change = np.zeros(len(right))
        change[self._kept] = self._factors.solve(right[self._kept], trans="T")
        flow, reactive, angle, voltage = np.split(change, [lines, 2 * lines, 2 * lines + size])
        return [flow[: lines - self._joints], reactive[: lines - self._joints], angle, voltage]


sensitivity = once_per(Sensitivity)
