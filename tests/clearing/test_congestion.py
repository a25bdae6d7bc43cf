"""Behind a full transformer, solar power is worth nothing. That must need no repair."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import need
from pytest import approx
from stress_homes import faults, make

import p2pgrid as pg
from p2pgrid.clearing import optimum

HOMES, TRANSFORMER_KW = 4, 20
SUN = np.clip(np.sin((np.arange(24) - 6) * np.pi / 12), 0, None).round(3)


def sunny_day(model, *, battery=True, **settings):
    """Synthetic homes in a row, each with 1 kW of load and 12 kW of panels."""
    net = pp.create_empty_network()
    pp.create_buses(net, HOMES + 2, [20] + [0.4] * (HOMES + 1))
    pp.create_ext_grid(net, 0)
    pp.create_transformer_from_parameters(net, 0, 1, TRANSFORMER_KW / 1e3, 20, 0.4, 1.2, 4, 0, 0)
    for bus in range(2, HOMES + 2):
        pp.create_line_from_parameters(net, bus - 1, bus, 0.1, 0.21, 0.08, 0, 0.27)
    names = [f"home{k}" for k in range(HOMES)]
    loads = [{"asset": f"{n} load", "agent": n, "p_min_kw": -1, "p_max_kw": -1} for n in names]
    roofs = [{"asset": f"{n} roof", "agent": n, "p_min_kw": 0, "p_max_kw": "12*sun"} for n in names]
    store = {"asset": "battery", "agent": names[-1], "energy_kwh": 10, "power_kw": 5}
    store |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    return pg.make_case(
        agents={"agent": names, "grid": "lv", "bus": range(2, HOMES + 2)},
        assets=loads + roofs,
        storage=[store] if battery else None,
        profiles=pd.DataFrame({"sun": SUN}, pd.date_range("2025-06-10", periods=24, freq="h")),
        grids={"lv": net},
        settings={
            "grids.lv.model": model,
            "grids.lv.import_agents": False,
            "supplier.import_price_per_mwh": 300,
            "supplier.export_price_per_mwh": 80,
        }
        | settings,
    )


def at_noon(table):
    return table[table.period.dt.hour == 12]


@pytest.mark.parametrize("model", ["linear_ac", "branch_flow"])
def test_a_congested_day_needs_no_repair_and_costs_what_ipopt_finds(model):
    need("cyipopt", "ipopt")
    result = pg.clear(sunny_day(model))
    assert not result.summary["repaired"]
    assert result.notes == result.case.notes
    assert at_noon(result.lines).loading_percent.max() == approx(100)
    assert at_noon(result.assets).p_mw.sum() < HOMES * 11e-3 / 2  # half of it is curtailed
    assert at_noon(result.agents).price_per_mwh.abs().max() < 0.01  # beside 80 for exports

    # Under `ac` nothing is relaxed, so there Ipopt has no power to burn.
    exact = "ac" if model == "branch_flow" else model
    local = pg.clear(sunny_day(exact, **{"losses.no_load": False}), solver="ipopt")
    assert result.total_cost == approx(local.total_cost, rel=1e-8)
    assert result.losses_mwh == approx(local.losses_mwh, rel=1e-5)
    assert result.agents.price_per_mwh.tolist() == approx(
        local.agents.price_per_mwh.tolist(), abs=1e-3
    )


def test_the_curtailment_is_that_which_loses_least():
    """Any roofs could fill the transformer. The nearest do, and the others cover their own load."""
    result = pg.clear(sunny_day("linear_ac", battery=False))
    ohms = 0.021 / 0.4**2 / 1e3  # of each cable, in kW lost per kW²

    def sent(arriving):
        """The kW that a cable must be given. Half of its loss is drawn at each end."""
        flow = (1 - np.sqrt(1 - 2 * ohms * arriving)) / ohms
        return flow + ohms * flow**2 / 2

    into_transformer = TRANSFORMER_KW * (1 + 0.012 / 2)
    second = sent(sent(into_transformer) - (12 - 1)) + 1
    roofs = at_noon(result.assets).query("asset.str.endswith('roof')").p_mw * 1e3
    assert roofs.tolist() == approx([12, second, 1, 1], abs=1e-6)


def test_without_the_cost_on_waste_the_same_day_burns_power(monkeypatch):
    monkeypatch.setattr(optimum, "with_cost_on_waste", lambda program, _: program)
    assert pg.clear(sunny_day("linear_ac")).summary["repaired"]


# Negative, zero and equal prices, cars and heat pumps, `volume`, and every grid model.
@pytest.mark.parametrize("seed", [19, 23, 34, 42, 48, 84, 126])
def test_random_neighbourhoods_clear_as_a_householder_would_expect(seed):
    arguments, about, stays = make(seed)
    if about.get("model") == "ac":
        need("cyipopt", "ipopt")
    result = pg.clear(pg.make_case(**arguments))
    assert list(faults(result, stays, kw=1e-3)) == []
    assert optimum.UNBROKEN_TIES not in result.notes
