"""A program's derivatives, against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from p2pgrid.solvers.program import Program

ROWS, COLUMNS, STEP = 6, 5, 1e-6


def random_program(rng, *, divided):
    """Rows with no, one and several squares, which share variables."""

    def matrix(rows):
        return sparse.csr_array(rng.random((rows, COLUMNS)) * (rng.random((rows, COLUMNS)) < 0.6))

    square_row = np.sort(rng.integers(ROWS, size=7))
    rows, columns = np.full(ROWS, np.inf), np.full(COLUMNS, np.inf)
    return replace(
        Program.linear(matrix(ROWS), -rows, rows, -columns, columns),
        cost_squares=matrix(2),
        squares=matrix(7),
        square_row=square_row,
        divisors=matrix(ROWS)[square_row] if divided else None,
    )


def slopes(function, x):
    steps = STEP * np.eye(len(x))
    return np.transpose([function(x + step) - function(x - step) for step in steps]) / (2 * STEP)


@pytest.mark.parametrize("divided", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_derivatives_match_finite_differences(seed, divided):
    rng = np.random.default_rng(seed)
    program, x, duals = random_program(rng, divided=divided), rng.random(COLUMNS), -rng.random(ROWS)

    def forces(point):
        return program.gradient(point) - program.jacobian(point).T @ duals

    assert program.jacobian(x).toarray() == pytest.approx(slopes(program.activity, x), abs=1e-7)
    assert program.hessian(x, duals).toarray() == pytest.approx(slopes(forces, x), abs=1e-7)
