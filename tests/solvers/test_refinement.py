"""Derivatives against finite differences, and refinement against optima that are known."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from p2pgrid.solvers.derivatives import Derivatives
from p2pgrid.solvers.optimality import Optimality
from p2pgrid.solvers.program import Program, Solution
from p2pgrid.solvers.reductions.scaling import Scaling, completed_sizes
from p2pgrid.solvers.refinement.central_path import follow_central_path

WIDTH, HEIGHT = 12, 6


def with_known_optimum(seed):
    """A program with cones and units far apart. Its cost is made to fit a chosen optimum."""
    random = np.random.default_rng(seed)
    size = 10 ** random.uniform(-2, 1, WIDTH)
    x = size * random.uniform(0.5, 1, WIDTH)

    def matrix(height):
        entries = random.normal(size=(height, WIDTH)) * (random.random((height, WIDTH)) < 0.5)
        return sparse.csr_array(entries / size)

    free = np.full(HEIGHT, np.inf)
    program = replace(
        Program.linear(matrix(HEIGHT), -free, free, np.zeros(WIDTH), 2 * size),
        cost_squares=sparse.diags_array(0.1 / size, format="csr"),
        squares=matrix(3),
        square_row=np.array([0, 0, 1]),
        divisors=sparse.csr_array(([1 / size[0]] * 3, ([0, 1, 2], [0, 0, 0])), (3, WIDTH)),
        typical=size,
    )
    # Row 0 binds and row 1 does not; rows 2 and 3 are equations; the last variable is at its bound.
    level = program.activity(x)
    upper = level + np.array([0, 1, 0, 0, 1, 1])
    lower = np.where([0, 0, 1, 1, 0, 0], level, -np.inf)
    duals = np.array([-1, 0, 0.5, -2, 0, 0.0])
    cost = program.jacobian(x).T @ duals - program.gradient(x)
    cost[-1] -= 1 / size[-1]
    high = np.append(2 * size[:-1], x[-1])
    return replace(program, cost=cost, lower=lower, upper=upper, high=high), Solution(x, duals)


@pytest.mark.parametrize("seed", range(4))
def test_derivatives_agree_with_finite_differences(seed):
    program, optimum = with_known_optimum(seed)
    derivatives, x, weights = Derivatives(program), optimum.x, np.arange(1.0, HEIGHT + 1)
    steps = np.diag(1e-6 * program.typical)

    def slopes(function):
        return np.array([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps]).T

    def jacobian(at):
        entries = derivatives.jacobian(at), derivatives.jacobian_places
        return sparse.coo_array(entries, (HEIGHT, WIDTH)).toarray()

    assert jacobian(x) == approx(slopes(program.activity), rel=1e-5, abs=1e-6)
    entries = derivatives.hessian(x, weights), derivatives.hessian_places
    expected = slopes(lambda at: program.gradient(at) + weights @ jacobian(at))
    upper = sparse.coo_array(entries, (WIDTH, WIDTH)).toarray()
    assert upper == approx(np.triu(expected), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_the_central_path_leads_from_two_digits_to_the_optimum(seed):
    program, optimum = with_known_optimum(seed)
    random = np.random.default_rng(seed)
    x = optimum.x * random.uniform(0.99, 1.01, WIDTH)
    rough = Optimality(program, Solution(x, optimum.duals + random.uniform(-0.01, 0.01, HEIGHT)))
    assert rough.error > 1e-3
    reached = follow_central_path(program, rough).point
    assert reached.x == approx(optimum.x, rel=1e-8)
    assert reached.duals == approx(optimum.duals, abs=1e-8)
    assert reached.x[-1] == program.high[-1] and reached.duals[1] == 0


def test_scaling_keeps_the_optimum():
    program, optimum = with_known_optimum(0)
    scaling = Scaling.of(program)
    scaled = Solution(
        optimum.x / scaling.of_columns, optimum.duals * scaling.of_rows / scaling.of_cost
    )
    assert Optimality(scaling.program, scaled).error < 1e-12
    assert scaling.restored(scaled).duals == approx(optimum.duals)


def test_sizes_follow_the_rows_and_ignore_rounding():
    """A total of two loads, and a charge that only an empty battery's rounding would bound."""
    rows = sparse.csr_array([[1.0, 1, -1, 0], [0, 0, 0, 1], [1, 0, 0, 1]])
    free = np.full(4, np.inf)
    program = Program.linear(rows, np.array([0, -np.inf, 0]), np.array([0, 1e-30, 0]), -free, free)
    assert completed_sizes(program, np.array([2, 3, np.inf, np.inf])).tolist() == [2, 3, 5, 2]
