"""A lossless market with and without grid limits (the paper's Figs. 4 to 6)."""

import argparse

import pandas as pd

import p2pgrid as pg
from p2pgrid.experiments.trends import levels, with_levels
from p2pgrid.io.output import write_tables, writing
from p2pgrid.plots.grid import line_loading, trade_distances
from p2pgrid.plots.style import figure


def findings(result: pg.Result) -> dict[str, float]:
    agents = with_levels(result.agents, result.case)
    distance = agents.electrical_distance_pu[agents.level == "transmission"]
    found = {
        "total cost": result.total_cost,
        "mean price of agents": agents.price_per_mwh.mean(),
        "highest price": agents.price_per_mwh.max(),
        "mean distance, transmission agents": distance.mean(),
        "its standard deviation": distance.std(),
    }
    for level, lines in result.lines.groupby(result.lines.grid.map(levels(result.case))):
        found[f"{level} lines at their rating"] = lines.loading_percent.between(99.99, 100.01).sum()
        found[f"{level} lines over it"] = (lines.loading_percent > 100.01).sum()
        found[f"highest {level} loading, %"] = lines.loading_percent.max()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="rts96-ieee33")
    parser.add_argument("--out", default="out/grid_constraints")
    arguments = parser.parse_args()
    case = pg.load(arguments.case, {"losses.model": "none"})
    free, limited = pg.clear(case, settings={"market.grid_limits": False}), pg.clear(case)
    results = {"without limits": free, "with limits": limited}

    overview = pd.DataFrame({label: findings(result) for label, result in results.items()})
    tables = {
        name: pd.concat(getattr(r, name).assign(grid_limits=r is limited) for r in results.values())
        for name in ("agents", "buses", "lines")
    }
    with writing(arguments.out) as folder:
        write_tables(folder, tables | {"overview": overview.reset_index(names="figure")})
        with figure(folder / "line_loading", columns=2) as (left, right):
            line_loading(results, level="transmission", ax=left)
            line_loading(results, level="distribution", ax=right)
        with figure(folder / "price_change", inches=(8, 6)) as (ax,):
            limited.plot.grid(against=free, ax=ax)
        with figure(folder / "trade_distances", inches=(5.5, 3.6)) as (ax,):
            trade_distances(results, level="transmission", ax=ax)
    print(overview.to_string(float_format="{:.6g}".format))


if __name__ == "__main__":
    main()
