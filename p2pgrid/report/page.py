"""`report.html`: one page that needs no other file, and no network."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any

from p2pgrid.case.case import market_of
from p2pgrid.errors import InputError
from p2pgrid.experiments.comparison import Comparison
from p2pgrid.experiments.trends import with_levels
from p2pgrid.report import findings
from p2pgrid.report.markup import Block, Note, Table, more, tag, to_html
from p2pgrid.report.summaries import comparison_tables, headline, key_figures
from p2pgrid.results.result import Result
from p2pgrid.version import __version__

# Past this many buses or agents, drawing takes about as long as clearing, and is left to a request.
MOST_DRAWN = 1000
MOST_SETTINGS = 150
AFTER_THE_FACT = (
    "pro_rata and marginal are no market policies. They share the same losses out afterwards: by "
    "each agent's power, or by the losses that its last MW causes."
)
RESALE = " Without fees, many sets of trades are equally good, and agents may pass power on."
MARK = (
    '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
    '<meta name="generator" content="p2pgrid">'
)
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 1000px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere; }
h1 { margin-bottom: 0; } h2 { margin-top: 1.6em; border-bottom: 1px solid #ddd; }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums; }
td, th { padding: 0.2em 1.2em 0.2em 0; border-bottom: 1px solid #eee; }
caption, figcaption, footer { color: #555; } caption { font-weight: 600; }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(440px, 100%), 1fr));
  gap: 1.5em; }
figure { margin: 0; } img { width: 100%; } footer { margin-top: 2em; }
"""

# A caption, the plot's name, and its options.
Drawing = tuple[str, str, dict[str, Any]]


def report(
    thing: Result | Comparison, path: str | os.PathLike[str] | None, figures: bool | None
) -> str:
    market = market_of(thing.case)
    if isinstance(thing, Comparison):
        sentences, payers = findings.of_comparison(thing), findings.payers_of_comparison(thing)
        tables: list[Block] = [*comparison_tables(thing), AFTER_THE_FACT]
        drawings, results = _of_comparison(thing), thing.results
    else:
        sentences, payers = findings.of_result(thing), findings.payers_of_result(thing)
        tables, drawings, results = [key_figures(thing)], _of_result(thing), {"": thing}
    size = max(len(market.agents), len(market.system.buses) if market.operators else 0)
    pictures = tag("p", "This case is large, so figures are left out. Ask for them with --figures.")
    if figures or (figures is None and size <= MOST_DRAWN):
        pictures = f'<div class="figures">{"".join(_figure(thing, *own) for own in drawings)}</div>'
    elif figures is False:
        pictures = tag("p", "Figures were not asked for.")
    settings = list(_flat(thing.case.settings.to_dict()))
    sections = {
        "Findings": f"<ul>{''.join(tag('li', text) for text in sentences)}</ul>"
        + to_html([*tables, *map(Note, thing.notes)]),
        "Figures": pictures,
        "Who gains and who pays": to_html(payers),
        "Checks": to_html(_checks(results)),
        "Settings": to_html(
            [Table((), settings[:MOST_SETTINGS], 2), *more(MOST_SETTINGS, len(settings))]
        ),
    }
    kind = "Loss policies" if isinstance(thing, Comparison) else "Market result"
    page = (
        f'{MARK}<meta name="viewport" content="width=device-width">'
        f"{tag('title', f'{kind}: {thing.case.name}')}<style>{STYLE}</style></head><body>"
        f"{tag('h1', kind)}{tag('p', headline(thing.case))}"
        + "\n".join(tag("h2", title) + body for title, body in sections.items())
        + f"{tag('footer', f'Written by p2pgrid {__version__}.')}</body></html>\n"
    )
    if path is not None:
        _write(Path(path).expanduser(), page)
    return page


def _of_result(result: Result) -> Iterator[Drawing]:
    market = market_of(result.case)
    if result._count > 1:
        yield "Agents' prices over time.", "series", {"what": "price"}
        if market.collective is not None:
            yield "The collective's import.", "series", {"what": "import"}
        if len(result.case.storage):
            yield "Energy in the batteries, at each period's end.", "series", {"what": "storage"}
    if market.system.line_count:
        yield "Nodal prices, and the lines at their rating.", "grid", {}
        yield "What each nodal price is made of.", "price_components", {}
        if market.system.has_voltage.any():
            yield "Voltage and price along the feeder whose voltages spread most.", "feeder", {}
        if result.lines.loading_percent.any():
            yield "How heavily the lines are loaded.", "line_loading", {}
    if "trades" in result._books:
        yield f"Who trades with whom.{RESALE * market.is_frictionless}", "trade_graph", {}
    if result.history is not None:
        yield "How the negotiation converged.", "convergence", {}


def _of_comparison(comparison: Comparison) -> Iterator[Drawing]:
    present = sorted(with_levels(comparison.totals, comparison.case).level.unique(), reverse=True)
    for caption, name, options in (
        ("What losses do to revenues.", "policies", {"percent": True}),
        ("Allocated losses against the distance of trades.", "losses_against_distance", {}),
        ("How socialising a share of the losses evens them out.", "blend", {}),
    ):
        if name != "blend" or len(comparison.blend):
            yield from ((caption, name, options | {"level": level}) for level in present)


def _figure(thing: Result | Comparison, caption: str, name: str, options: dict[str, Any]) -> str:
    from p2pgrid.plots.style import canvas

    picture = io.BytesIO()
    with canvas(inches=(5.6, 4.0)) as (page, [ax]):
        getattr(thing.plot, name)(**options, ax=ax)
        page.savefig(picture, format="png", dpi=130)
    source = base64.b64encode(picture.getvalue()).decode()
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{source}">'
    return f"<figure>{image}{tag('figcaption', caption)}</figure>"


def _checks(results: Mapping[str, Result]) -> list[Block]:
    reports = {
        label or "result": result.verify(strict=False).checks for label, result in results.items()
    }
    rows = [
        [own[0].name, own[0].claim, *("ok" if check.passed else "FAILED" for check in own)]
        for own in zip(*reports.values(), strict=True)
    ]
    failures = [failure for own in reports.values() for check in own for failure in check.failures]
    return [Table(["check", "claim", *reports], rows, 2), *failures]


def _flat(settings: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(settings, dict):
        for name, value in settings.items():
            yield from _flat(value, f"{key}.{name}" if key else name)
    elif isinstance(settings, list) and settings and isinstance(settings[0], dict):
        for number, value in enumerate(settings, start=1):
            yield from _flat(value, f"{key}[{number}]")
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
