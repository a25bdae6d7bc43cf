"""A lossless market with and without grid limits (the paper's Figs. 4 to 6)."""

import numpy as np
import pandas as pd
from common import figure, make_parser, plain, run_study, with_levels, writing

import p2pgrid as pg


def findings(result: pg.Result) -> dict[str, float]:
    agents = with_levels(result.agents, result)
    distance = agents.electrical_distance_pu[agents.level == "transmission"]
    figures = {
        "total cost": result.total_cost,
        "mean price of agents": agents.price_per_mwh.mean(),
        "highest price": agents.price_per_mwh.max(),
        "mean distance, transmission agents": distance.mean(),
        "its standard deviation": distance.std(),
    }
    for level, lines in with_levels(result.lines, result).groupby("level"):
        figures[f"{level} lines at their rating"] = lines.loading_percent.between(
            99.99, 100.01
        ).sum()
        figures[f"{level} lines over it"] = (lines.loading_percent > 100.01).sum()
        figures[f"highest {level} loading, %"] = lines.loading_percent.max()
    return figures


def draw_loading(results, level, ax):
    """Fig. 4: the rated lines of one level, from the most to the least loaded."""
    ax.set_title(f"{level.capitalize()} lines")
    for label, result in results.items():
        lines = with_levels(result.lines, result)
        if "period" in lines:
            period = result.periods.set_index("period").eval("total_cost / hours").idxmax()
            lines = lines[lines.period == period]
            ax.set_title(f"Period {plain(str(period))}", loc="right", fontsize=8, color="grey")
        rated = lines[(lines.level == level) & np.isfinite(lines.rating_mva)]
        loading = rated.loading_percent.sort_values(ascending=False)
        ax.step(range(1, len(loading) + 1), loading, where="mid", label=label)
    ax.axhline(100, color="grey", linestyle="--", linewidth=1)
    ax.set(xlabel="Lines, most loaded first", ylabel="Loading (% of rating)", ylim=(0, None))
    ax.legend()


def draw_distances(results, ax):
    """Fig. 6: how far the transmission agents' trades reach."""
    distances = {}
    for label, result in results.items():
        agents = with_levels(result.agents, result)
        distance = agents.electrical_distance_pu[agents.level == "transmission"].dropna()
        distances[f"{label}: mean {distance.mean():.3g}, s.d. {distance.std():.2g}"] = distance
    edges = np.histogram_bin_edges(pd.concat(distances), 24)
    ax.hist(list(distances.values()), edges, label=list(distances))
    ax.set(xlabel="Electrical distance of trades (pu on 100 MVA)", ylabel="Agents")
    ax.set(title="Transmission agents", ymargin=0.25)
    ax.legend(loc="upper left")


def main() -> None:
    parser = make_parser(__doc__, "grid_constraints")
    parser.add_argument("case", nargs="?", default="rts96-ieee33")
    arguments = parser.parse_args()
    case = pg.load(arguments.case, {"losses.model": "none"})
    free, limited = pg.clear(case, settings={"market.grid_limits": False}), pg.clear(case)
    results = {"without limits": free, "with limits": limited}

    overview = pd.DataFrame({label: findings(result) for label, result in results.items()})
    tables = {
        name: pd.concat(getattr(r, name).assign(grid_limits=r is limited) for r in results.values())
        for name in ("agents", "buses", "lines")
    }
    files = tables | {"overview": overview.reset_index(names="figure")}
    with writing(arguments.out, files) as folder:
        with figure(folder / "line_loading", columns=2) as (left, right):
            draw_loading(results, level="transmission", ax=left)
            draw_loading(results, level="distribution", ax=right)
        with figure(folder / "price_change", inches=(8, 6)) as (ax,):
            limited.plot.grid(against=free, ax=ax)
        with figure(folder / "trade_distances", inches=(5.5, 3.6)) as (ax,):
            draw_distances(results, ax)
    print(overview.to_string(float_format="{:.6g}".format))


if __name__ == "__main__":
    run_study(main)
