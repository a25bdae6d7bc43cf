"""Pool, peer-to-peer and communities, with and without transaction costs.

Tables I and II of Baroche et al., by their plain algorithm and by our default one.
"""

import numpy as np
import pandas as pd
from common import band, figure, make_parser, positive, run_all, run_study, writing

import p2pgrid as pg

# The paper's penalties and tolerance, in MW.
RHO = {"pool": 500, "p2p": 10_000, "community": 500}
TOLERANCE_MW = 1e-7
FEES = (0, 5, 10, 15, 20, 25, 30)


def run(source, seed, layout, fee):
    case = source or pg.generate(50, seed=seed, communities=3)
    case = case.with_settings({"market.layout": layout, "market.fee_per_mwh": fee})
    result = pg.negotiate(case, progress=False)
    plain = pg.negotiate(
        case,
        rho=RHO[layout],
        stop="global",
        tolerance=TOLERANCE_MW,
        max_rounds=50_000,
        progress=False,
    )
    volume = result.trades.p_mw.abs()
    row = {
        "seed": seed,
        "layout": layout,
        "fee_per_mwh": fee,
        "welfare": -result.total_cost,
        "mean_trade_price_per_mwh": np.average(result.trades.trade_price_per_mwh, weights=volume),
        "produced_kw": 1000 * result.assets.p_mw.clip(lower=0).sum(),
        "traded_kw": 1000 * volume.sum() / 2,
        "rounds_plain": len(plain.history),
        "rounds_default": len(result.history),
    }
    if layout != "community":
        return row, None
    agents = result.agents.set_index("agent")
    balance = 1000 * agents[agents.community != ""].groupby("community").p_mw.sum()
    inside = balance.to_frame("balance_kw").assign(interior_price_per_mwh=agents.price_per_mwh)
    return row, inside.reset_index().assign(seed=seed, fee_per_mwh=fee)


def main():
    parser = make_parser(__doc__, "layouts", workers=True)
    parser.add_argument("case", nargs="?", help="default: synthetic markets of 50 agents")
    parser.add_argument("--samples", type=positive, default=10, help="of synthetic markets")
    parser.add_argument("--paper", action="store_true", help="one market, as in the paper")
    arguments = parser.parse_args()
    source = arguments.case and pg.load(arguments.case)
    seeds = range(1 if source or arguments.paper else arguments.samples)
    outcomes = run_all(
        run,
        [(source, seed, layout, fee) for seed in seeds for fee in FEES for layout in RHO],
        arguments.workers,
    )
    runs = pd.DataFrame(row for row, _ in outcomes)
    communities = pd.concat(inside for _, inside in outcomes if inside is not None)
    table = (
        runs[runs.fee_per_mwh.isin([0, 10])]
        .drop(columns="seed")
        .groupby(["fee_per_mwh", "layout"], sort=False)
        .mean()
    )
    files = {"runs": runs, "layouts": table.reset_index(), "communities": communities}
    with writing(arguments.out, files) as folder:
        runs["kept"] = (
            100 * runs.welfare / runs.groupby(["seed", "layout"]).welfare.transform("first")
        )
        panels = {
            "kept": "Welfare (% of that without fees)",
            "mean_trade_price_per_mwh": "Mean trade price (per MWh)",
            "rounds_plain": "Rounds of the plain algorithm",
            "rounds_default": "Rounds of the default algorithm",
        }
        with figure(folder / "transaction_costs", columns=2, rows=2) as axes:
            for ax, (column, label) in zip(axes, panels.items(), strict=True):
                for layout, of_layout in runs.groupby("layout", sort=False):
                    band(of_layout, "fee_per_mwh", column, label=layout, ax=ax)
                ax.set(xlabel="Fee on each side of a peer trade (per MWh)", ylabel=label)
            axes[0].legend()
    print(table.round(3).to_string(), end="\n\n")
    print(
        communities.query("seed == 0 and fee_per_mwh == 10")
        .iloc[:, :3]
        .round(2)
        .to_string(index=False)
    )


if __name__ == "__main__":
    run_study(main)
