"""The grid model `ac`: on the flagship case, beside PYPOWER, and against pglib's AC costs."""

import pickle
import sys
import tempfile
from pathlib import Path

import pglib
from common import measured, print_table, target, timed
from peers import POOL

import p2pgrid as pg
from p2pgrid.io.grids.matpower_script import read_variables
from p2pgrid.solvers import reuse


def flagship():
    def afresh():
        reuse.forget()
        return pg.clear(cases.pop(), grid_model="ac")

    cases = [pg.load("rts96-ieee33") for _ in range(3)]
    seconds, result = timed(afresh)
    check = result.check_ac()
    error = 1000 * abs(check.summary["losses_error_mw"])
    return [
        target(f"the flagship clears in under 5 s: {seconds:.1f} s", seconds < 5),
        target(
            f"it breaks no limit, and is within 1 kW of AC: {error:.0e}", check.ok and error < 1
        ),
    ]


def beside_pypower(name="case2869_pegase"):
    source = pglib.path(name)
    with tempfile.TemporaryDirectory() as scratch:
        folder, fields = Path(scratch), read_variables(source.read_text(), source.name)
        matrices = {key: fields[key] for key in ("bus", "gen", "branch", "gencost")}
        case = matrices | {"version": "2", "baseMVA": fields["baseMVA"].item()}
        (folder / "case.pickle").write_bytes(pickle.dumps(case))
        runs = {
            "p2pgrid": measured(folder, "p2pgrid", source, *POOL, "--grid-model", "ac"),
            "PYPOWER": measured(folder, "pypower", folder / "case.pickle"),
        }
    print_table(
        ["Tool", "Seconds", "Peak MB", "Cost"],
        ([tool, f"{run[0]:.1f}", f"{run[2]:.0f}", f"{run[3]:,.0f}"] for tool, run in runs.items()),
    )
    share, megabytes = runs["p2pgrid"][0] / runs["PYPOWER"][0], runs["p2pgrid"][2]
    return [
        target(f"{name} takes at most 0.25 of PYPOWER's time: {share:.2f}", share <= 0.25),
        target(f"in under 1 GB: {megabytes:.0f} MB", megabytes < 1000),
    ]


def examine(name, cost):
    result = pg.clear(pglib.path(name), grid_model="ac", trades=False)
    excess = result.total_cost / cost - 1
    if excess > 1e-4:
        return "dearer", f"{excess:.1e}"
    if excess < -1e-4:
        return "cheaper" if result.check_ac().ok else "not feasible in AC", f"{excess:.1e}"
    return "equal", f"{excess:.1e}"


def against_pglib(words=()):
    tally = pglib.tallied(pglib.baseline(3000, words), examine)
    share = (tally["equal"] + tally["cheaper"]) / tally.total()
    return [target(f"at least 95 % reach pglib's cost: {pglib.counts(tally)}", share >= 0.95)]


def run():
    return flagship() + beside_pypower() + against_pglib()


if __name__ == "__main__":  # only pglib's cases whose names hold one of the given words
    sys.exit(0 if all(against_pglib(sys.argv[1:])) else 1)
