"""What the linear grid models get wrong in prices, losses and payments. Needs the extra `ipopt`."""

import pandas as pd
from common import MARKERS, figure, make_parser, run_study, with_levels, writing

import p2pgrid as pg

LOSSES = {
    "linear_mw": "linear models",
    "power_flow_mw": "their dispatch, in AC",
    "ac_mw": "cleared under ac",
}
PAYMENTS = {"borne_loss_cost_per_h": "for losses", "borne_revenue": "in all"}


def prices(linear: pg.Result, exact: pg.Result) -> pd.DataFrame:
    rows = linear.buses[["grid", "bus"]].assign(
        linear_per_mwh=linear.buses.price_per_mwh,
        ac_per_mwh=exact.buses.price_per_mwh,
        error_per_mwh=linear.buses.price_per_mwh - exact.buses.price_per_mwh,
    )
    return with_levels(rows, linear)


def losses(linear: pg.Result, exact: pg.Result) -> pd.DataFrame:
    rows = linear.operators[["grid"]].assign(
        linear_mw=linear.operators.losses_mw,
        power_flow_mw=linear.check_ac("all").operators.ac_losses_mw,
        ac_mw=exact.operators.losses_mw,
    )
    return with_levels(rows, linear)


def payments(linear: pg.Comparison, exact: pg.Comparison) -> pd.DataFrame:
    """Each agent's payments under each policy, with its share of its manager's losses."""
    keys = ["policy", "agent", "grid"]
    rows = linear.totals[[*keys, *PAYMENTS]].merge(
        exact.totals[[*keys, *PAYMENTS]], on=keys, suffixes=("", "_ac")
    )
    return with_levels(rows, linear.lossless)


def payment_errors(rows: pd.DataFrame) -> pd.DataFrame:
    """The agents' errors, summed without their signs, in percent of their payments under `ac`."""
    groups, errors = [rows.level, rows.policy], {}
    for column, label in PAYMENTS.items():
        exact = rows[f"{column}_ac"]
        error = (rows[column] - exact).abs().groupby(groups, sort=False).sum()
        errors[label] = 100 * error / exact.abs().groupby(groups, sort=False).sum()
    return pd.DataFrame(errors)


def draw_level(level: str, buses, grids, errors, panels) -> None:
    price_ax, loss_ax, payment_ax = panels
    price_ax.axline((buses.ac_per_mwh.mean(),) * 2, slope=1, color="black", linewidth=0.8)
    price_ax.plot(buses.ac_per_mwh, buses.linear_per_mwh, MARKERS[0], markersize=3, alpha=0.6)
    price_ax.set(
        title=f"{level.capitalize()}: nodal prices",
        xlabel="under ac, per MWh",
        ylabel="under the linear models, per MWh",
    )
    bars = loss_ax.bar([label.replace(" ", "\n", 1) for label in LOSSES.values()], grids)
    loss_ax.bar_label(bars, fmt="{:.4g}")
    loss_ax.set(title="Losses", ylabel="MW")
    errors.plot.bar(ax=payment_ax, rot=0, xlabel="", grid=True)
    payment_ax.set(title="Error in agents' payments", ylabel="% of the payments under ac")
    payment_ax.margins(y=0.25)
    payment_ax.legend(ncols=2, loc="upper right")
    for ax in (loss_ax, payment_ax):
        ax.grid(visible=False, axis="x")


def main() -> None:
    parser = make_parser(__doc__, "against_ac")
    parser.add_argument("case", nargs="?", default="rts96-ieee33")
    arguments = parser.parse_args()
    case = pg.load(arguments.case)
    exact, linear = pg.compare(case, shares=(), grid_model="ac"), pg.compare(case, shares=())
    results = linear.results["socialized"], exact.results["socialized"]
    buses, grids, paid = prices(*results), losses(*results), payments(linear, exact)
    periods = len(grids) / grids.grid.nunique()
    lost, errors = grids.groupby("level")[list(LOSSES)].sum() / periods, payment_errors(paid)
    levels = paid.level.drop_duplicates().sort_values(ascending=False)
    with (
        writing(arguments.out, {"prices": buses, "losses": grids, "payments": paid}) as folder,
        figure(folder / "against_ac", columns=3, rows=len(levels), inches=(3.8, 3.2)) as panels,
    ):
        for row, level in enumerate(levels):
            tables = buses[buses.level == level], lost.loc[level], errors.loc[level]
            draw_level(level, *tables, panels[3 * row : 3 * row + 3])
    price_errors = buses.error_per_mwh.abs().groupby(buses.level).agg(["median", "mean", "max"])
    print("Total cost: {:,.2f}, and {:,.2f} under ac".format(*(r.total_cost for r in results)))
    for title, table in (
        ("Error in nodal prices, per MWh", price_errors),
        ("Losses, MW", lost),
        ("Error in agents' payments, %", errors),
    ):
        print(f"\n{title}", table.to_string(float_format="{:.2f}".format), sep="\n")


if __name__ == "__main__":
    run_study(main)
