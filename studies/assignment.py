"""Negotiation, and who gains under each core payoff (Figs. 1 to 3 of Raja and Grammatico)."""

import numpy as np
import pandas as pd
from common import figure, make_parser, plain, run_study, writing

import p2pgrid as pg

LABELS = {"seller_optimal": "Seller-optimal", "tau": "τ-value", "buyer_optimal": "Buyer-optimal"}


def main():
    parser = make_parser(__doc__, "assignment")
    parser.add_argument("folder", nargs="?", default="three-by-three")
    arguments = parser.parse_args()
    results = {payoff: pg.match(arguments.folder, payoff=payoff) for payoff in LABELS}
    rows = pd.concat(result.participants.assign(core=name) for name, result in results.items())
    rows["gain_percent"] = 100 * rows.gain / rows.income_alone.abs()
    sides = rows.groupby(["core", "side"], sort=False).agg(
        {"payoff": "sum", "gain_percent": "mean"}
    )
    sides["welfare_percent"] = 100 * sides.payoff / results["tau"].welfare
    history = results["tau"].history
    files = {"participants": rows, "sides": sides.reset_index(), "history": history}
    with writing(arguments.out, files) as folder:
        with figure(folder / "negotiation") as (ax,):
            for (pair, buyer, seller), rounds in history.groupby(["pair", "buyer", "seller"]):
                label = plain(f"{buyer} and {seller}") if pair < 6 else None
                ax.plot(rounds["round"], rounds.distance_to_tau, marker=".", label=label)
            ax.set(xlabel="Round", ylabel="Distance to the τ-value")
            ax.set_yscale("symlog", linthresh=1e-10)
            ax.set_ylim(bottom=0)
            ax.legend()
        for name, column, label in (
            ("welfare", "welfare_percent", "Share of the welfare (%)"),
            ("gains", "gain_percent", "Mean gain over the grid alone (%)"),
        ):
            with figure(folder / name) as (ax,):
                for shift, (side, by_payoff) in zip(
                    (-0.2, 0.2), sides[column].unstack().items(), strict=False
                ):
                    bars = ax.bar(
                        np.arange(3) + shift, by_payoff[list(LABELS)], 0.4, label=f"{side}s"
                    )
                    ax.bar_label(bars, fmt="%.0f")
                ax.set_xticks(range(3), LABELS.values())
                ax.set(ylabel=label, ymargin=0.1)
                ax.grid(axis="x", visible=False)
                ax.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    print(sides.round(3).to_string())


if __name__ == "__main__":
    run_study(main)
