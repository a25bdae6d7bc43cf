"""Break a feasible market: the message names the broken element, and its amount is just enough."""

import re

import numpy as np
import pandas as pd
import pytest
from cases import market, net, no_grid

import p2pgrid as pg

SEEDS = range(2)
MODELS = ("ptdf", "linear_ac", "branch_flow")


def message(case, error=pg.InfeasibleError, run=pg.clear, **options):
    with pytest.raises(error) as caught:
        run(case, **options)
    return str(caught.value)


def assert_just_enough(make, pattern):
    """`make(amount)` is the broken case, mended by that amount."""
    text = message(make(0))
    found = re.search(pattern.replace("#", r"([\d.]+)"), text)
    assert found, text
    pg.clear(make(float(found[1])))
    message(make(0.97 * float(found[1])))
    return text


def feeder(seed, model, *, rating=None, band=None, supply=50, export=False, q=0, more=None):
    """A synthetic chain of six buses. `rating` is (line, MVA); `band` is (bus, lowest pu)."""
    rng = np.random.default_rng(seed)
    lines = [[bus, bus + 1, *rng.uniform(1, 3, 2) * 1e-3, 30] for bus in range(5)]
    if rating:
        lines[rating[0]][4] = rating[1]
    grid = net(lines, band=(0.8, 1.2))
    if band:
        grid["bus"].loc[band[0], "min_vm_pu"] = band[1]
    agents = {"plant": ("g", 0, -50 * export, supply, 20)}
    for bus in range(1, 6):
        power = rng.uniform(0.5, 1) * (1 if export else -1)
        agents[f"home{bus}"] = ("g", bus, power, power, 0, 0, -0.1, -0.1 + q * (bus == 5))
    return market(agents, {"g": grid}, {"grids.g.model": model} | (more or {}))


@pytest.mark.parametrize("export", [False, True])  # an export could be burnt instead
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_rating(seed, model, export):
    assert_just_enough(
        lambda more: feeder(seed, model, rating=(seed, 0.7 + more), export=export),
        rf"line 'line_{seed}' [^;]*? needs # M(?:W|VA) more",
    )


@pytest.mark.parametrize("model", MODELS[1:])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_voltage_band(seed, model):
    assert_just_enough(
        lambda more: feeder(seed, model, band=(seed + 2, 0.999 - more)),
        rf"bus {seed + 2} of grid 'g' needs a minimum voltage # pu lower",
    )


def test_reactive_limits():
    assert_just_enough(
        lambda more: feeder(0, "linear_ac", band=(5, 0.99), q=more),
        "asset 'home5' needs a q_max_mvar # Mvar higher",
    )


def test_an_angle_limit():
    assert_just_enough(
        lambda more: feeder(0, "linear_ac", more={"grids.g.max_angle_degree": 0.1 + more}),
        "needs an angle limit # degrees wider",
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", SEEDS)
def test_supply(seed, model):
    text = assert_just_enough(
        lambda more: feeder(seed, model, supply=1 + more), "agent 'plant' needs # MW more supply"
    )
    assert "demand exceeds all supply" in text


def test_supply_that_misses_only_the_losses():
    def make(more):
        agents = {"plant": ("g", 1, 0, 50 + more, 10), "load": ("g", 2, -50, -50)}
        return market(agents, {"g": net([(1, 2, 1e-3, 1e-3, 100)])}, {"grids.g.model": "ptdf"})

    assert "not the losses" in assert_just_enough(make, "'plant' needs # MW more supply")


def test_output_that_must_run():
    def make():
        agents = {"must": ("g", 1, 90, 90), "load": ("g", 2, -50, -50)}
        return market(agents, {"g": net([(1, 2, 1e-4, 1e-3, 55)])}, {"grids.g.model": "ptdf"})

    case = no_grid({"must": (9, 9), "load": (-5, 0)})
    assert "agent 'must' needs 4 MW less output" in message(case)
    with pytest.raises(pg.InfeasibleError, match=r"'must' needs 39\.8 MW less output"):
        pg.clear(make())  # the line loses 0.25 MW


@pytest.mark.parametrize("seed", SEEDS)
def test_the_trade_graph(seed):
    loads = np.random.default_rng(seed).integers(2, 9, 4)
    agents = {"plant": (0, 99, 10)} | {f"home{k}": (-p, -p) for k, p in enumerate(loads)}
    pairs = [("plant", f"home{k}", 0) for k in range(4) if k != seed]
    custom = {"market.layout": "custom"}
    text = message(no_grid(agents, custom, partners=pairs))
    assert f"agent 'home{seed}' has no partner, and must buy {loads[seed]} MW" in text
    text = message(no_grid(agents, custom, partners=[*pairs[:-1], (f"home{seed}", "home3", 0)]))
    assert f"'home{seed}', 'home3' have no partners but each other" in text
    assert f"by {loads[seed] + loads[3]} MW" in text


def test_partners_who_cannot_cover_their_losses():
    def make(more):
        agents = {"plant": ("g", 1, 0, 99, 10), "town": ("g", 2, -20, -20)}
        agents |= {"roof": ("g", 1, 0, 5 + more, 5), "home": ("g", 2, -5, -5)}
        pairs = [("plant", "town", 0), ("roof", "home", 0)]
        grids = {"g": net([(1, 2, 1e-3, 1e-3, 100)])}
        return market(agents, grids, {"market.layout": "custom"}, pairs)

    assert "losses that they owe" in assert_just_enough(make, "'roof' needs # MW more supply")


def test_every_solver_gets_the_same_diagnosis(solver):
    assert "'line_1'" in message(feeder(0, "ptdf", rating=(1, 0.7)), solver=solver)


def test_a_negotiation_names_an_agent_without_partner():
    agents = {"plant": (0, 9, 10), "town": (-5, -5), "alone": (-2, -2)}
    case = no_grid(agents, {"market.layout": "custom"}, partners=[("plant", "town", 0)])
    assert "'alone' has no partner" in message(case, run=pg.negotiate)


def test_additions_are_not_blamed_for_a_broken_case():
    model = pg.build(feeder(0, "ptdf", rating=(1, 0.7)))
    model.agent["plant"].output["plant"].setub(40)
    assert "'line_1'" in message(model)


def test_only_the_assets_on_the_ray_are_named():
    agents = {"cheap": (0, np.inf, 10), "dear": (0, np.inf, 19), "sink": (-np.inf, 0, 20)}
    agents["miser"] = (-np.inf, 0, 5)
    text = message(no_grid(agents, {"market.fee_per_mwh": 1}), pg.UnboundedError)
    assert text.endswith("to 'cheap', 'sink'.")

    agents = {"far": (1, 0, np.inf, 1), "near": (2, 0, np.inf, 10), "sink": (2, -np.inf, 0, 20)}
    grids = {"g": net([(1, 2, 1e-3, 1e-3, 10)])}
    case = market({name: ("g", *row) for name, row in agents.items()}, grids)
    assert message(case, pg.UnboundedError).endswith("to 'near', 'sink'.")


def test_an_ext_grid_that_is_limited_to_nothing_is_named():
    grid = net([[0, 1, 1e-4, 1e-3, 30]], sgen=pd.DataFrame({"bus": [1], "p_mw": 2.0}))
    grid["load"] = pd.DataFrame({"bus": [1], "p_mw": 1.0})
    grid["ext_grid"] = grid["ext_grid"].assign(name="border", min_p_mw=0.0, max_p_mw=0.0)
    case = pg.load(grid)
    assert "neither buys nor sells" in " ".join(case.notes)
    assert "First look at 'border', at an ext_grid's bus and limited to 0 MW" in message(case)


def test_an_element_is_named_once_with_its_worst_period_and_its_energy():
    """A line of 1 MW lacks 0.5, 2 and 1 MW for half an hour each. The ramp joins the periods."""
    case = pg.make_case(
        agents=[
            {"agent": "plant", "grid": "g", "bus": 0},
            {"agent": "cars", "grid": "g", "bus": 1},
        ],
        assets=[
            {"asset": "plant", "agent": "plant", "p_min_mw": 0, "p_max_mw": 9, "ramp_mw_per_h": 99},
            {"asset": "cars", "agent": "cars", "p_min_mw": "-1*use", "p_max_mw": "-1*use"},
        ],
        grids={"g": net([[0, 1, 1e-3, 1e-3, 1]])},
        profiles=pd.DataFrame({"use": [1.5, 3, 2, 0.5]}),
        settings={"grids.g.import_agents": False, "grids.g.model": "ptdf", "losses.model": "none"}
        | {"time.hours": 0.5},
    )
    text = message(case)
    assert text.count("line_0") == 1
    assert "period 1 needs 2 MW more, the worst of 3 periods, with 1.75 MWh in all" in text
