"""One case under every combination of some settings."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Iterable, Mapping
from itertools import islice, product
from numbers import Integral
from typing import TYPE_CHECKING, Any

import pandas as pd

from p2pgrid.case.case import Case, loaded_from
from p2pgrid.clearing.clear import clear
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
from p2pgrid.fingerprint import fingerprint
from p2pgrid.io.load import CaseSource, load
from p2pgrid.io.output import plain
from p2pgrid.jobs.ledger import Ledger
from p2pgrid.jobs.portable import Portable
from p2pgrid.jobs.workers import WorkerLost, open_pool
from p2pgrid.progress import progress_bar
from p2pgrid.results.result import Result

if TYPE_CHECKING:
    from distributed import Client

MOST_RUNS = 1_000_000
SHORTHANDS = ("policy", "losses", "grid_model")
CLEAR_OPTIONS = ("solver", "form", "time_limit", "max_iterations")
NEGOTIATE_OPTIONS = (
    "rho", "adapt", "accelerate", "stop", "tolerance", "dual_tolerance", "max_rounds",
    "message_loss", "max_delay", "seed", "sign_limits",
)  # fmt: skip
OPTIONS = ("method", "sparsity", *SHORTHANDS, *CLEAR_OPTIONS, *NEGOTIATE_OPTIONS)
# The setting that each shorthand stands for. Where both are given, the setting wins.
SPELT_OUT = {"losses": "losses.model", "policy": "grids.*.policy", "grid_model": "grids.*.model"}
# Under this key, a checkpoint's row holds the fingerprint of the case that a function returned.
FINGERPRINT = "_case"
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
    case: CaseSource | Callable[[int], Any],
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    seeds: int | Iterable[int] | None = None,
    settings: Mapping[str, Any] | None = None,
    measure: Measure | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Clear a case for each combination of values.

    Parameters
    ----------
    case : Case, str, path, pandapower net or function
        Anything that `load` takes, or a function from a seed to such a thing.
    vary : dict, optional
        The values to try for each key. A key is one of these:

        - a dotted key of `case.toml`, or the shorthand policy, losses or grid_model;
        - method, which is "central" or "admm", or sparsity, as in `thin`;
        - an option of `clear`: solver, form, time_limit or max_iterations;
        - an option of `negotiate`: rho, adapt, accelerate, stop, tolerance, dual_tolerance,
          max_rounds, message_loss, max_delay, seed or sign_limits.
    seeds : int or list of int, optional
        Repeat each combination with so many seeds from 0 on, or with these seeds.
    settings : dict, optional
        One value for all runs, under the same keys as in `vary`.
    measure : function, optional
        Takes each `Result`, and returns a dict of further columns.
    workers : int, optional
        The number of processes to start. By default the runs stay in this process.
    scheduler : str, optional
        The address of a running Dask scheduler, in place of `workers`.
    client : distributed.Client, optional
        A Dask client, in place of `workers` or `scheduler`.
    checkpoint : str or path, optional
        A folder in which finished runs are saved, so that a later call does not repeat them.
    progress : bool, optional
        Whether to show a progress bar. By default, only in a terminal.

    Returns
    -------
    DataFrame
        One row per run: the varied keys, `status`, `total_cost`, `losses_mw`, the range of prices
        and more. A run without a result has the status "invalid", "infeasible", "unbounded",
        "not_converged" or "failed", and a `reason`.

    Examples
    --------
    >>> import p2pgrid as pg
    >>> table = pg.sweep("five-bus", {"grids.dso.rating_percent": [100, 20]})
    >>> table.status.tolist()
    ['optimal', 'infeasible']
    """
    executors = [given for given in (workers, scheduler, client) if given is not None]
    if len(executors) > 1:
        raise InputError("give only one of workers, scheduler and client.")
    runs = _combinations(vary, seeds)
    if not isinstance(settings, Mapping | None):
        raise InputError("settings must be a dict, such as {'market.fee_per_mwh': 2}.")
    full_runs = [{**(settings or {}), **run} for run in runs]
    _check_options(runs[0], full_runs)
    cases, tasks = _load_cases(case, full_runs)
    measure = measure and Portable(measure)
    ledger = None if checkpoint is None else Ledger(checkpoint, fingerprint(cases, measure))
    rows = {}
    filenames = []
    if ledger:
        filenames = [f"{fingerprint(task)[:24]}.json" for task in tasks]
        for k, filename in enumerate(filenames):
            if row := _saved_row(ledger, filename, cases[0], full_runs[k]):
                rows[k] = row
    pending = [k for k in range(len(runs)) if k not in rows]
    with (
        open_pool(*executors if pending else ()) as pool,
        progress_bar(progress, total=len(runs), initial=len(rows), unit=" runs") as bar,
    ):
        pending_tasks = [tasks[k] for k in pending]
        with_fingerprint = ledger is not None and callable(case)
        for k, row in pool.finished(_run, pending_tasks, cases, measure, with_fingerprint):
            if isinstance(row, WorkerLost):
                row = {"status": "failed", "reason": str(row)}
            elif ledger and row["status"] not in ("invalid", "failed"):
                # The cause of those two may pass, so such runs are not saved but tried again.
                with ledger.writing(filenames[pending[k]]) as file:
                    file.write(json.dumps(row).encode())
            rows[pending[k]] = row
            bar.update()
    if all(row["status"] == "invalid" for row in rows.values()):
        raise InputError(rows[0]["reason"])
    table = pd.DataFrame(run | rows[k] for k, run in enumerate(runs))
    table = table.drop(columns=FINGERPRINT, errors="ignore")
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
        is_list = isinstance(values, Iterable) and not isinstance(values, str)
        given[key] = list(islice(values, MOST_RUNS + 1)) if is_list else []
        if not given[key]:
            raise InputError(f"{key} needs a list of one or more values, not {values!r}.")
    count = math.prod(map(len, given.values()))
    if not given or count > MOST_RUNS:
        raise InputError(f"a sweep varies at least one key, in at most {MOST_RUNS:,} runs.")
    return [dict(zip(given, values, strict=True)) for values in product(*given.values())]


def _check_options(varied: Mapping[str, Any], runs: list[dict[str, Any]]) -> None:
    """Refuse a key that would label the rows without having an effect on any run."""
    for short, key in SPELT_OUT.items():
        if short in varied and key in runs[0]:
            raise InputError(f"{key} would overrule the varied {short}. Leave one of them out.")
    methods = ("central", "admm", CLEAR_OPTIONS), ("admm", "central", NEGOTIATE_OPTIONS)
    for method, other, names in methods:
        unused = [name for name in names if name in runs[0] and name != "seed"]
        if unused and all(_method(run) == other for run in runs):
            raise InputError(
                f"only the method {method} takes {listing(unused)}, and no run uses it. Remove one."
            )


def _method(run: Mapping[str, Any]) -> Any:
    is_negotiated = any(name in run for name in NEGOTIATE_OPTIONS if name != "seed")
    return run.get("method", "admm" if is_negotiated else "central")


def _settings(run: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in run.items() if key not in OPTIONS}


def _load_cases(source: Any, runs: list[dict[str, Any]]) -> tuple[list[Any], list[tuple[int, Any]]]:
    """The cases, and a task for each run: the position of its case, and its keys or its error.

    Files are read here, once for each way of reading them, so that workers need none.
    """
    if callable(source):
        return [Portable(source)], [(0, run) for run in runs]
    shared = {k: v for k, v in _settings(runs[0]).items() if all(run[k] == v for run in runs)}
    try:
        first = load(source, shared)
    except InputError:  # The case may be unable to load without one of the varied keys.
        first = load(source, _settings(runs[0]))
    cases = [first]
    tasks = list[tuple[int, Any]]()
    positions = {repr(loaded_from(cases[0].settings)): 0}
    for run in runs:
        try:
            key = repr(loaded_from(cases[0].settings.changed(_settings(run))))
            if key not in positions:
                cases.append(load(source, _settings(run)))
                positions[key] = len(cases) - 1
            tasks.append((positions[key], run))
        except InputError as error:
            tasks.append((0, error))
    return cases, tasks


def _saved_row(ledger: Ledger, name: str, source: Any, run: Mapping[str, Any]) -> Any:
    """A run's row from the checkpoint, or None.

    A function may read files, so its row counts only if it still returns the same case.
    """
    try:
        row = json.loads(ledger.path(name).read_bytes())
        is_current = not callable(source) or row.get(FINGERPRINT) == fingerprint(_case(source, run))
    except (OSError, ValueError, P2PGridError):
        return None
    return row if is_current else None


def _run(
    cases: list[Any], measure: Measure | None, with_fingerprint: bool, position: int, run: Any
) -> dict[str, Any]:
    stamp: dict[str, Any] = {}
    try:
        if isinstance(run, InputError):
            raise run
        case = _case(cases[position], run)
        stamp = {FINGERPRINT: fingerprint(case)} if with_fingerprint else {}
        result = _clear(case, run)
        summary = result.summary
        prices = result.agents.price_per_mwh
        row = {"status": result.status} | {key: summary[key] for key in FIGURES if key in summary}
        row |= {f"{how}_price_per_mwh": prices.agg(how) for how in ("min", "mean", "max")}
        row["operator_surplus"] = result.operators.surplus.sum()
        row |= dict(measure(result) if measure else {})
        # Passing through JSON makes a fresh row equal to one that is read from a checkpoint.
        return json.loads(json.dumps(plain(stamp | row)))
    except P2PGridError as error:
        reason = " ".join(str(error).split())
        return stamp | {"status": STATUS.get(type(error), "failed"), "reason": reason}
    except Exception as error:  # One run's fault must not cost the others.
        return {"status": "failed", "reason": f"{type(error).__name__}: {error}"}


def _options(run: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: run[name] for name in names if name in run}


def _case(source: Any, run: Mapping[str, Any]) -> Case:
    seed = run.get("seed", 0)
    settings = _settings(run)
    case = load(source(seed), settings) if callable(source) else source
    case = case.with_settings(settings, **_options(run, SHORTHANDS))
    return thin(case, run["sparsity"], seed=seed) if "sparsity" in run else case


def _clear(case: Case, run: Mapping[str, Any]) -> Result:
    if (method := _method(run)) not in ("central", "admm"):
        raise InputError(f"method cannot be {method!r}. Choose 'central' or 'admm'.")
    if method == "admm":
        return negotiate(case, progress=False, **_options(run, NEGOTIATE_OPTIONS))
    return clear(case, progress=False, **_options(run, CLEAR_OPTIONS))
