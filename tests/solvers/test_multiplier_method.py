from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from p2pgrid.solvers.compiling.stack import side_by_side
from p2pgrid.solvers.program import Breakdown, Program
from p2pgrid.solvers.relaxation import Relaxed
from p2pgrid.solvers.solve import solve
from p2pgrid.solvers.warm_start.multiplier_method import MultiplierMethod
from p2pgrid.solvers.warm_start.resolve import Resolver
from p2pgrid.solvers.warm_start.running_penalty import RunningPenalty


def line(rng, kilo=1.0):
    """A flow, its loss, a voltage and a supply, where loss ≥ flow² / voltage."""
    rows = sparse.csr_array([[0, -1, 0, 0], [1, 1, 0, -1], [0.1, 0, 1, 0]], dtype=float)
    program = Program.linear(
        rows,
        np.array([-np.inf, 0, kilo]),
        np.array([0, 0, kilo]),
        kilo * np.array([-np.inf, -np.inf, 0.9, -0.2]),
        kilo * np.array([np.inf, np.inf, 1.02, rng.uniform(0.3, 1)]),
    )
    return replace(
        program,
        cost_squares=sparse.csr_array([[1.0, 0, 0, 0], [0, 0.5, 0, 0]]) / np.sqrt(kilo),
        squares=sparse.csr_array([[0.3, 0, 0, 0]]),
        square_row=np.array([0]),
        divisors=sparse.csr_array([[0, 0, 1.0, 0]]),
        divisor_constant=0.0,
    )


@pytest.mark.parametrize("kilo", [1.0, 1e-3])
def test_a_warm_start_finds_what_a_fresh_solve_does_as_limits_come_and_go(kilo):
    rng = np.random.default_rng(0)
    program = side_by_side([line(rng, kilo) for _ in range(10)])
    method, usual = MultiplierMethod(program, kilo, 1.0), np.tile([-1.0, 2, 0, 0.5], 10)
    last, cost, limits = solve(replace(program, cost=usual)).solution, usual, set()
    for _ in range(8):
        gradient = cost + program.cost_hessian @ last.x
        cost = usual + np.tile([1, 0, 0, 0], 10) * rng.normal(0, 1, 40)
        last, fresh = (
            method.solve(cost, last, gradient),
            solve(replace(program, cost=cost)).solution,
        )
        assert last.x == pytest.approx(fresh.x, abs=1e-7 * kilo)
        assert last.duals == pytest.approx(fresh.duals, abs=1e-6)
        limits.add(tuple(np.isclose(last.x, program.high)))
    assert len(limits) > 1


def test_a_warm_start_breaks_down_where_the_cost_can_fall_for_ever():
    none = sparse.csr_array((0, 1))
    program = Program.linear(none, np.zeros(0), np.zeros(0), np.zeros(1), np.full(1, np.inf))
    last = solve(replace(program, cost=np.ones(1))).solution
    with pytest.raises(Breakdown):
        MultiplierMethod(program, 1.0, 1.0).solve(-np.ones(1), last, np.ones(1))


def test_a_large_program_is_solved_afresh_only_once(monkeypatch):
    rng = np.random.default_rng(1)
    program = side_by_side([line(rng) for _ in range(60)])
    resolver, cost = Resolver(1.0, 1.0), np.tile([-1.0, 2, 0, 0.5], 60)
    resolver.solve(program, False, cost)
    monkeypatch.delattr(Resolver, "_afresh")
    stiffer = replace(program, cost_squares=2 * program.cost_squares, cost=1.1 * cost)
    warm = resolver.solve(stiffer, True, stiffer.cost)
    assert warm.x == pytest.approx(solve(stiffer).solution.x, abs=1e-8)


def test_a_flow_near_a_kink_of_its_loss_curve_stays_on_its_own_piece():
    # The loss is the larger of 0.001·flow and 0.002·flow − 1, and each MW of it earns 1. With the
    # cost (flow − 998)² / 2, the best flow is 998.001, where the second piece is 0.002 lower.
    pieces = sparse.csr_array([[0.001, -1], [0.002, -1]])
    free = np.full(2, np.inf)
    program = Program.linear(pieces, -free, np.array([0, 1.0]), -free, np.array([np.inf, 50]))
    program = replace(program, cost_squares=sparse.csr_array([[np.sqrt(0.5), 0]]))
    penalty = RunningPenalty(program, Relaxed(np.arange(2), np.zeros(2, dtype=int)), 1.0)

    def answer(cost):
        return solve(replace(program, cost=cost)).solution

    flows = [penalty.solve(answer, np.array([-998, -1.0]), False).x[0] for _ in range(6)]
    assert flows[2:] == pytest.approx([998.001] * 4, abs=1e-6)
