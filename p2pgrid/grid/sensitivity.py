"""What prices on flows and voltages are worth at each bus, in the grids without their losses.

This is adjoint sensitivity analysis of the linear network equations. With u the voltage to the
power k that its grid model uses, they are

    on each line:   θ_start − θ_end          = tap·(x·P − r·Q)
                    u_start/tapᵏ − u_end     = k·(r·P + x·Q)
    at each bus:    what flows in, less what flows out = its load, for P and for Q.

Write them as A·y = load, for y = (P, Q, θ, u). Given prices c on y, the cost c·y of a load is
(A⁻ᵀ·c)·load. So one solve with Aᵀ prices a load at every bus.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from p2pgrid.arrays import Floats, Ints, Mask, components, once_per
from p2pgrid.case.system import System

# Lets a switch between two sources carry a definite reactive flow.
LEAST_REACTANCE = 1e-12
# An HVDC line counts as a reactance of one over its rating, which is taken within this range of MW.
HVDC_RATING_RANGE = (1e-3, 1e4)


class Sensitivity:
    """The transposed network equations of the whole system, factorised once.

    The unknowns are flows, reactive flows, angles and voltages; the last to the power that
    their grid model has them. Each boundary counts as a closed switch.
    """

    def __init__(self, system: System) -> None:
        lines = system.lines
        size = len(system.buses)
        upper, lower = system.boundary_buses
        self._boundary_count = len(upper)
        # The branches are the lines, and then the boundaries.
        start = np.append(lines.start, upper)
        end = np.append(lines.end, lower)
        self._branch_count = len(start)
        r = self._padded(lines.resistance)
        x = self._padded(lines.reactance)
        tap = self._padded(lines.tap - 1) + 1
        is_hvdc = self._padded(lines.is_hvdc) > 0
        area = components(start[~is_hvdc], end[~is_hvdc], size)
        # HVDC carries what must cross between areas, as in the loss policies.
        rating = np.clip(self._padded(lines.rating), *HVDC_RATING_RANGE)
        x = np.where(is_hvdc, 1 / rating, x)
        carries_active = ~is_hvdc | (area[start] != area[end])
        carries_reactive = self._padded(system.has_voltage[lines.start] & ~lines.is_hvdc) > 0
        power = system.per_bus("voltage_power")[start]

        at_start = _incidence(start, size)
        at_end = _incidence(end, size)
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

        # An unknown that is fixed is left out, and so is the equation in the same position. For a
        # bus that holds its angle or its voltage that is its balance, as it makes up the rest.
        holds_angle = np.isin(np.arange(size), system.slack)
        holds_voltage = _voltage_holders(system, start[carries_reactive], end[carries_reactive])
        self._kept: Mask = np.concatenate(
            [carries_active, carries_reactive, ~holds_angle, ~holds_voltage]
        )
        self._factors: SuperLU = splu(sparse.csc_array(equations[self._kept][:, self._kept].T))

    def _padded(self, by_line: np.ndarray) -> Floats:
        """By branch, with zero for the boundaries."""
        return np.append(by_line, np.zeros(self._boundary_count))

    def load_prices(self, flow: Floats, reactive: Floats, angle: Floats, voltage: Floats) -> Floats:
        """Given a price on each unknown: at each bus, the cost of 1 MW more load, and of 1 Mvar.

        The prices are periods × lines or buses, and the result is 2 × periods × buses.
        """
        periods = len(flow)
        unpriced = np.zeros((periods, self._boundary_count))
        prices = np.hstack([flow, unpriced, reactive, unpriced, angle, voltage]).T
        duals = np.zeros(prices.shape)
        duals[self._kept] = self._factors.solve(prices[self._kept])
        of_balances = duals[2 * self._branch_count :]
        return of_balances.reshape(2, -1, periods).swapaxes(1, 2)

    def response(self, load: Floats) -> list[Floats]:
        """The other way round: how flows, reactive flows, angles and voltages follow a load."""
        size = len(load)
        branches = self._branch_count
        right_side = np.concatenate([np.zeros(2 * branches), load, np.zeros(size)])
        change = np.zeros(len(right_side))
        change[self._kept] = self._factors.solve(right_side[self._kept], trans="T")
        flow, reactive, angle, voltage = np.split(change, np.cumsum([branches, branches, size]))
        lines = branches - self._boundary_count
        return [flow[:lines], reactive[:lines], angle, voltage]


def _incidence(bus: Ints, bus_count: int) -> sparse.csr_array:
    """Branches × buses, with a one at the given bus of each branch."""
    count = len(bus)
    return sparse.csr_array((np.ones(count), (np.arange(count), bus)), shape=(count, bus_count))


def _voltage_holders(system: System, start: Ints, end: Ints) -> Mask:
    """The sources, and the first bus of each part that these branches leave without a source."""
    holds = np.isfinite(system.source_vm)
    part = components(start, end, len(system.buses))
    _, first_bus = np.unique(part, return_index=True)
    has_source = np.isin(part[first_bus], part[holds])
    holds[first_bus[~has_source]] = True
    return holds


sensitivity = once_per(Sensitivity)
