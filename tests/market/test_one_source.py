"""The Pyomo model is the only statement of the market: change it, and every route follows."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import by_agent, no_grid, timed
from pytest import approx

import p2pgrid as pg
from p2pgrid.clearing import driver
from p2pgrid.market import building, prosumer
from p2pgrid.results.verification import Verification
from p2pgrid.solvers import reuse
from p2pgrid.solvers.compiling.compile import compile_model
from p2pgrid.solvers.compiling.inputs import as_numbers, as_parameters

METHODS = pytest.mark.parametrize("method", [pg.clear, pg.negotiate])


@pytest.fixture
def change(monkeypatch):
    """Change the prosumer's block. The checks know only the case, so they are switched off."""
    original = prosumer.add_prosumer

    def change(edit, *, checked=False):
        def add_prosumer(block, *rest):
            original(block, *rest)
            edit(block)

        monkeypatch.setattr(prosumer, "add_prosumer", add_prosumer)
        if not checked:
            monkeypatch.setattr(driver, "verify", lambda *_: Verification(()))

    reuse.forget()
    yield change
    reuse.forget()


def hundredfold(block):
    block.cost.set_value(100 * block.cost.expr)


def market(cost):
    return no_grid({"cheap": (0, 100, cost, 0.5), "dear": (0, 100, 90), "load": (-50, -50)})


@METHODS
def test_a_changed_cost_moves_the_price_again_and_again(change, method, monkeypatch):
    change(hundredfold)
    assert method(market(10)).agents.price_per_mwh.tolist() == approx([100 * (10 + 50)] * 3)
    monkeypatch.setattr(building, "compile_model", None)
    assert method(market(20)).agents.price_per_mwh.tolist() == approx([100 * (20 + 50)] * 3)


@METHODS
@pytest.mark.parametrize("storage", [None, {"load": {"energy_mwh": 1, "power_mw": 1}}])
def test_and_over_time(change, method, storage):
    change(hundredfold)
    plant = {"p_min_mw": 0, "p_max_mw": 9, "cost_per_mwh": "fuel"}
    case = timed(
        {"plant": plant, "load": {"p_min_mw": -2, "p_max_mw": -2}}, {"fuel": [10, 30]}, {}, storage
    )
    assert method(case).agents.price_per_mwh.tolist() == approx([1000, 1000, 3000, 3000], rel=1e-4)


@METHODS
def test_an_added_constraint_holds(change, method):
    change(lambda block: block.add_component("cap", pyo.Constraint(expr=block.power <= 30)))
    assert by_agent(method(market(10)), "p_mw") == approx(
        {"cheap": 30, "dear": 20, "load": -50}, rel=1e-4
    )


@METHODS
def test_a_model_that_departs_from_its_case_is_not_verified(change, method):
    change(hundredfold, checked=True)
    with pytest.raises(pg.VerificationError, match="would gain"):
        method(market(10))


@pytest.mark.parametrize("seed", range(3))
def test_inputs_compile_to_what_their_numbers_do(seed):
    values = {"a": np.random.default_rng(seed).uniform(1, 2, (3, 2))}

    def compiled(inputs_of):
        model = pyo.ConcreteModel()
        a = inputs_of(model).a
        model.x, model.y = pyo.Var(bounds=(-a[0], a[1] ** 2)), pyo.Var()
        model.line = pyo.Constraint(expr=(a[0], model.x / a[1] + a[0] * a[1] * model.y - a[1], 9))
        model.bowl = pyo.Constraint(expr=a[1] * model.x**2 - 2 * model.y <= pyo.sqrt(a[0]))
        return compile_model(model, 3 * (a[0] * model.x + a[1] * model.y**2), values)

    pattern, x = compiled(lambda model: as_parameters(model, values)).pattern, np.array([0.3, -2])
    whole = pattern.over(values, np.full(3, 0.5))
    each = [compiled(lambda _, k=k: as_numbers(values, k)).program for k in range(3)]
    assert whole.objective(np.tile(x, 3)) == approx(sum(p.objective(x) for p in each) / 2)
    assert whole.activity(np.tile(x, 3)) == approx(np.ravel([p.activity(x) for p in each]))
    for name in ("lower", "upper", "low", "high"):
        assert getattr(whole, name) == approx(np.ravel([getattr(p, name) for p in each]))
