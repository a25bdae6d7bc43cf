"""An energy collective under each goal (Table I and Figs. 4 and 5 of Moret and Pinson)."""

import pandas as pd
from common import MARKERS, figure, make_parser, positive, run_all, run_study, writing

import p2pgrid as pg
from p2pgrid.choices import GOALS
from p2pgrid.examples import home_collective, synthetic_homes

PENALTIES = (0, 1, 2, 5, 10, 20, 30, 50, 100)
# Community fees to try at the paper's penalty of 1, as the fee decides what penalty is enough.
FEES = (1, 0.1, 0.03)
FIGURES = ["total_cost", "goal_cost", "import_mwh", "export_mwh", "peak_import_mw"]
INDICATORS = {"qos": "QoS", "qoe": "QoE", "mim": "MiM"}


def metered(arguments):
    homes, price = pg.read_ausgrid(arguments.ausgrid), pg.read_aemo(arguments.aemo)
    first = [column.removeprefix("load") for column in homes if column.startswith("load_")][:15]
    homes = homes[[column for column in homes if column[column.index("_") :] in first]]
    if homes.index.intersection(price.index).empty:
        print("The files cover different years; prices are matched by day of the year.")
        by_date = price.groupby(price.index.strftime("%m-%d %H")).first()
        price = pd.Series(by_date.reindex(homes.index.strftime("%m-%d %H")).to_numpy(), homes.index)
    both = homes.join(price.rename("price")).dropna()
    # Whole days in one unbroken run, so that horizons and daily budgets line up.
    both = both[both.groupby(both.index.normalize()).price.transform("size") == 24]
    if both.empty:
        raise pg.InputError("the Ausgrid and AEMO files share no whole day. Give others.")
    run = (both.index.to_series().diff() > pd.Timedelta(hours=1)).cumsum()
    both = both[run == run.mode()[0]][: 24 * (arguments.days or len(both))]
    return home_collective(both.drop(columns="price"), both.price, name="metered homes")


def clear(case, **collective):
    return pg.clear(case, settings={"collective": collective}, trades=False, progress=False)


def under_goal(case, goal):
    result = clear(case, goal=goal)
    spreads = [name + part for name in INDICATORS for part in ("", "_deviation")]
    row = {"goal": goal} | {key: result.summary[key] for key in FIGURES + spreads}
    return row, result.periods.assign(goal=goal), result.bills.assign(goal=goal)


def under_penalty(case, penalty, fee):
    case = case.with_settings({"market.community_fee_per_mwh": fee})
    summary = clear(case, goal="min_max_import", max_import_penalty_per_mwh=penalty).summary
    indicators = {name: summary[name] for name in INDICATORS}
    return {"max_import_penalty_per_mwh": penalty, **indicators, "community_fee_per_mwh": fee}


def draw(folder, periods, penalties):
    imports = 1000 * periods.pivot(index="period", columns="goal", values="import_mw")
    first = max(0, imports.market.argmax() // 24 * 24 - 24)
    with figure(folder / "imports", inches=(7, 3.6)) as (ax,):
        for goal, style in zip(
            ("individual", "market", "peak_shaving"), (":", "-", "--"), strict=True
        ):
            ax.stairs(
                imports[goal][first : first + 72],
                label=goal,
                linestyle=style,
                baseline=None,
                linewidth=1.5,
            )
        ax.set(
            xlabel=f"Hours from {imports.index[first]:%Y-%m-%d}",
            ylabel="Import (kW)",
            ylim=(0, None),
        )
        ax.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    with figure(folder / "fairness", inches=(5.5, 3.6)) as (ax,):
        for (name, label), marker in zip(INDICATORS.items(), MARKERS, strict=False):
            ax.plot(penalties.iloc[:, 0], penalties[name], marker=marker, label=label)
        ax.set_xscale("symlog", linthresh=1)
        ax.set_xticks(PENALTIES, map(str, PENALTIES))
        ax.set(xlabel="Penalty on the largest import (per MWh)", ylabel="Mean indicator")
        ax.legend()


def main():
    parser = make_parser(__doc__, "collectives", workers=True)
    parser.add_argument(
        "--days", type=positive, help="default: the bundled week, or all of your files"
    )
    parser.add_argument("--paper", action="store_true", help="a synthetic year")
    parser.add_argument("--ausgrid", nargs="+", metavar="FILE", help="its first 15 homes are used")
    parser.add_argument("--aemo", nargs="+", metavar="FILE")
    arguments = parser.parse_args()
    if bool(arguments.ausgrid) != bool(arguments.aemo):
        parser.error("give both --ausgrid and --aemo")
    days = 365 if arguments.paper else arguments.days
    if arguments.ausgrid:
        case = metered(arguments)
    else:
        case = home_collective(*synthetic_homes(days)) if days else pg.load("collective-15")
    rows, periods, bills = zip(
        *run_all(under_goal, [(case, goal) for goal in GOALS], arguments.workers), strict=True
    )
    fee = case.settings.market.community_fee_per_mwh
    by_penalty, by_fee = [(case, each, fee) for each in PENALTIES], [(case, 1, f) for f in FEES]
    tables = {
        "goals": pd.DataFrame(rows),
        "periods": pd.concat(periods),
        "bills": pd.concat(bills),
        "penalties": pd.DataFrame(run_all(under_penalty, by_penalty, arguments.workers)),
        "fees": pd.DataFrame(run_all(under_penalty, by_fee, arguments.workers)),
    }
    with writing(arguments.out, tables) as folder:
        draw(folder, tables["periods"], tables["penalties"])
    print(tables["goals"].to_string(index=False, float_format="{:.4g}".format))


if __name__ == "__main__":
    run_study(main)
