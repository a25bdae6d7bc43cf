"""What simple network charges lose against the optimum, on the flagship case and in the village.

Each is asked to recover what the operators earn in the optimum, from losses and congestion.
"""

import pandas as pd
from common import figure, make_parser, run_study, writing

import p2pgrid as pg

CASES = {"rts96-ieee33": {}, "village": {"time.start": "2025-04-07 12:00", "time.periods": 24}}
DRAWN = ("welfare_lost", "largest_excess_percent", "income")


def main() -> None:
    options = make_parser(__doc__, "charges", workers=True).parse_args()
    comparisons = {}
    for name, settings in CASES.items():
        case = pg.load(name, settings)
        surplus = pg.clear(case).operators.surplus.sum()
        comparisons[name] = pg.compare_charges(case, recover=surplus, workers=options.workers)
    tables = {
        table: pd.concat(
            getattr(each, table).assign(case=name) for name, each in comparisons.items()
        )
        for table in ("overview", "rates")
    }
    with (
        writing(options.out, tables) as folder,
        figure(folder / "rates", columns=len(DRAWN), rows=len(CASES)) as axes,
    ):
        panels = iter(axes)
        for name, comparison in comparisons.items():
            for what in DRAWN:
                ax = comparison.plot.rates(what, ax=next(panels))
                ax.set_title(f"{name}: {ax.get_title('left').lower()}")
    print(*comparisons.values(), sep="\n\n")


if __name__ == "__main__":
    run_study(main)
