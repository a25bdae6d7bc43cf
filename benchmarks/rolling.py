"""A SimBench feeder with batteries, day by day, by p2pgrid and by PyPSA as whole commands."""

import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import measured, print_table, target
from simbench_grids import PERIODS, TARIFF, YEAR

import p2pgrid as pg
from p2pgrid.case.case import timeline_of

DAYS = 28
WINDOW = TARIFF | {"time.start": "2016-06-19", "time.periods": DAYS * PERIODS}
# By loss model: PyPSA's number of tangents, and the share of its time that we may take.
RIVALS = {"quadratic": (4, 0.3), "none": (0, 0.34)}
# The flags of each whole year, and the most seconds that it may take.
YEARS = {("--grid-model", "linear_ac"): 185, ("--grid-model", "branch_flow", "--parquet"): 300}


def for_pypsa(case, path):
    """At 1 kV and 1 MVA, ohms are per unit. PyPSA gets its tables ready made, untimed."""
    timeline = timeline_of(case)
    market, assets, stores = timeline.market, timeline.assets(slice(None)), case.storage
    lines, names = market.system.lines, pd.Index(assets.name)
    bus = pd.Series(market.agents.bus[assets.agent].astype(str), names)
    least, most = (
        pd.DataFrame(assets.p_min, columns=names),
        pd.DataFrame(assets.p_max, columns=names),
    )
    loads = names[(least == most).all()]
    plants = names.difference(loads).difference(stores.asset)
    size = most[plants].max()
    root = str(market.operators[0].grid.sources[0])
    tables = {
        "Bus": pd.DataFrame({"v_nom": np.ones(len(market.system.buses))}).rename(index=str),
        "Line": pd.DataFrame(
            {"bus0": lines.start.astype(str), "bus1": lines.end.astype(str), "s_nom": lines.rating,
             "x": lines.reactance, "r": lines.resistance}
        ).rename(index=str),
        "Load": pd.DataFrame({"bus": bus[loads]}),
        "Generator": pd.concat([
            pd.DataFrame({"bus": bus[plants], "p_nom": size, "marginal_cost": 0, "p_min_pu": 0,
                          "p_max_pu": 1}),
            pd.DataFrame({"bus": root, "p_nom": 10, "marginal_cost": timeline.tariff[0],
                          "p_min_pu": [0, -1], "p_max_pu": [1, 0]}, ["import", "export"]),
        ]),
        "StorageUnit": pd.DataFrame(
            {"bus": bus[stores.asset].to_numpy(), "p_nom": stores.power_mw,
             "max_hours": stores.energy_mwh / stores.power_mw,
             "efficiency_store": stores.charge_efficiency,
             "efficiency_dispatch": stores.discharge_efficiency}
        ).set_axis(stores.asset),
    }  # fmt: skip
    series = {"p_set": -least[loads], "p_max_pu": most[plants] / size}
    path.write_bytes(pickle.dumps((tables, series, timeline.profiles.hours[0], PERIODS)))


def _flags(settings):
    return [part for key, value in settings.items() for part in ("--set", f"{key}={value}")]


def run():
    source = f"simbench:{YEAR}"
    flags = _flags(WINDOW)
    rows, met = [], []
    with tempfile.TemporaryDirectory() as folder:
        tables = Path(folder, "pypsa.pickle")
        for_pypsa(pg.load(source, WINDOW), tables)
        for losses, (tangents, most) in RIVALS.items():
            ours = measured(folder, "p2pgrid", source, *flags, "--losses", losses, "--no-figures")
            theirs = measured(folder, "pypsa_rolling", tables, str(tangents))
            for tool, run in (("p2pgrid", ours), ("PyPSA", theirs)):
                rows.append(
                    [tool, losses, f"{run.seconds:.1f}", f"{run.peak:.0f}", f"{run.cost:,.2f}"]
                )
            share = ours.seconds / theirs.seconds
            met.append(
                (f"losses {losses}: {share:.2f} of PyPSA's time; at most {most}", share <= most)
            )
            if not tangents:
                met.append(
                    ("PyPSA gives our cost to 1e-6", abs(ours.cost / theirs.cost - 1) < 1e-6)
                )
        for model, most in YEARS.items():
            year = measured(folder, "p2pgrid", source, *_flags(TARIFF), *model)
            title = "p2pgrid, the year with " + " ".join(model)
            rows.append(
                [title, "quadratic", f"{year.seconds:.0f}", f"{year.peak:.0f}", f"{year.cost:,.2f}"]
            )
            met.append(
                (f"{title}: under {most} s and 2 GB", year.seconds < most and year.peak < 2000)
            )
    print_table(["Tool", "Losses", "Seconds", "Peak MB", "Cost"], rows)
    return [target(*each) for each in met]
