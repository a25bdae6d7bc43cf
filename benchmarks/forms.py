"""The flagship case in each form and by each solver, from a loaded case to verified tables."""

from importlib.util import find_spec

from common import print_table, target, timed

import p2pgrid as pg
from p2pgrid.solvers import reuse


def clear(form, solver):
    def afresh():
        reuse.forget()
        return pg.clear(cases.pop(), form=form, solver=solver)

    # A case and a model of its own for each run, so that none finds another's work cached.
    cases = [pg.load("rts96-ieee33") for _ in range(1 if form == "literal" else 3)]
    return timed(afresh, len(cases))


def run():
    pg.clear("five-bus")  # imports
    runs = [
        ("compact", "clarabel"),
        ("compact", "highs"),
        ("compact", "ipopt"),
        ("per_agent", "clarabel"),
        ("literal", "clarabel"),
    ]
    seconds, rows = {}, []
    for form, solver in runs:
        if solver == "ipopt" and not find_spec("cyipopt"):
            continue
        seconds[form, solver], result = clear(form, solver)
        rows.append([form, solver, f"{seconds[form, solver]:.2f}", f"{result.total_cost:.4f}"])
    print_table(["Form", "Solver", "Seconds", "Cost"], rows)
    compact, literal = seconds["compact", "clarabel"], seconds["literal", "clarabel"]
    return [
        target(f"the flagship clears in under 1 s: {compact:.2f} s", compact < 1),
        target(
            f"at least 50 times as fast as the literal form: {literal / compact:.0f}",
            literal > 50 * compact,
        ),
    ]
