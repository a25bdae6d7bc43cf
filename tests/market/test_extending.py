"""A user's own constraints on `build(case)` are honoured, or refused by name."""

import pyomo.environ as pyo
import pytest
from cases import REFERENCE, assert_same, by_agent, market, net, no_grid
from pytest import approx

import p2pgrid as pg

AGENTS = {"cheap": (0, 100, 10), "dear": (0, 100, 30, 0.5), "load": (-50, -50)}


@pytest.fixture
def model():
    return pg.build(no_grid(AGENTS))


def output(model, name):
    return model.agent[name].output[name]


def test_an_untouched_model_gives_the_cases_result():
    case = pg.load(REFERENCE / "community_fees_mixed")
    model = pg.build(case, form="literal")
    result = pg.clear(model)
    assert_same(pg.clear(case), result)
    assert pyo.value(model.total_cost) == approx(result.total_cost)
    # The prices are the duals that the paper names.
    trade = result.trades.set_index(["agent", "partner"]).loc["hydro", "mill"]
    assert trade.p_mw > 1
    for coupling, price in (
        ("reciprocity", "trade"),
        ("injection", "grid"),
        ("allocation", "loss"),
    ):
        assert model.dual[model.coupling.component(coupling)["hydro", "mill"]] == approx(
            trade[f"{price}_price_per_mwh"], abs=1e-8
        )


@pytest.mark.parametrize(
    ("cap", "dual"),
    [
        (lambda p, other: p <= 40, -30),
        (lambda p, other: p**2 <= 1600, -30 / 80),
        (lambda p, other: -(p**2) >= -1600, 30 / 80),
        (lambda p, other: (p - other) ** 2 <= 900, -30 / 120),
    ],
)
def test_a_constraint_is_honoured_and_priced(model, cap, dual, solver):
    model.cap = pyo.Constraint(expr=cap(model.agent["cheap"].power, output(model, "dear")))
    result = pg.clear(model, solver=solver)
    assert by_agent(result, "p_mw") == approx({"cheap": 40, "dear": 10, "load": -50})
    assert model.dual[model.cap] == approx(dual)
    assert "under your own constraints" in repr(result.verify())


def test_bounds_fixing_parameters_and_clones(model):
    output(model, "cheap").setub(45)
    twin = model.clone()
    output(twin, "cheap").fix(20)
    model.least = pyo.Param(initialize=7, mutable=True)
    model.floor = pyo.Constraint(expr=output(model, "dear") >= model.least)
    assert by_agent(pg.clear(model), "p_mw")["cheap"] == approx(43)
    model.least = 1
    assert by_agent(pg.clear(model), "p_mw")["cheap"] == approx(45)
    assert by_agent(pg.clear(twin), "price_per_mwh")["load"] == approx(60)


def test_an_extra_cost_with_a_variable_of_its_own(model):
    model.emissions = pyo.Var()
    model.emitted = pyo.Constraint(expr=model.emissions == 0.5 * output(model, "cheap"))
    model.extra_cost.set_value(60 * model.emissions)
    assert by_agent(pg.clear(model), "price_per_mwh")["load"] == approx(40)


def test_a_cap_on_one_trade_reroutes_the_rest(solver):
    model = pg.build(no_grid(AGENTS), form="per_agent")
    model.cap = pyo.Constraint(expr=model.agent["cheap"].trade["load"] <= 5)
    trades = pg.clear(model, solver=solver).trades.set_index(["agent", "partner"]).p_mw
    assert [trades["cheap", "load"], trades["cheap", "dear"], trades["dear", "load"]] == approx(
        [5, 45, 45]
    )


def test_a_cap_on_a_line():
    model = pg.build(REFERENCE / "p2p_socialized")
    model.cap = pyo.Constraint(expr=model.operator["tso"].flow["line_0"] <= 15)
    assert pg.clear(model).lines.p_mw[0] == approx(15)


@pytest.mark.parametrize(
    "component",
    [
        lambda m, p, q: pyo.Constraint(expr=pyo.exp(p) <= 5),
        lambda m, p, q: pyo.Constraint(expr=p * q <= 5),
        lambda m, p, q: pyo.Constraint(expr=p**2 >= 5),
        lambda m, p, q: pyo.Constraint(expr=p**2 == 25),
        lambda m, p, q: pyo.Constraint(expr=abs(p) <= 5),
        lambda m, p, q: pyo.Constraint(expr=float("nan") * p <= 5),
        lambda m, p, q: pyo.Constraint(expr=p <= output(pg.build(no_grid(AGENTS)), "dear")),
        lambda m, p, q: pyo.Var(domain=pyo.Binary),
        lambda m, p, q: pyo.SOSConstraint(var=m.agent["cheap"].output, sos=1),
        lambda m, p, q: pyo.Objective(expr=p),
    ],
)
def test_what_has_no_price_is_refused_by_name(model, component):
    model.my_own = component(model, output(model, "cheap"), output(model, "dear"))
    with pytest.raises(pg.InputError, match="my_own"):
        pg.clear(model)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda m: m.agent["load"].balance.deactivate(), r"agent\[load\].balance"),
        (lambda m: m.coupling.deactivate(), "coupling.clearing"),
        (lambda m: output(m, "cheap").setub(500), r"output\[cheap\]"),
        (lambda m: m.total_cost.set_value(2 * m.total_cost.expr), "total_cost"),
        (lambda m: m.agent["dear"].cost.set_value(0), r"agent\[dear\].cost"),
    ],
)
def test_the_markets_own_parts_must_stay(model, change, name):
    change(model)
    with pytest.raises(pg.InputError, match=name):
        pg.clear(model)


def test_an_impossible_constraint_is_named(model, solver):
    model.too_much = pyo.Constraint(expr=output(model, "cheap") >= 60)
    with pytest.raises(pg.InfeasibleError, match="too_much"):
        pg.clear(model, solver=solver)


@pytest.mark.parametrize(
    ("owner", "name"),
    [(lambda m: m, "extra_cost"), (lambda m: m.agent["dear"], "cost"), (lambda m: m, "cost")],
)
@pytest.mark.parametrize("cloned", [False, True])
def test_a_replaced_or_emptied_expression_is_refused_by_name(model, owner, name, cloned):
    model, other = (model.clone() if cloned else model), model.clone()
    owner(model).del_component(name)
    with pytest.raises(pg.InputError, match=f"{name} was deleted"):
        pg.clear(model)
    owner(model).add_component(name, pyo.Expression(expr=99 * output(model, "cheap")))
    with pytest.raises(pg.InputError, match=f"{name} was deleted"):
        pg.clear(model)
    owner(other).component(name).set_value(None)
    with pytest.raises(pg.InputError, match=f"{name} was deleted"):
        pg.clear(other)


@pytest.mark.parametrize("grid_model", ["ptdf", "linear_ac", "branch_flow"])
def test_fixing_a_flow_is_giving_it_equal_bounds(grid_model):
    agents = {"cheap": ("g", 1, 0, 9, 10), "dear": ("g", 2, 0, 9, 40), "town": ("g", 2, -8, -8)}
    case = market(agents, {"g": net([(1, 2, 1e-3, 1e-3, 100)])})
    fixed, bounded = (pg.build(case, grid_model=grid_model) for _ in range(2))
    fixed.operator["g"].flow["line_0"].fix(4)
    bounded.operator["g"].flow["line_0"].bounds = 4, 4
    result = pg.clear(fixed)
    assert_same(pg.clear(bounded), result)
    assert result.buses.congestion_part_per_mwh[1] == approx(30, abs=0.3)
    assert fixed.operator["g"].flow["line_0"].fixed


def test_a_fixed_variable_may_be_a_factor(model):
    output(model, "load").fix(-50)
    model.cap = pyo.Constraint(expr=-output(model, "load") * output(model, "cheap") <= 1000)
    assert by_agent(pg.clear(model), "p_mw")["cheap"] == approx(20)


def test_options_that_a_built_model_cannot_use_get_a_note(model, tmp_path):
    notes = pg.clear(model, workers=2, checkpoint=tmp_path).notes
    assert [note.split()[-4] for note in notes] == ["checkpoint=", "workers="]


def test_one_period_is_taken_from_its_checkpoint(tmp_path):
    first = pg.clear("five-bus", checkpoint=tmp_path)
    # Without the checkpoint, no iteration at all would be too few.
    assert_same(first, pg.clear("five-bus", checkpoint=tmp_path, max_iterations=0), tolerance=0)
