"""Where burning power would pay, losses still lie on their curves and prices are still right."""

import numpy as np
import pandas as pd
import pytest
from cases import by_agent, market, net, no_grid, random_case
from pytest import approx
from scipy.optimize import brentq

import p2pgrid as pg

R = 1e-3


def windy(load=50, most=100, rating=100, **settings):
    agents = {"wind": ("g", 1, 0, most, -25), "load": ("g", 2, -load, -load)}
    return market(agents, {"g": net([(1, 2, R, R, rating)])}, {"grids.g.model": "ptdf"} | settings)


def slope(cost_at, step):
    return (cost_at(step) - cost_at(-step)) / (2 * step)


@pytest.mark.parametrize(("most", "rating"), [(100, 100), (np.inf, None), (1e9, None)])
def test_wind_that_bids_below_zero_behind_a_lossy_line(most, rating, solver):
    result = pg.clear(windy(50, most, rating), solver=solver)
    flow = brentq(lambda p: p - R * p**2 / 2 - 50, 0, 100)
    assert result.losses_mw == approx(R * flow**2, rel=1e-9)
    price = by_agent(result, "price_per_mwh")
    assert price == approx({"wind": -25, "load": -25 * (1 + R * flow) / (1 - R * flow)}, rel=1e-8)
    assert price["load"] == approx(slope(lambda d: pg.clear(windy(50 + d)).total_cost, 1e-2))
    assert result.summary["repaired"]
    assert "repaired" in result.notes[-1]


@pytest.mark.parametrize("losses", ["linear", "piecewise"])
@pytest.mark.parametrize("load", [0.5, 30, 71])
def test_fitted_losses_stay_on_their_segment(losses, load, solver):
    def clear(extra=0):
        return pg.clear(windy(load + extra), losses=losses, solver=solver)

    assert by_agent(clear(), "price_per_mwh")["load"] == approx(
        slope(lambda d: clear(d).total_cost, 1e-3)
    )


def test_hvdc_does_not_burn_power():
    link = pd.DataFrame([{"from_bus": 3, "to_bus": 2, "max_p_mw": 80, "loss_percent": 4.0}])
    grid = net([(1, 2, 0, R, None), (3, 4, 0, R, None)], dcline=link)
    agents = {"wind": ("g", 1, 0, 100, -25), "load": ("g", 4, -49, -49)}
    result = pg.clear(market(agents, {"g": grid}))
    assert result.losses_mw == approx(49 / 0.96 - 49)
    assert by_agent(result, "price_per_mwh")["load"] == approx(-25 / 0.96)


@pytest.mark.parametrize("model", ["linear_ac", "branch_flow"])
def test_an_upper_voltage_limit_curtails_solar_instead_of_burning_it(model, solver):
    grid = net([(1, 2, 0.01, 0.02, None), (2, 3, 0.01, 0.02, None)], band=(0.9, 1.02))
    agents = {"grid": ("g", 1, -10, 10, 50), "solar": ("g", 2, 0, 3, -5)}
    result = pg.clear(market(agents, {"g": grid}), grid_model=model, solver=solver)
    assert result.summary["repaired"]
    assert result.buses.vm_pu.max() == approx(1.02)
    assert result.lines.loss_mw[1] == approx(0, abs=1e-9)  # nothing lies beyond the solar farm
    assert by_agent(result, "price_per_mwh")["solar"] == approx(-5)


def flooded(flagship, probe=None, extra=0.0):
    agents, assets = flagship.agents, flagship.assets
    sites = pd.concat([agents[agents.grid == "tso"].drop_duplicates("bus"), agents[147::16]])
    wind = sites.assign(agent="wind_" + sites.agent, community="")
    size = np.where(wind.grid == "tso", 600, 1.0)
    farms = {"asset": wind.agent, "agent": wind.agent, "p_min_mw": 0, "p_max_mw": size}
    parts = [assets, pd.DataFrame(farms).assign(cost_per_mwh=-25)]
    if probe:
        load = {"asset": "probe", "agent": probe, "p_min_mw": -extra, "p_max_mw": -extra}
        parts.append(pd.DataFrame([load]))
    return pg.edit_case(flagship, agents=pd.concat([agents, wind]), assets=pd.concat(parts))


def test_the_flagship_flooded_with_such_wind(flagship):
    result = pg.clear(flooded(flagship))
    assert result.summary["repaired"]
    assert result.buses.price_per_mwh.median() < -20
    cheapest = result.agents.loc[result.agents.price_per_mwh.idxmin()]
    cost = pg.clear(flooded(flagship, cheapest.agent, 1e-4)).total_cost
    assert (cost - result.total_cost) / 1e-4 == approx(cheapest.price_per_mwh, abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_random_markets_with_negative_prices(seed):
    def clear(extra):
        case = random_case(seed, fees=False, extra_load=("east", 1, 0.1 + extra))
        assets = case.assets
        assets.loc[assets.asset != "probe", "cost_per_mwh"] -= 70
        return pg.clear(pg.edit_case(case, assets=assets), losses=losses)

    losses = ("quadratic", "piecewise")[seed % 2]
    result = clear(0)
    assert result.summary["repaired"]
    assert by_agent(result, "price_per_mwh")["probe"] == approx(
        slope(lambda d: clear(d).total_cost, 1e-5), abs=1e-3
    )


def test_what_cannot_be_repaired_names_the_line():
    agents = {"must_run": ("g", 1, 60, 60), "load": ("g", 2, -50, -50)}
    with pytest.raises(pg.InfeasibleError, match="burning power in line 'line_0'"):
        pg.clear(market(agents, {"g": net([(1, 2, R, R, 100)])}))


@pytest.mark.parametrize("options", [{}, {"rho": 1.0}, {"message_loss": 0.2}])
def test_a_negotiation_keeps_losses_real_at_a_negative_price(options):
    result = pg.negotiate(windy(), **options)
    flow = brentq(lambda p: p - R * p**2 / 2 - 50, 0, 100)
    assert result.losses_mw == approx(R * flow**2, rel=1e-4)
    price = by_agent(result, "price_per_mwh")["load"]
    assert price == approx(-25 * (1 + R * flow) / (1 - R * flow), rel=1e-4)


@pytest.mark.parametrize("losses", ["linear", "piecewise"])
def test_a_negotiation_finds_the_segment_of_fitted_losses(losses):
    central, negotiated = (solve(windy(71), losses=losses) for solve in (pg.clear, pg.negotiate))
    assert negotiated.losses_mw == approx(central.losses_mw, rel=1e-4)
    prices = by_agent(central, "price_per_mwh")
    assert by_agent(negotiated, "price_per_mwh") == approx(prices, rel=1e-4)


def sunny():
    agents = {"far": ("g", 1, 0, 90), "load": ("g", 2, -50, -50)}
    agents |= {"small": ("g", 2, 0, 10), "large": ("g", 2, 0, 20)}
    return market(agents, {"g": net([(1, 2, R, R, 100)])}, {"grids.g.model": "ptdf"})


def test_at_a_price_of_zero_a_negotiation_loses_least():
    result = pg.negotiate(sunny())
    flow = brentq(lambda p: p - R * p**2 / 2 - 20, 0, 100)
    assert result.losses_mw == approx(R * flow**2, rel=1e-3)
    assert result.agents.price_per_mwh.abs().max() < 1e-4


def test_at_a_price_of_zero_a_negotiation_curtails_evenly():
    agents = {"small": (0, 2, 0), "medium": (0, 9, 0), "large": (0, 30, 0), "load": (-12, -12)}
    output = by_agent(pg.negotiate(no_grid(agents)), "p_mw")
    assert output == approx({"small": 2, "medium": 5, "large": 5, "load": -12}, abs=0.01)


def test_a_negotiation_says_when_it_leaves_ties_open():
    assert any("price of zero" in note for note in pg.negotiate(sunny(), rho=1.0).notes)


def test_a_negotiation_never_agrees_to_burn_power():
    agents = {"must_run": ("g", 1, 60, 60), "load": ("g", 2, -50, -50)}
    with pytest.raises(pg.ClearingError):
        pg.negotiate(market(agents, {"g": net([(1, 2, R, R, 100)])}), max_rounds=100)
