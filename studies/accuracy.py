"""Each grid model and loss model against an AC power flow of the dispatch that it clears."""

import numpy as np
import pandas as pd
from common import MARKERS, figure, make_parser, plain, run_study, writing

import p2pgrid as pg
from p2pgrid.choices import LOSS_MODELS

# The convex models. `ac` is left out, as it needs Ipopt and takes far longer.
GRID_MODELS = ("ptdf", "linear_ac", "branch_flow")
CASES = {
    "pandapower:case33bw": {},
    # Its fixed loads overload a transformer, so with limits no accurate model clears.
    "pandapower:create_cigre_network_mv": {"market.grid_limits": False},
    "rts96-ieee33": {},
}


def findings(case: pg.Case, grid_model: str, losses: str) -> dict[str, object]:
    row = {"case": case.name, "grid_model": grid_model, "loss_model": losses}
    try:
        check = pg.clear(case.with_settings(grid_model=grid_model, losses=losses)).check_ac()
    except pg.P2PGridError as error:
        print(f"{case.name}, {grid_model}, {losses}: {error}")
        return row
    ac = check.summary
    return row | ac | {"error_percent": 100 * ac["losses_error_mw"] / ac["ac_losses_mw"]}


def draw(rows: pd.DataFrame, ax) -> None:
    for count, (model, runs) in enumerate(rows.groupby("grid_model", sort=False)):
        places = np.arange(len(runs)) + 0.18 * (count - 1)
        ax.plot(places, runs.error_percent, MARKERS[count], label=model)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_xticks(range(len(LOSS_MODELS)), LOSS_MODELS)
    ax.set(title=plain(rows.case.iloc[0]), xlabel="loss model", ylabel="error in losses, % of AC")


def main() -> None:
    parser = make_parser(__doc__, "accuracy")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    tables = [
        pd.DataFrame(findings(case, grid, losses) for grid in GRID_MODELS for losses in LOSS_MODELS)
        for case in (pg.load(name, CASES.get(name)) for name in arguments.cases)
    ]
    table = pd.concat(tables)
    with (
        writing(arguments.out, {"accuracy": table}) as folder,
        figure(folder / "loss_errors", columns=len(tables), inches=(3.8, 3.4)) as panels,
    ):
        for rows, ax in zip(tables, panels, strict=True):
            draw(rows, ax)
        panels[0].legend(title="feeders' grid model")
    shown = ["case", "grid_model", "loss_model", "ac_losses_mw", "error_percent"]
    shown += ["max_vm_error_pu", "max_p_error_mw", "violations"]
    print(table[shown].to_string(index=False, float_format="{:.5g}".format))


if __name__ == "__main__":
    run_study(main)
