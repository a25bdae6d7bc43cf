"""Smooth terms against Pyomo's own values, and their derivatives against finite differences."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import need
from pytest import approx

import p2pgrid as pg
from p2pgrid.solvers.algebra import nonconvex_equations
from p2pgrid.solvers.compiling.compile import compile_model
from p2pgrid.solvers.compiling.stack import side_by_side
from p2pgrid.solvers.solve import solve


def curved():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), bounds=(0.2, 3))
    a, b, c, d = model.x.values()
    model.rows = nonconvex_equations(
        {
            0: a - pyo.asin((0.2 * b - 0.1 * c) / pyo.sqrt(c * d)) == 1,
            1: b - pyo.asin((0.3 * a - 0.2 * d) / pyo.sqrt(a * b)) == 0,
            2: pyo.sin(a * a) * pyo.cos(b) - pyo.exp(-c) + 2 * pyo.log(d) ** 3 + d == 2,
        }
    )
    return model, compile_model(model, a + b**2).program


@pytest.mark.parametrize("seed", range(3))
def test_values_and_derivatives(seed):
    (model, one), rng = curved(), np.random.default_rng(seed)
    x = rng.uniform(1, 2, 8)
    model.x.set_values(dict(enumerate(x[:4])))
    assert one.activity(x[:4]) == approx([pyo.value(row.body) for row in model.rows.values()])

    program, duals = side_by_side([one, one]), rng.normal(size=6)

    def slopes(function):
        return np.array([function(x + h) - function(x - h) for h in 1e-6 * np.eye(8)]).T / 2e-6

    assert program.jacobian(x).toarray() == approx(slopes(program.activity), abs=1e-7)
    curvature = slopes(lambda y: program.gradient(y) - program.jacobian(y).T @ duals)
    assert program.hessian(x, duals).toarray() == approx(curvature, abs=1e-6)
    # Moving the origin, or leaving out fixed variables, changes no row's distance from its bound.
    rows, free = np.arange(6) != 1, np.arange(8) != 2
    inner, step = program.centred(x).restricted(rows, free), 0.1 * free
    expected = (program.activity(x + step) - program.lower)[rows]
    assert inner.activity(step[free]) - inner.lower == approx(expected)


def test_a_local_optimum_by_hand():
    need("cyipopt", "ipopt")
    model = pyo.ConcreteModel()
    model.angle, model.height = pyo.Var(bounds=(0, 3)), pyo.Var()
    model.arch = nonconvex_equations({0: model.height - pyo.sin(model.angle) == 0})
    program = compile_model(model, model.angle - 2 * model.height).program
    solved = solve(program)
    solution, solver = solved.solution, solved.solver
    assert (solver, solution.x[0], solution.duals[0]) == ("ipopt", approx(np.pi / 3), approx(-2))
    with pytest.raises(pg.InputError, match="convex problems only"):
        solve(program, "clarabel")
