"""The quick ways give what the general way does."""

from dataclasses import replace

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog

import p2pgrid as pg
from p2pgrid.clearing import route
from p2pgrid.solvers import tie_breaking as ties
from p2pgrid.solvers.program import Program
from p2pgrid.solvers.reductions.condensed import NotCondensed
from p2pgrid.solvers.reductions.merit_order import MeritOrder

DAY = {"time.start": "2025-04-09", "time.periods": 24}
FIRST_HOURS = {"time.start": "2025-04-07", "time.periods": 20}


def both_ways(monkeypatch, settings):
    """The results with and without the condensed solver, and whether that gave the first."""
    answers, solve = [], route.Route.condensed

    def watched(*arguments, **options):
        answers.append(solve(*arguments, **options))
        return answers[-1]

    def refuse(*_):
        raise NotCondensed

    case = pg.load("village", DAY | settings)
    monkeypatch.setattr(route, "CHOICES_PER_BUS", 2)
    monkeypatch.setattr(route.Route, "condensed", watched)
    quick = pg.clear(case)
    is_quick = answers[0] is not None
    monkeypatch.setattr(route, "solve_condensed", refuse)
    return quick, pg.clear(case), is_quick


@pytest.mark.parametrize(
    ("settings", "is_suited"),
    [
        ({}, True),
        ({"losses.model": "none"}, True),
        ({"grids.lv.model": "branch_flow"}, True),
        ({"losses.model": "none", "grids.lv.rating_percent": 25} | FIRST_HOURS, True),
        ({"grids.lv.max_vm_pu": 1.048, "market.fee_per_mwh": 5}, None),
        ({"supplier.export_price_per_kwh": 0}, False),  # losses are free at noon
    ],
)
def test_condensing_changes_no_figure(monkeypatch, settings, is_suited):
    quick, general, is_quick = both_ways(monkeypatch, settings)
    assert is_suited in (None, is_quick)
    assert quick.total_cost == approx(general.total_cost, rel=1e-9)
    for name, column, size in (
        ("agents", "price_per_mwh", 1e-4),
        ("buses", "price_per_mwh", 1e-4),
        ("assets", "p_mw", 1e-7),
        ("lines", "loss_mw", 1e-8),
    ):
        tables = (getattr(result, name)[[column]] for result in (quick, general))
        assert_frame_equal(*tables, rtol=0, atol=size)


@pytest.mark.parametrize("seed", range(5))
def test_the_merit_order_agrees_with_the_simplex_method(seed):
    random = np.random.default_rng(seed)
    rows = np.repeat(np.arange(40), random.integers(1, 5, 40))
    count = len(rows)
    weights = random.choice([-2, -1, 0.5, 1], count)
    matrix = sparse.csr_array((weights, (rows, np.arange(count))))
    low, high, cost = -random.random(count), random.random(count), random.normal(size=count)
    high[(cost > 1.5) & (weights > 0)] = np.inf
    right = matrix @ random.uniform(low, np.minimum(high, 1))
    lone = MeritOrder.of(replace(Program.linear(matrix, right, right, low, high), cost=cost))
    expected = linprog(cost, A_eq=matrix, b_eq=right, bounds=np.c_[low, high])
    assert lone.rows.all()
    assert lone.answer.x == approx(expected.x)
    assert lone.answer.duals == approx(expected.eqlin.marginals)


def test_a_separate_row_without_a_solution_is_left_to_the_solver():
    right = np.array([0.5, 2.0])
    program = Program.linear(
        sparse.eye_array(2, format="csr"), right, right, np.zeros(2), np.ones(2)
    )
    assert MeritOrder.of(program).rows.tolist() == [True, False]


def test_only_variables_that_cannot_move_are_fixed():
    held, loose = np.array([[1, 1], [1, -1]]), np.array([[1, 1], [2, 2]])
    matrix = sparse.block_diag([held, loose] * 30, format="csr").astype(float)
    zeros, ones = np.zeros(120), np.ones(120)
    steps = ties._fix_rigid(Program.linear(sparse.csr_array(matrix), zeros, zeros, -ones, ones))
    assert (steps.high == 0).tolist() == [True, True, False, False] * 30
