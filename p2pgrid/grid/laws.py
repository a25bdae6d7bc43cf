"""What each grid model says of a line, given its flow and its ends' voltages."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.market import Market
from p2pgrid.case.system import System
from p2pgrid.grid.losses import loss_curves


def angle_drops(system: System, active: Floats, reactive: Floats, voltage: Floats) -> Floats:
    """The angle across each AC line. Without reactive flow this is (2b)."""
    lines = system.lines
    drop = lines.tap * (lines.reactance * active - lines.resistance * reactive)
    exact = system.is_exact[lines.start]
    sine = drop[exact] / (voltage[lines.start] * voltage[lines.end])[exact]
    drop[exact] = np.arcsin(np.clip(sine, -1, 1))
    return lines.shift + drop


def voltage_errors(system: System, active: Floats, reactive: Floats, voltage: Floats) -> Floats:
    """How far the voltage across each line is from what its flow causes, in pu."""
    lines = system.lines
    start, end = voltage[lines.start] / lines.tap, voltage[lines.end]
    drop = np.where(system.is_exact[lines.start], (start**2 - end**2) / 2, start - end)
    error = drop - lines.resistance * active - lines.reactance * reactive
    return np.where(system.has_voltage[lines.start] & ~lines.is_hvdc, error, 0)


def shunt_supply(system: System, voltage: Floats) -> Floats:
    return system.buses.susceptance * np.where(system.is_exact, voltage**2, 2 * voltage - 1)


def line_losses(
    market: Market, active: Floats, reactive: Floats, voltage: Floats
) -> tuple[Floats, Floats]:
    """The active and reactive power that each line loses."""
    curves, lines = loss_curves(market), market.system.lines
    exact = curves.has_current
    apparent = (active**2 + reactive**2)[exact]
    mean_square = ((voltage[lines.start] / lines.tap) ** 2 + voltage[lines.end] ** 2)[exact] / 2
    impedance = (lines.resistance**2 + lines.reactance**2)[exact]
    # The smaller root of I²·mean_square = apparent + impedance·I⁴/4.
    root = np.sqrt(np.maximum(mean_square**2 - impedance * apparent, 0))
    squared_current = np.zeros(len(lines))
    squared_current[exact] = 2 * apparent / (mean_square + root)
    loss = np.where(exact, lines.resistance * squared_current, curves.at(active, reactive))
    return loss, lines.reactance * squared_current
