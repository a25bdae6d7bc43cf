"""One case under every combination of some settings."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Iterable, Mapping
from itertools import islice, product
from numbers import Integral
from typing import Any

import pandas as pd

from p2pgrid.case.case import Case, loaded_from
from p2pgrid.clearing.central import clear
from p2pgrid.clearing.negotiation.negotiate import negotiate
from p2pgrid.errors import (
    ConvergenceError,
    InfeasibleError,
    InputError,
    P2PGridError,
    UnboundedError,
    listing,
)
from p2pgrid.examples.generate import thin
from p2pgrid.io.load import load
from p2pgrid.io.output import plain
from p2pgrid.jobs.ledger import Ledger, fingerprint
from p2pgrid.jobs.portable import Portable
from p2pgrid.jobs.workers import WorkerLost, open_pool
from p2pgrid.progress import progress_bar
from p2pgrid.results.result import Result

MOST_RUNS = 1_000_000
SHORTHANDS = ("policy", "losses", "grid_model")
SOLVING = ("solver", "form", "time_limit", "max_iterations")
NEGOTIATING = (
    "rho", "adapt", "accelerate", "stop", "tolerance", "dual_tolerance", "max_rounds",
    "message_loss", "max_delay", "seed", "sign_limits",
)  # fmt: skip
OPTIONS = ("method", "sparsity", *SHORTHANDS, *SOLVING, *NEGOTIATING)
# A setting wins over its shorthand.
SPELT_OUT = {"losses": "losses.model", "policy": "grids.*.policy", "grid_model": "grids.*.model"}
# In a kept row: the fingerprint of the case that a function gave.
MARK = "_case"
STATUS = {
    InputError: "invalid",
    InfeasibleError: "infeasible",
    UnboundedError: "unbounded",
    ConvergenceError: "not_converged",
}
FIGURES = (
    "total_cost",
    "losses_mw",
    "iterations",
    "messages",
    "import_mwh",
    "export_mwh",
    "peak_import_mw",
    "qos",
    "qoe",
    "mim",
)

Measure = Callable[[Result], Mapping[str, Any]]


def sweep(
    case: Any,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    seeds: int | Iterable[int] | None = None,
    settings: Mapping[str, Any] | None = None,
    measure: Measure | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Clear a case for each combination of values. One row per run, a failed one with its reason.

    `vary` maps keys to their values, and `settings` keys to one value for all runs. A key is a
    dotted key of `case.toml`, `method`, `sparsity`, or an option of `clear` or `negotiate`.
    `case` may be a function from a seed to a case. `measure` adds columns from each result.

    Runs stay in this process, unless you give a number of `workers`, a Dask `scheduler` or a
    `client`. With the same `checkpoint` folder, finished runs are not run again.
    """
    places = [given for given in (workers, scheduler, client) if given is not None]
    if len(places) > 1:
        raise InputError("give only one of workers, scheduler and client.")
    runs = _combinations(vary, seeds)
    if not isinstance(settings, Mapping | None):
        raise InputError("settings must be a dict, such as {'market.fee_per_mwh': 2}.")
    whole = [{**(settings or {}), **run} for run in runs]
    _check_options(runs[0], whole)
    cases, tasks = _prepared(case, whole)
    measure = measure and Portable(measure)
    ledger = None if checkpoint is None else Ledger(checkpoint, fingerprint(cases, measure))
    names = [f"{fingerprint(task)[:24]}.json" for task in tasks] if ledger else []
    kept = (_kept(ledger, name, cases[0], whole[k]) for k, name in enumerate(names) if ledger)
    rows = {k: row for k, row in enumerate(kept) if row}
    left = [k for k in range(len(runs)) if k not in rows]
    with (
        open_pool(*places if left else ()) as pool,
        progress_bar(progress, total=len(runs), initial=len(rows), unit=" runs") as bar,
    ):
        marks = ledger is not None and callable(case)
        for k, row in pool.finished(_run, [tasks[k] for k in left], cases, measure, marks):
            if isinstance(row, WorkerLost):
                row = {"status": "failed", "reason": str(row)}
            elif ledger and row["status"] not in ("invalid", "failed"):  # whose cause may pass
                with ledger.writing(names[left[k]]) as file:
                    file.write(json.dumps(row).encode())
            rows[left[k]] = row
            bar.update()
    if all(row["status"] == "invalid" for row in rows.values()):
        raise InputError(rows[0]["reason"])
    table = pd.DataFrame(run | rows[k] for k, run in enumerate(runs))
    table = table.drop(columns=MARK, errors="ignore")
    first = [*runs[0], "status", "total_cost", "losses_mw"]
    return table.reindex(
        columns=[*first, *table.columns.difference([*first, "reason"], sort=False), "reason"]
    )


def _combinations(vary: Any, seeds: Any) -> list[dict[str, Any]]:
    if not isinstance(vary, Mapping | None):
        raise InputError("vary must be a dict of lists, such as {'market.fee_per_mwh': [0, 1]}.")
    given = dict(vary or {})
    if seeds is not None:
        if "seed" in given:
            raise InputError("give seeds, or vary seed, but not both.")
        given["seed"] = range(int(seeds)) if isinstance(seeds, Integral) else seeds
    for key, values in given.items():
        given[key] = (
            []
            if isinstance(values, str) or not isinstance(values, Iterable)
            else list(islice(values, MOST_RUNS + 1))
        )
        if not given[key]:
            raise InputError(f"{key} needs a list of one or more values, not {values!r}.")
    count = math.prod(map(len, given.values()))
    if not given or count > MOST_RUNS:
        raise InputError(f"a sweep varies at least one key, in at most {MOST_RUNS:,} runs.")
    return [dict(zip(given, values, strict=True)) for values in product(*given.values())]


def _check_options(varied: Mapping[str, Any], runs: list[dict[str, Any]]) -> None:
    """No row may carry a label that had no effect on any run."""
    for short, key in SPELT_OUT.items():
        if short in varied and key in runs[0]:
            raise InputError(f"{key} would overrule the varied {short}. Leave one of them out.")
    methods = [_method(run) for run in runs]
    for method, other, names in (("central", "admm", SOLVING), ("admm", "central", NEGOTIATING)):
        unused = [name for name in names if name in runs[0] and name != "seed"]
        if unused and all(own == other for own in methods):
            raise InputError(
                f"only the method {method} takes {listing(unused)}, and no run uses it. Remove one."
            )


def _method(run: Mapping[str, Any]) -> Any:
    is_negotiated = any(name in run for name in NEGOTIATING if name != "seed")
    return run.get("method", "admm" if is_negotiated else "central")


def _settings(run: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in run.items() if key not in OPTIONS}


def _prepared(source: Any, runs: list[dict[str, Any]]) -> tuple[list[Any], list[tuple[int, Any]]]:
    """Files are read here, once for each way of reading them, so that workers need none."""
    if callable(source):
        return [Portable(source)], [(0, run) for run in runs]
    shared = {k: v for k, v in _settings(runs[0]).items() if all(run[k] == v for run in runs)}
    try:
        first = load(source, shared)
    except InputError:  # a varied key may be one that the case cannot do without
        first = load(source, _settings(runs[0]))
    cases, tasks = [first], list[tuple[int, Any]]()
    known = {repr(loaded_from(cases[0].settings)): 0}
    for run in runs:
        try:
            key = repr(loaded_from(cases[0].settings.changed(_settings(run))))
            if key not in known:
                cases.append(load(source, _settings(run)))
                known[key] = len(cases) - 1
            tasks.append((known[key], run))
        except InputError as error:
            tasks.append((0, error))
    return cases, tasks


def _kept(ledger: Ledger, name: str, source: Any, run: Mapping[str, Any]) -> Any:
    """A function may read files, so its row counts only if it still gives the same case."""
    try:
        row = json.loads(ledger.path(name).read_bytes())
        is_current = not callable(source) or row.get(MARK) == fingerprint(_case(source, run))
    except (OSError, ValueError, P2PGridError):
        return None
    return row if is_current else None


def _run(
    cases: list[Any], measure: Measure | None, marks: bool, position: int, run: Any
) -> dict[str, Any]:
    mark: dict[str, Any] = {}
    try:
        if isinstance(run, InputError):
            raise run
        case = _case(cases[position], run)
        mark = {MARK: fingerprint(case)} if marks else {}
        result = _clear(case, run)
        summary, prices = result.summary, result.agents.price_per_mwh
        row = {"status": result.status} | {key: summary[key] for key in FIGURES if key in summary}
        row |= {f"{how}_price_per_mwh": prices.agg(how) for how in ("min", "mean", "max")}
        row["operator_surplus"] = result.operators.surplus.sum()
        return json.loads(json.dumps(plain(mark | row | dict(measure(result) if measure else {}))))
    except P2PGridError as error:
        reason = " ".join(str(error).split())
        return mark | {"status": STATUS.get(type(error), "failed"), "reason": reason}
    except Exception as error:  # one run's fault must not cost the others
        return {"status": "failed", "reason": f"{type(error).__name__}: {error}"}


def _given(run: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: run[name] for name in names if name in run}


def _case(source: Any, run: Mapping[str, Any]) -> Case:
    seed, settings = run.get("seed", 0), _settings(run)
    case = load(source(seed), settings) if callable(source) else source
    case = case.with_settings(settings, **_given(run, SHORTHANDS))
    return thin(case, run["sparsity"], seed=seed) if "sparsity" in run else case


def _clear(case: Case, run: Mapping[str, Any]) -> Result:
    if (method := _method(run)) not in ("central", "admm"):
        raise InputError(f"method cannot be {method!r}. Choose 'central' or 'admm'.")
    if method == "admm":
        return negotiate(case, progress=False, **_given(run, NEGOTIATING))
    return clear(case, progress=False, **_given(run, SOLVING))
