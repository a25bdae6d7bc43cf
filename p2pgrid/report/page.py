"""`report.html`: one page that needs no other file, and no network."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from p2pgrid.case.case import market_of
from p2pgrid.errors import InputError
from p2pgrid.experiments.charge_comparison import ChargeComparison
from p2pgrid.experiments.comparison import Comparison
from p2pgrid.experiments.trends import with_levels
from p2pgrid.report import charges, findings, summaries
from p2pgrid.report.markup import Block, Table, more, to_html
from p2pgrid.results.result import Result
from p2pgrid.version import __version__

# Past this many buses or agents, drawing takes about as long as clearing, and is left to a request.
MOST_DRAWN = 1000
MOST_SETTINGS = 150
# How every report begins.
MARK = (
    '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
    '<meta name="generator" content="p2pgrid">'
)

# A caption, the plot's name, and its options.
Drawing = tuple[str, str, dict[str, Any]]


def report(
    thing: Result | Comparison | ChargeComparison,
    path: str | os.PathLike[str] | None,
    figures: bool | None,
) -> str:
    """The page of a result or a comparison. `templates/report.html` lays it out."""
    if isinstance(thing, Comparison):
        template, drawings, results = "comparison.html", _comparison_drawings(thing), thing.results
        sentences, payers = findings.of_comparison(thing), findings.payers_of_comparison(thing)
        tables = summaries.comparison_tables(thing)
    elif isinstance(thing, ChargeComparison):
        template, drawings, results = "charges.html", _charge_drawings(), {"optimum": thing.optimum}
        sentences, payers = charges.findings(thing), charges.payers(thing)
        tables = [charges.rates_table(thing)]
    else:
        template, drawings, results = "result.html", _result_drawings(thing), {"result": thing}
        sentences, payers = findings.of_result(thing), findings.payers_of_result(thing)
        tables = [summaries.key_figures(thing)]
    market = market_of(thing.case)
    size = max(len(market.agents), len(market.system.buses) if market.operators else 0)
    is_drawn = size <= MOST_DRAWN if figures is None else figures
    settings = list(_dotted(thing.case.settings.to_dict()))
    page = to_html(
        template,
        case_name=thing.case.name,
        headline=summaries.headline(thing.case),
        findings=sentences,
        tables=tables,
        notes=summaries.notes_on(thing),
        figures=[_draw(thing, *drawing) for drawing in drawings] if is_drawn else None,
        figures_declined=figures is not None,
        payers=payers,
        checks=_checks(results),
        settings=[Table((), settings[:MOST_SETTINGS], 2), *more(MOST_SETTINGS, len(settings))],
        version=__version__,
    )
    if path is not None:
        _write(Path(path).expanduser(), page)
    return page


def _result_drawings(result: Result) -> Iterator[Drawing]:
    market = market_of(result.case)
    if summaries.has_many_periods(result):
        yield "Agents' prices over time.", "series", {"what": "price"}
        if "import_mw" in result.periods:
            yield "Imports from the supplier.", "series", {"what": "import"}
        if len(result.case.storage) or len(result.case.vehicles):
            yield "Energy in the stores, at each period's end.", "series", {"what": "storage"}
    if market.system.line_count:
        yield "Nodal prices, and the lines at their rating.", "grid", {}
        yield "What each nodal price is made of.", "price_components", {}
        if market.system.has_voltage.any():
            yield "Voltage and price along the feeder whose voltages spread most.", "feeder", {}
        if result.lines.loading_percent.any():
            yield "How heavily the lines are loaded.", "line_loading", {}
    if "trades" in dir(result):
        caption = "Who trades with whom."
        if market.is_frictionless:
            caption += " Without fees, many sets of trades are equally good."
        yield caption, "trade_graph", {}
    if result.history is not None:
        yield "How the negotiation converged.", "convergence", {}


def _comparison_drawings(comparison: Comparison) -> Iterator[Drawing]:
    present = sorted(with_levels(comparison.totals, comparison.case).level.unique(), reverse=True)
    for caption, name, options in (
        ("What losses do to revenues.", "policies", {"percent": True}),
        ("Borne losses against the distance of trades.", "losses_against_distance", {}),
        ("How socialising a share of the losses evens them out.", "blend", {}),
    ):
        if name != "blend" or len(comparison.blend):
            yield from ((caption, name, options | {"level": level}) for level in present)


def _charge_drawings() -> Iterator[Drawing]:
    from p2pgrid.plots.charges import DRAWN, QUANTITIES

    return (
        (f"{QUANTITIES[what][0]}, by rule and rate.", "rates", {"what": what}) for what in DRAWN
    )


def _draw(thing: Any, caption: str, name: str, options: dict[str, Any]) -> tuple[str, str]:
    """The caption, and the plot as a PNG file in base 64."""
    from p2pgrid.plots.style import canvas

    picture = io.BytesIO()
    with canvas(inches=(5.6, 4.0)) as (page, [ax]):
        getattr(thing.plot, name)(**options, ax=ax)
        page.savefig(picture, format="png", dpi=130)
    return caption, base64.b64encode(picture.getvalue()).decode()


def _checks(results: Mapping[str, Result]) -> list[Block]:
    """A row for each check and a column for each result, and then what failed."""
    columns = [result._verification().checks for result in results.values()]
    rows = [
        [row[0].name, row[0].claim, *("ok" if check.passed else "FAILED" for check in row)]
        for row in zip(*columns, strict=True)
    ]
    failures = [failure for column in columns for check in column for failure in check.failures]
    return [Table(["check", "claim", *results], rows, 2), *failures]


def _dotted(settings: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Nested settings as pairs of a dotted key and a value."""
    if isinstance(settings, dict):
        for name, value in settings.items():
            yield from _dotted(value, f"{key}.{name}" if key else name)
    elif isinstance(settings, list) and settings and isinstance(settings[0], dict):
        for number, value in enumerate(settings, start=1):
            yield from _dotted(value, f"{key}[{number}]")
    else:
        yield key, str(settings).lower() if isinstance(settings, bool) else settings


def _write(path: Path, page: str) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        if path.exists() and not path.read_bytes().startswith(MARK.encode()):
            raise InputError(
                f"{path} is not a report of p2pgrid's, so it stays. Choose another name."
            )
        draft.write_bytes(page.encode())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another place.") from None
