"""How each pinned case is cleared: by the release when it wrote the fixtures, and by the tests."""

import pandas as pd
import pyomo.environ as pyo

import p2pgrid as pg

# Named in every run, so that the numbers do not depend on which rule is the default.
RULE = {"market.trade_rule": "least_squares"}
DIRECT = {"market.trade_rule": "direct"}
GOALS = ("individual", "market", "autonomy", "min_max_import", "peak_shaving", "geographic")


def central(settings=None, **options):
    return lambda case: pg.clear(case, settings=RULE | (settings or {}), **options)


def negotiated(settings=None, **options):
    return lambda case: pg.negotiate(case, settings=RULE | (settings or {}), **options)


def generator_pays(case):
    return pd.DataFrame(1.0, index=["generator"], columns=pg.allocation_matrix(case).columns)


def with_cap_and_levy(case):
    model = pg.build(case, settings=RULE)
    model.cap = pyo.Constraint(expr=model.agent["hydro"].power <= 2)
    model.extra_cost.set_value(5 * model.agent["gas"].power)
    return pg.clear(model)


def between_grids(case):
    grid = case.agents.set_index("agent").grid
    return case.links.agent.map(grid) != case.links.partner.map(grid)


def charged(rule, rate):
    return DIRECT | {"charges.rule": rule, "charges.rate_per_mwh": rate}


# Each saved result's name, the case folder that it comes from, and how that is cleared.
# A name tells if it is negotiated, by how it begins, and if it needs Ipopt, by ending in `_ac`.
FIRST_RUNS = {
    "five_bus": ("five_bus", central()),
    "policy_matrix": ("five_bus", central(policy=generator_pays)),
    "volume_policy": ("five_bus", central(policy="volume")),
    "branch_flow": ("five_bus", central(grid_model="branch_flow", policy="individual")),
    "literal_form": ("five_bus", central({"market.fee_per_mwh": 1}, form="literal")),
    "least_distance": ("meshed", central({"market.trade_rule": "least_distance"})),
    "hidden_lines": ("switches", central()),
    "hidden_buses": ("ties", central(policy="individual")),
    "hidden_buses_over_time": ("ties", central({"time.periods": 2})),
    "split_grid": ("split", central()),
    "no_grid": ("no_grid", central()),
    "user_constraint": ("no_grid", with_cap_and_levy),
    "p2p_fees": ("meshed", central({"market.fee_per_mwh": 1}, policy="capacity")),
    "pool_linear": ("meshed", central({"market.layout": "pool"}, losses="linear")),
    "community_piecewise": (
        "meshed",
        central(
            {"market.layout": "community", "market.community_fee_per_mwh": 0.5},
            losses="piecewise",
        ),
    ),
    "lossless": ("meshed", central(losses="none")),
    "custom_layout": ("custom", central()),
    "negative_price": ("negative_price", central()),
    "storage": ("storage", central()),
    "storage_without_trades": ("storage", central(trades=False)),
    "feeder_over_time": ("feeder_over_time", central()),
    **{f"goal_{goal}": ("collective", central({"collective.goal": goal})) for goal in GOALS},
    **{
        f"goal_autonomy_{norm}": (
            "collective",
            central({"collective.goal": "autonomy", "collective.norm": norm}),
        )
        for norm in ("l2", "linf")
    },
    "goal_of_its_own": ("collective", central({"collective.goals": {"north": "peak_shaving"}})),
    "collective_on_grid": ("collective_on_grid", central()),
    "collective_one_period": ("collective_one_period", central()),
    "negotiated": ("five_bus", negotiated()),
    "negotiated_no_grid": ("no_grid", negotiated()),
    "negotiated_storage": ("storage", negotiated()),
    "negotiated_collective": ("collective", negotiated()),
}

SECOND_RUNS = {
    "street": ("street", central(DIRECT)),
    "street_parquet": ("street", central(DIRECT, policy="individual", parquet=True)),
    "street_pool": ("street", central(DIRECT | {"market.layout": "pool"}, trades=False)),
    "street_charges": (
        "street",
        central(charged("distance", 4) | {"charges.import_per_mwh": 20}),
    ),
    "street_branch_flow": ("street", central(DIRECT, grid_model="branch_flow")),
    "street_ac": ("street", central(DIRECT, grid_model="ac")),
    "homes": ("homes", central(DIRECT)),
    "homes_parquet": ("homes", central(DIRECT | {"market.fee_per_mwh": 5}, parquet=True)),
    "direct_trades": ("meshed", central(DIRECT)),
    **{
        f"charge_{rule}": ("meshed", central(charged(rule, 1.5)))
        for rule in ("flat", "distance", "zonal")
    },
    "charge_of_its_own": ("five_bus", central(charged(between_grids, 5))),
    "five_bus_ac": ("five_bus", central(DIRECT, grid_model="ac")),
    "ties": ("ties", central(DIRECT, policy="individual")),
    "ties_parquet": ("ties", central(DIRECT | {"time.periods": 2}, parquet=True)),
    "split_no_load": ("split_with_iron", central(DIRECT | {"losses.no_load": True})),
    "split_ac": ("split_with_iron", central(DIRECT, grid_model="ac")),
    "switches_parquet": ("feeder_over_time", central(DIRECT, parquet=True)),
    "collective_on_grid": ("collective_on_grid", central(DIRECT)),
    "storage": FIRST_RUNS["storage"],  # what a clearing from a checkpoint must arrive at
    "negotiated_charge": ("five_bus", negotiated(charged("distance", 2))),
    "negotiated_homes": ("homes", negotiated(DIRECT)),
    "negotiated_parquet": ("storage", negotiated(DIRECT, parquet=True)),
}

MATCHINGS = {
    "matching": lambda cases: pg.match("three-by-three"),
    "matching_on_feeder": lambda cases: pg.match(
        buyers={
            "buyer": ["flat", "shop"],
            "demand_kwh": [20, 30],
            "price_per_kwh": [0.15, 0.14],
            "bus": [1, 2],
        },
        sellers={
            "seller": ["roof", "barn"],
            "rated_kw": [25, 40],
            "price_per_kwh": [0.07, 0.11],
            "bus": [2, 3],
        },
        feeder=cases / "switches",
        payoff="buyer_optimal",
    ),
}

FIRST_COMPARISONS = {
    "comparison": lambda cases: pg.compare(cases / "five_bus", shares=(0, 0.5), settings=RULE),
    "comparison_over_time": lambda cases: pg.compare(
        cases / "feeder_over_time", policies=("socialized", "individual"), shares=(), settings=RULE
    ),
}

SECOND_COMPARISONS = {
    "comparison": lambda cases: pg.compare(
        cases / "five_bus", policies=("socialized", "individual"), shares=(), settings=DIRECT
    ),
}

CHARGE_COMPARISONS = {
    "comparison_of_charges": lambda cases: pg.compare_charges(
        cases / "five_bus", rules=["flat"], rates=[0, 2], settings=DIRECT
    ),
}


def sweep(cases, checkpoint):
    vary = {"market.fee_per_mwh": [0, 1, -1], "market.layout": ["p2p", "pool"]}
    return pg.sweep(cases / "no_grid", vary, settings=RULE, checkpoint=checkpoint)


def clear_over_time(cases, checkpoint):
    return pg.clear(cases / "storage", settings=RULE, checkpoint=checkpoint)


# Run in the folder that holds `cases`, each with its exit code. OUT stands for a new folder.
FIRST_COMMANDS = {
    "clear": ("clear cases/switches --excel --check-ac --no-figures --out OUT", 0),
    "clear_over_time": ("clear cases/storage --no-trades --no-figures --out OUT", 0),
    "clear_collective": ("clear cases/collective --no-figures --out OUT", 0),
    "negotiate": ("clear cases/no_grid --method admm --no-figures --out OUT", 0),
    "no_agreement": ("clear cases/no_grid --method admm --max-rounds 2 --out OUT", 3),
    "compare": ("compare five-bus --out OUT", 0),
    "sweep": ("sweep cases/no_grid --vary method=central,admm --seeds 1 --out OUT", 0),
    "match": ("match three-by-three --out OUT", 0),
    "new": ("new OUT", 0),
    "generate": ("generate OUT --agents 6 --communities 2 --sparsity 0.2", 0),
    "check": ("check cases/storage", 0),
    "bad_input": ("check cases/storage --set market.fee_per_mwh=-1", 2),
}

SECOND_COMMANDS = {
    "clear": ("clear cases/switches --excel --check-ac --out OUT", 0),
    "clear_street": ("clear cases/street --excel --no-figures --out OUT", 0),
    "clear_parquet": ("clear cases/street --parquet --no-figures --out OUT", 0),
    "compare_charges": ("compare five-bus --charges --rates 0 2 --out OUT", 0),
    "new": ("new OUT --from cases/street", 0),
    **{
        name: FIRST_COMMANDS[name]
        for name in ("negotiate", "no_agreement", "sweep", "match", "generate")
    },
}
