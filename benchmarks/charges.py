"""Network charges on the flagship case."""

from common import target, timed

import p2pgrid as pg
from p2pgrid.solvers import reuse


def run():
    def afresh():
        reuse.forget()
        return pg.clear(case, settings={"charges.rule": "distance", "charges.rate_per_mwh": 1})

    case = pg.load("rts96-ieee33")
    seconds = timed(afresh)[0]
    comparison = pg.compare_charges(case, recover=10_000, progress=False)
    whole = f"{comparison.seconds:.0f} s for {len(comparison.rates)} markets"
    return [
        target(f"the flagship clears under a distance charge in 5 s: {seconds:.1f} s", seconds < 5),
        target(f"its comparison takes under 2 minutes: {whole}", comparison.seconds < 120),
    ]
