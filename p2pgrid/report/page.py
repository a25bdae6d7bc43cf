"""`report.html`: one page that needs no other file, and no network."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from p2pgrid.case.case import Case, market_of
from p2pgrid.experiments.charge_comparison import ChargeComparison
from p2pgrid.experiments.comparison import Comparison
from p2pgrid.report import charges, drawings, of_comparison, of_result, summaries, terms
from p2pgrid.report.markup import (
    MOST_ROWS,
    Block,
    Bullets,
    Figures,
    Fold,
    Table,
    Terms,
    more,
    to_html,
)
from p2pgrid.report.page_file import write_page
from p2pgrid.results.result import Result, quick_verification, record_of
from p2pgrid.version import __version__

# Past this many buses or agents, drawing takes about as long as clearing, and is left to a request.
MOST_DRAWN = 1000
MOST_SETTINGS = 150

# A section's title and its contents.
Section = tuple[str, list[Block]]


def is_drawn(case: Case, figures: bool | None) -> bool:
    market = market_of(case)
    size = max(len(market.agents), len(market.system.buses) if market.operators else 0)
    return size <= MOST_DRAWN if figures is None else figures


def report(
    thing: Result | Comparison | ChargeComparison,
    path: str | os.PathLike[str] | None,
    figures: bool | None,
) -> str:
    """The page of a result or a comparison. `templates/report.html` lays it out."""
    draws = is_drawn(thing.case, figures)
    if isinstance(thing, Comparison):
        title = "Loss policies"
        sections = _of_comparison(thing, draws)
        results = thing.results
    elif isinstance(thing, ChargeComparison):
        title = "Network charges"
        sections = _of_charges(thing, draws)
        results = {"optimum": thing.optimum}
    else:
        title = "Market result"
        sections = _of_result(thing, draws)
        results = {"result": thing}
    remarks = summaries.notes_on(thing)
    if not draws and figures is None:
        remarks.append("This case is large, so figures are left out. Ask for them with --figures.")
    settings = list(_dotted(thing.case.settings.to_dict()))
    listed = [Table((), settings[:MOST_SETTINGS], 2), *more(MOST_SETTINGS, len(settings))]
    closing = [*remarks, *_checks(results), Fold("The case's settings", listed)]
    known: set[str] = set()
    page = to_html(
        "report.html",
        title=title,
        case_name=thing.case.name,
        sections=[(name, _explained(blocks, known)) for name, blocks in sections if blocks],
        closing=[summaries.headline(thing.case), *closing],
        version=__version__,
    )
    if path is not None:
        write_page(path, page)
    return page


def _of_result(result: Result, draws: bool) -> Iterator[Section]:
    yield "Findings", [Bullets(list(of_result.findings(result))), of_result.key_figures(result)]
    if draws:
        yield "Over time", drawings.over_time(result)
    bills = drawings.of_bills(result) if draws else []
    yield "Who gains and who pays", [*bills, *of_result.payers(result)]
    if draws:
        has_grid = len(record_of(result).digest.mean["lines"])
        yield (
            "The grid and the trades" if has_grid else "The trades",
            drawings.of_one_period(result),
        )


def _of_comparison(comparison: Comparison, draws: bool) -> Iterator[Section]:
    yield "Findings", [Bullets(list(of_comparison.findings(comparison)))]
    yield "The policies", [of_comparison.policies(comparison), of_comparison.overview(comparison)]
    costs = drawings.of_loss_costs(comparison) if draws else []
    yield "Who gains and who pays", [*of_comparison.payers(comparison), *costs]
    spread = drawings.of_evenness(comparison) if draws else []
    yield "How even each policy is", [*of_comparison.evenness(comparison), *spread]
    if draws:
        yield "Over time", drawings.over_time(next(iter(comparison.results.values())))


def _of_charges(comparison: ChargeComparison, draws: bool) -> Iterator[Section]:
    yield "Findings", [Bullets(list(charges.findings(comparison)))]
    pictures = drawings.of_charges(comparison) if draws else []
    rates = Fold("Every rule and rate", [charges.rates_table(comparison)])
    yield "The charges", [*charges.explanation(comparison), *pictures, rates]
    yield "Who gains and who pays", charges.payers(comparison)


def _explained(blocks: list[Block], known: set[str]) -> list[Block]:
    """The section, and below it the meaning of each term that the page has not used before."""
    meanings = terms.first_met((text for block in blocks for text in _words(block)), known)
    return [*blocks, Terms(meanings)] if meanings else blocks


def _words(block: Block) -> Sequence[str]:
    """What a block says in our own words. A table's rows are mostly names and numbers."""
    if isinstance(block, Table):
        firsts = [str(row[0]) for row in block.rows[:MOST_ROWS]]
        return [block.caption, *block.titles, *firsts, *(() if block.titles else [str(block)])]
    if isinstance(block, Bullets):
        return block.sentences
    if isinstance(block, Figures):
        return [caption for caption, _ in block.pictures]
    return [block] if isinstance(block, str) else []


def _checks(results: Mapping[str, Result]) -> list[Block]:
    """A row for each check and a column for each result, and then what failed."""
    columns = [quick_verification(result).checks for result in results.values()]
    rows = [
        [row[0].name, row[0].claim, *("ok" if check.passed else "FAILED" for check in row)]
        for row in zip(*columns, strict=True)
    ]
    failures = [failure for column in columns for check in column for failure in check.failures]
    table = Table(["check", "claim", *results], rows, 2)
    if failures:
        return ["Some checks FAILED, so these figures cannot be trusted.", table, *failures]
    return [Fold(f"All {len(rows)} checks passed", [table])]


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
