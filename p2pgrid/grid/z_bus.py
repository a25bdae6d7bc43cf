"""The Z-bus allocation of Conejo, Galiana and Kockar: bus k loses Re(conj(I_k)·Σ_j R_kj·I_j)."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from p2pgrid.arrays import Floats, components
from p2pgrid.case.grid import Grid
from p2pgrid.grid.ac_flow import Complexes

# A closed switch gets this share of the least impedance of any line.
SWITCH = 1e-5


def bus_losses(grid: Grid, voltage: Complexes, at_start: Complexes, at_end: Complexes) -> Floats:
    """Periods × buses, from the voltages and from the power into each end of each line.

    Z only exists where shunts lead to earth, and it means little where they are a cable's slight
    charging. So a radial grid, or one without shunts, is earthed at its root, which bears none.
    """
    lines = grid.lines
    count = len(grid.buses)
    impedance = lines.resistance + 1j * lines.reactance
    least = np.abs(impedance[impedance != 0]).min(initial=1)
    admittance = ~lines.is_hvdc / np.where(impedance != 0, impedance, 1j * SWITCH * least)
    start, end = (sparse.eye_array(count, format="csr")[bus] for bus in (lines.start, lines.end))
    across = sparse.diags_array(np.exp(-1j * lines.shift) / lines.tap) @ start - end
    area = components(lines.start[~lines.is_hvdc], lines.end[~lines.is_hvdc], count)
    is_meshed = np.bincount(area[lines.start], ~lines.is_hvdc, area.max() + 1) >= np.bincount(area)
    shunts = grid.buses.susceptance * is_meshed[area]
    is_free = np.ones(count, dtype=bool)
    is_free[grid.references(area)[np.bincount(area, np.abs(shunts)) == 0]] = False
    if not is_free.any():
        return np.zeros(voltage.shape)

    matrix = across.conj().T @ sparse.diags_array(admittance) @ across
    factors = splu(sparse.csc_array(matrix + sparse.diags_array(1j * shunts))[is_free][:, is_free])
    power = at_start @ start + at_end @ end - 1j * shunts * np.abs(voltage) ** 2
    current = np.ascontiguousarray(np.conj(power / voltage)[:, is_free].T)
    # With a phase shifter Z is not symmetric, and its Hermitian part takes the place of R.
    drop = (factors.solve(current) + factors.solve(current, trans="H")) / 2
    losses = np.zeros(voltage.shape)
    losses[:, is_free] = (current.conj() * drop).real.T
    return losses
