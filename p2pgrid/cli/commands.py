"""What each command does."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import p2pgrid as pg
from p2pgrid.cli import text
from p2pgrid.io.output import check_target, write_tables, writing
from p2pgrid.results import comparison as comparisons
from p2pgrid.results import result as results


def clear(arguments: Namespace) -> None:
    if arguments.out is not None:
        check_target(arguments.out, results.FILES)
    result = pg.clear(_case(arguments), form=arguments.form, **_solving(arguments))
    if arguments.out is not None:
        result.save(arguments.out)
    print(text.of_result(result), text.of_output(arguments.out, "Tables"), sep="\n\n")


def compare(arguments: Namespace) -> None:
    if arguments.out is not None:
        check_target(arguments.out, comparisons.FILES)
    comparison = pg.compare(_case(arguments), **_solving(arguments))
    if arguments.out is not None:
        from p2pgrid.plots.policies import save_figures
        from p2pgrid.results.trends import trend_table

        with writing(arguments.out) as folder:
            comparison._write(folder)
            write_tables(folder, {"trends": trend_table(comparison)})
            save_figures(comparison, folder)
    print(
        text.of_comparison(comparison),
        text.of_output(arguments.out, "Tables and figures"),
        sep="\n\n",
    )


def new(arguments: Namespace) -> None:
    from p2pgrid.io.flagship import NAME
    from p2pgrid.io.save import new_case

    source = arguments.source or ("five-bus" if arguments.feeders is None else NAME)
    new_case(arguments.folder, source, arguments.feeders)
    print(
        f"Wrote a case in {arguments.folder}. Edit it, then run: p2pgrid clear {arguments.folder} "
        "--out results"
    )


def _case(arguments: Namespace) -> pg.Case:
    settings = dict(arguments.settings)
    case = pg.load(
        arguments.case, ({"losses.model": arguments.losses} if arguments.losses else {}) | settings
    )
    # Set again, so that `--set` wins over the shorthands.
    return case.with_settings(
        settings, policy=getattr(arguments, "policy", None), grid_model=arguments.grid_model
    )


def _solving(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("solver", "time_limit", "max_iterations")}
