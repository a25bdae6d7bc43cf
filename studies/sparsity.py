"""A peer-to-peer market as partnerships are removed (Figs. 2 and 3 of Baroche et al.)."""

import numpy as np
import pandas as pd
from common import band, figure, make_parser, positive, run_all, run_study, writing

import p2pgrid as pg

PLAIN = {"rho": 10_000, "stop": "global", "tolerance": 1e-7}


def run(case, percent, seed):
    row = {"sparsity_percent": percent, "seed": seed}
    try:
        thinned = pg.thin(case, percent / 100, seed=seed)
        pg.clear(thinned)  # far quicker than a negotiation at finding that there is no deal
        result, plain = (pg.negotiate(thinned, progress=False, **how) for how in ({}, PLAIN))
    except pg.ClearingError as error:
        return row | {"status": "infeasible" if isinstance(error, pg.InfeasibleError) else "failed"}
    price = np.average(result.trades.trade_price_per_mwh, weights=result.trades.p_mw.abs())
    return row | {
        "status": "optimal",
        "welfare": -result.total_cost,
        "mean_trade_price_per_mwh": price,
        "rounds_plain": len(plain.history),
        "rounds_default": len(result.history),
        "messages_plain": plain.summary["messages"],
        "messages_default": result.summary["messages"],
    }


def main():
    parser = make_parser(__doc__, "sparsity", workers=True)
    parser.add_argument("case", nargs="?", help="default: a synthetic market of 50 agents")
    parser.add_argument("--samples", type=positive, default=6, help="graphs at each step of 5 %%")
    parser.add_argument("--paper", action="store_true", help="1,000 graphs at each step")
    arguments = parser.parse_args()
    case = pg.load(arguments.case or pg.generate(50), {"market.fee_per_mwh": 10})
    seeds = range(1000 if arguments.paper else arguments.samples)
    runs = pd.DataFrame(
        run_all(
            run,
            [(case, percent, seed) for percent in range(0, 100, 5) for seed in seeds],
            arguments.workers,
        )
    )
    groups = runs.assign(cleared_percent=100 * (runs.status == "optimal")).drop(
        columns=["seed", "status"]
    )
    table = groups.groupby("sparsity_percent").mean()
    with writing(arguments.out, {"runs": runs, "sparsity": table.reset_index()}) as folder:
        with figure(folder / "outcomes", columns=3, inches=(3.6, 3.2)) as (left, middle, right):
            band(runs, "sparsity_percent", "welfare", ax=left).set_ylabel("Welfare (per hour)")
            band(runs, "sparsity_percent", "mean_trade_price_per_mwh", ax=middle).set_ylabel(
                "Mean trade price (per MWh)"
            )
            right.plot(table.cleared_percent)
            right.set(ylabel="Markets that clear (%)", ylim=(0, 105))
            for ax in (left, middle, right):
                ax.set(xlabel="Partnerships removed (%)", xlim=(0, 100))
        with figure(folder / "convergence", columns=2) as axes:
            for ax, measure in zip(axes, ("rounds", "messages"), strict=True):
                for how in ("plain", "default"):
                    band(
                        runs,
                        "sparsity_percent",
                        f"{measure}_{how}",
                        label=f"{how} algorithm",
                        ax=ax,
                    )
                ax.set(
                    xlabel="Partnerships removed (%)", ylabel=measure.capitalize(), ylim=(0, None)
                )
                ax.legend()
    print(table.round(1).to_string())


if __name__ == "__main__":
    run_study(main)
