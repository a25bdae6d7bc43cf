"""Pyomo components that a user adds, whatever they are called and however often they are listed."""

import pyomo.environ as pyo
import pytest
from cases import no_grid
from pytest import approx

import p2pgrid as pg


def capped():
    """The cheap plant may give only 3 of the 5 MW, so one more MW of it is worth 50 - 20."""
    model = pg.build(no_grid({"cheap": (0, 9, 20), "dear": (0, 9, 50), "town": (-5, -5)}))
    model.cap = pyo.Constraint(expr=model.agent["cheap"].output["cheap"] <= 3)
    return model


def test_a_reference_leaves_a_constraint_its_whole_dual():
    model = capped()
    model.same_cap = pyo.Reference(model.cap)
    pg.clear(model)
    assert abs(model.dual[model.cap]) == approx(30)


@pytest.mark.parametrize("kind", [pyo.Param, pyo.Block])
def test_the_name_inputs_is_free(kind):
    model = capped()
    model.inputs = kind()
    if kind is pyo.Block:
        model.inputs.size = pyo.Param(initialize=3, mutable=True)
    assert pg.clear(model).total_cost == approx(3 * 20 + 2 * 50)
