"""A year of a SimBench neighbourhood under each loss policy: what does each home pay for losses?

It needs the extra `simbench`. SimBench's data are under the Open Database License.
"""

import pandas as pd
from common import figure, make_parser, positive, run_all, run_study, writing

import p2pgrid as pg
from p2pgrid.choices import POLICIES

GRID = "1-LV-semiurb4--2-sw"
TARIFF = {"supplier.import_price_per_kwh": 0.30, "supplier.export_price_per_kwh": 0.08}
PERIODS_A_DAY = 96


def bills_under(policy, grid, settings):
    case = pg.load(f"simbench:{grid}", settings)
    return pg.clear(case, policy=policy, trades=False).bills.assign(policy=policy)


def overview(bills):
    return pd.DataFrame(
        {
            "policy": policy,
            "bills": homes.bill.sum(),
            "saving_on_retail": homes.saving_on_retail.sum(),
            "losses": homes.losses.sum(),
            "least_losses": homes.losses.min(),
            "median_losses": homes.losses.median(),
            "most_losses": homes.losses.max(),
            "homes_above_retail": (homes.saving_on_retail < -0.005).sum(),
        }
        for policy, homes in bills.groupby("policy", sort=False)
    )


def main() -> None:
    parser = make_parser(__doc__, "simbench_year", workers=True)
    parser.add_argument("--grid", default=GRID, metavar="CODE", help=f"default: {GRID}")
    parser.add_argument("--days", type=positive, metavar="N", help="default: the whole year")
    parser.add_argument("--start", metavar="DATE", help="with --days, the first day")
    options = parser.parse_args()
    periods = options.days and options.days * PERIODS_A_DAY
    settings = TARIFF | {"time.periods": periods, "time.start": options.start}
    tasks = [(policy, options.grid, settings) for policy in POLICIES]
    bills = pd.concat(run_all(bills_under, tasks, options.workers), ignore_index=True)
    tables = {"bills": bills, "overview": overview(bills)}
    with (
        writing(options.out, tables) as folder,
        figure(folder / "homes", columns=2) as (left, right),
    ):
        for ax, column, title in (
            (left, "losses", "What each home pays for losses"),
            (right, "saving_on_retail", "What each home saves on its retail bill"),
        ):
            for policy, homes in bills.groupby("policy", sort=False):
                ranked = homes[column].sort_values().to_numpy()
                ax.plot(range(1, len(ranked) + 1), ranked, marker=".", label=policy)
            ax.set(title=title, xlabel="Homes, from the least to the most", ylabel="EUR")
        # A few large producers save a hundred times what the others lose.
        right.set_yscale("symlog", linthresh=max(bills.saving_on_retail.abs().median(), 0.01))
        left.legend()
    print(tables["overview"].round(2).to_string(index=False))


if __name__ == "__main__":
    run_study(main)
