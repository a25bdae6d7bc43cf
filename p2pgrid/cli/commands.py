"""What each command does."""

from __future__ import annotations

import importlib.util
import os
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import p2pgrid as pg
from p2pgrid.cli import text
from p2pgrid.cli.parser import setting_value
from p2pgrid.experiments import comparison as comparisons
from p2pgrid.io.output import check_target, write_json, write_tables, writing
from p2pgrid.jobs.ledger import discard
from p2pgrid.report.markup import count
from p2pgrid.report.page import is_drawn
from p2pgrid.results import writing as results
from p2pgrid.results.result import record_of, write_into
from p2pgrid.results.saved_folder import FORMAT
from p2pgrid.results.units import Units

REPORT = "report.html"
MAP = "map.html"
SOLVING = ("solver", "time_limit", "max_iterations")
CENTRAL = (*SOLVING, "form")
CHARGING = ("rates", "recover")
METERING = (
    *("unit", "stamps", "timezone", "cumulative", "hours", "fill", "start", "end"),
    *("date_order", "sheet", "columns", "names"),
)
NEGOTIATING = (
    "rho",
    "stop",
    "tolerance",
    "dual_tolerance",
    "max_rounds",
    "message_loss",
    "max_delay",
    "seed",
)


def check(arguments: Namespace) -> None:
    print(_case(arguments), "The case is valid. It has not been cleared.", sep="\n\n")


def clear(arguments: Namespace) -> None:
    if arguments.excel and arguments.out is None:
        raise pg.InputError("--excel needs --out DIR, in which it writes results.xlsx.")
    if arguments.parquet and arguments.out is None:
        raise pg.InputError("--parquet needs --out DIR, in which it writes the tables.")
    _check_out(arguments, *results.FILES, REPORT, MAP)
    _check_out(arguments, *(results.AC_FILES if arguments.check_ac else ()))
    _check_out(arguments, *(results.PARQUET_FILES if arguments.parquet else ()))
    is_admm = arguments.method == "admm"
    if misplaced := _given(arguments, CENTRAL if is_admm else NEGOTIATING):
        flags = ", ".join("--" + name.replace("_", "-") for name in misplaced)
        raise pg.InputError(f"{flags} cannot go with --method {arguments.method}. Remove one.")
    options = _given(arguments, (*CENTRAL, *NEGOTIATING, "trades", "workers", "parquet"))
    mechanism = pg.negotiate if is_admm else pg.clear
    case = _case(arguments)
    if arguments.check_ac:
        from p2pgrid.results.ac import require_grid

        require_grid(case)
    with _resumable(arguments.out if case.settings.time else None) as progress:
        try:
            result = mechanism(case, **options, checkpoint=progress)
        except pg.ConvergenceError as error:
            if arguments.out is not None:
                _save_history(error, arguments.out)
            raise
        _report(result, arguments)


@contextmanager
def _resumable(out: str | None) -> Iterator[Path | None]:
    """A folder beside the output for finished work. It outlives only a run that is cut short."""
    if out is None:
        yield None
        return
    target = Path(out).expanduser().resolve()
    # Where `out` has no room beside it, such as a mounted folder, the work is kept inside.
    can_write_beside = not target.parent.exists() or os.access(target.parent, os.W_OK)
    folder = Path(f"{target}.progress") if can_write_beside else target / ".progress"
    try:
        yield folder
    except KeyboardInterrupt:
        if folder.exists():
            print(
                f"Finished work is in {folder}; the same command goes on from there.",
                file=sys.stderr,
            )
        raise
    except pg.ClearingError as error:
        # A solver may fail on a lost worker or a time limit, and then a second try can go on.
        if not isinstance(error, pg.SolverError):
            discard(folder)
        raise
    discard(folder)


def _report(result: pg.Result, arguments: Namespace) -> None:
    ac = record_of(result).check_ac_throughout() if arguments.check_ac else None
    has_map = is_drawn(result.case, arguments.figures)
    if arguments.out is not None:
        with writing(arguments.out) as folder:
            write_into(folder, result, ac)
            result.report(folder / REPORT, figures=arguments.figures)
            if has_map:
                result.explore(folder / MAP)
            if arguments.excel:
                result.to_excel(folder / "results.xlsx")
    findings = [text.of_ac_check(ac, Units.of(result.case))] if ac else []
    what = "Tables, report and map" if has_map else "Tables and report"
    print(result, *findings, text.of_output(arguments.out, what), sep="\n\n")


def _compare_charges(arguments: Namespace) -> None:
    from p2pgrid.experiments.charge_comparison import FILES

    _check_out(arguments, *FILES, REPORT)
    options = _given(arguments, (*SOLVING, *CHARGING))
    comparison = pg.compare_charges(_case(arguments), **options)
    if arguments.out is not None:
        from p2pgrid.experiments.saved_as_tables import write_comparison
        from p2pgrid.plots.charges import save_figures

        with writing(arguments.out) as folder:
            write_comparison(comparison, folder)
            save_figures(comparison, folder)
            comparison.report(folder / REPORT, figures=True)
    print(comparison, text.of_output(arguments.out, "Tables, figures and report"), sep="\n\n")


def compare(arguments: Namespace) -> None:
    if arguments.charges:
        _compare_charges(arguments)
        return
    for name in _given(arguments, CHARGING):
        raise pg.InputError(f"--{name} is for network charges. Add --charges, or remove it.")
    _check_out(arguments, *comparisons.FILES, REPORT)
    comparison = pg.compare(_case(arguments), **_given(arguments, SOLVING))
    if arguments.out is not None:
        from p2pgrid.experiments.saved_as_tables import write_comparison
        from p2pgrid.experiments.trends import trend_table
        from p2pgrid.plots.policies import save_figures

        with writing(arguments.out) as folder:
            write_comparison(comparison, folder)
            write_tables(folder, {"trends": trend_table(comparison)})
            save_figures(comparison, folder)
            comparison.report(folder / REPORT, figures=True)
    print(comparison, text.of_output(arguments.out, "Tables, figures and report"), sep="\n\n")


def sweep(arguments: Namespace) -> None:
    vary = dict(arguments.vary)
    if len(vary) < len(arguments.vary):
        raise pg.InputError("--vary names a key twice. List all its values at once, as in KEY=A,B.")
    _check_out(arguments, "sweep.csv", "summary.json")
    fixed = dict(arguments.settings) | _given(
        arguments, (*SOLVING, "method", "policy", "losses", "grid_model")
    )
    started = time.perf_counter()
    with _resumable(arguments.out) as progress:
        table = pg.sweep(
            arguments.case,
            vary,
            seeds=arguments.seeds,
            settings=fixed,
            workers=arguments.workers,
            checkpoint=progress,
        )
        seconds = time.perf_counter() - started
        if arguments.out is not None:
            runs = table.status.value_counts().to_dict()
            summary = {"case": arguments.case, "vary": vary, "settings": fixed, "runs": runs}
            _save(arguments.out, {"sweep": table}, summary | {"seconds": seconds})
    print(text.of_sweep(table, seconds), text.of_output(arguments.out, "Rows"), sep="\n\n")
    if not (table.status == "optimal").any():
        raise pg.ClearingError(f"no run cleared. The first: {table.reason[0]}")


def match(arguments: Namespace) -> None:
    from p2pgrid.clearing.assignment import matching

    _check_out(arguments, *matching.FILES)
    options = _given(arguments, ("payoff", "operator", "seed"))
    result = pg.match(arguments.folder, settings=dict(arguments.settings), **options)
    if arguments.out is not None:
        result.save(arguments.out)
    print(result, text.of_output(arguments.out, "Tables"), sep="\n\n")


def app(arguments: Namespace) -> None:
    if any(importlib.util.find_spec(name) is None for name in ("dash", "dash_cytoscape")):
        raise pg.InputError(
            "the app needs Dash. Install p2pgrid with its extra: pip install '.[app]'."
        )
    from p2pgrid.app.server import serve

    serve(arguments.host, arguments.port)


def new(arguments: Namespace) -> None:
    from p2pgrid.examples.flagship import NAME
    from p2pgrid.examples.new import new_case

    if arguments.meters:
        _new_from_meters(arguments)
        return
    for name in _given(arguments, (*METERING, "buses")):
        raise pg.InputError(f"--{name.replace('_', '-')} needs --meters. Add it, or remove this.")
    source = arguments.source or ("five-bus" if arguments.feeders is None else NAME)
    new_case(arguments.folder, source, arguments.feeders)
    print(
        f"Wrote a case in {arguments.folder}. Edit it, then run: p2pgrid clear {arguments.folder} "
        "--out results"
    )


def _new_from_meters(arguments: Namespace) -> None:
    from p2pgrid.case.settings import EXAMPLE_TARIFF_NOTE
    from p2pgrid.examples.new import new_metered_case

    if arguments.feeders is not None:
        raise pg.InputError("--feeders cannot go with --meters. Remove one.")
    options = _given(arguments, METERING)
    for name, pairs in options.items():
        if isinstance(pairs, list):
            is_for_all = len(pairs) == 1 and not pairs[0][0] and name not in ("columns", "names")
            options[name] = pairs[0][1] if is_for_all else {k or "*": v for k, v in pairs}
    try:
        meters = pg.read_meters(arguments.meters, **options)
    except pg.InputError as error:
        raise pg.InputError(*(text.with_flags(fault, METERING) for fault in error.faults)) from None
    new_metered_case(arguments.folder, meters, arguments.source, arguments.buses)
    print(
        f"Wrote a case in {arguments.folder}, with {count(len(meters.columns), 'meter')}. "
        f"{EXAMPLE_TARIFF_NOTE} They are in case.toml. Then run: p2pgrid clear "
        f"{arguments.folder} --out results"
    )


def generate(arguments: Namespace) -> None:
    from p2pgrid.io.save import write_case

    if arguments.counts and arguments.agents is not None:
        raise pg.InputError("give --agents or --count, not both.")
    if arguments.cases is not None and not 1 <= arguments.cases <= 100_000:
        raise pg.InputError("--cases takes a number from 1 to 100,000.")
    counts = _as_lists(arguments.counts)
    ranges = _as_lists(arguments.ranges)
    agents = counts or (50 if arguments.agents is None else arguments.agents)
    with writing(arguments.folder, kind="draft") as scratch:
        for seed in range(arguments.seed, arguments.seed + (arguments.cases or 1)):
            case = pg.generate(
                agents,
                seed=seed,
                communities=arguments.communities,
                ranges=ranges,
                settings=dict(arguments.settings),
            )
            if arguments.sparsity is not None:
                case = pg.thin(case, arguments.sparsity, seed=seed)
            folder = scratch / case.name if arguments.cases else scratch
            folder.mkdir(exist_ok=True)
            write_case(case, folder, list_units=True)
    print(f"Wrote {count(arguments.cases or 1, 'synthetic case')} in {arguments.folder}")


def _as_lists(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """The parser leaves a value such as 50,80 as text. Here it becomes a list of numbers."""
    return {
        key: setting_value(f"[{value}]") if isinstance(value, str) else value
        for key, value in pairs
    }


def _case(arguments: Namespace) -> pg.Case:
    settings = dict(arguments.settings)
    case = pg.load(
        arguments.case, ({"losses.model": arguments.losses} if arguments.losses else {}) | settings
    )
    # Set again, so that `--set` wins over the shorthands.
    return case.with_settings(
        settings, policy=getattr(arguments, "policy", None), grid_model=arguments.grid_model
    )


def _check_out(arguments: Namespace, *files: str) -> None:
    """Fail now, and not after a long solve, if these files could not be written."""
    if arguments.out is not None:
        check_target(arguments.out, files)


def _given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _save(out: str, tables: dict[str, Any], summary: dict[str, Any]) -> None:
    with writing(out) as folder:
        write_tables(folder, tables)
        stamp = {"format": FORMAT, "version": pg.__version__}
        write_json(folder / "summary.json", stamp | summary)


def _save_history(error: pg.ConvergenceError, out: str) -> None:
    """A negotiation that failed leaves its rounds, so that one can see why."""
    effort = {"iterations": len(error.history), "messages": error.history.messages.max()}
    _save(
        out, {"history": error.history}, {"status": "not_converged", "reason": str(error), **effort}
    )
    error.args = (f"{error} The rounds are in {Path(out, 'history.csv')}.",)
