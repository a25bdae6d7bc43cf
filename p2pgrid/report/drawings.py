"""Which figures a report draws, and what their captions say."""

from __future__ import annotations

import base64
import io
from typing import Any

from p2pgrid.case.case import market_of
from p2pgrid.experiments.charge_comparison import ChargeComparison
from p2pgrid.experiments.comparison import Comparison
from p2pgrid.experiments.trends import with_levels
from p2pgrid.report.markup import Block, Figures
from p2pgrid.report.of_result import moment
from p2pgrid.results.result import Result, record_of
from p2pgrid.results.units import Units

# A caption, the plot's name, and its options.
Drawing = tuple[str, str, dict[str, Any]]


def over_time(result: Result) -> list[Block]:
    periods = record_of(result).digest.by_period
    if len(periods) < 2:
        return []
    captions = {
        "balance": "The energy balance: what is fed in lies above zero, and what is used below.",
        "price": "The prices that the agents face.",
    }
    if periods.highest_loading.max() > 0:
        captions["loading"] = "The loading of whichever line is fullest."
    if periods.lowest_voltage.notna().any():
        captions["voltage"] = "The lowest and the highest voltage in the grid."
    if periods.stored_mwh.any():
        captions["stored"] = "The energy in all batteries, cars and heat stores together."
    return _drawn(result, [(text, "series", {"what": what}) for what, text in captions.items()])


def of_bills(result: Result) -> list[Block]:
    if result.bills is None or "retail_bill" not in result.bills:
        return []
    caption = "Each bill as the sum of its items, beside the retail bill."
    return _drawn(result, [(caption, "bills", {})], inches=(10.0, 4.2))


def of_one_period(result: Result) -> list[Block]:
    record = record_of(result)
    market = market_of(result.case)
    chosen = list[Drawing]()
    if market.system.line_count:
        chosen.append(("The nodal prices, and the lines at their rating.", "grid", {}))
        chosen.append(("What each bus's price is made of.", "price_components", {}))
        if market.system.has_voltage.any():
            caption = "The voltage along the feeder where it varies most, with a dot for each bus."
            chosen.append((caption, "feeder", {}))
        if record.digest.by_period.highest_loading.max() > 0:
            chosen.append(("The loading of each line.", "line_loading", {}))
    if "trades" in dir(result):
        caption = "Who sells to whom."
        if (market.agents.manager >= 0).any():
            caption += " A manager passes on what its members buy and sell."
        if market.is_frictionless:
            caption += " Without fees, many sets of trades are equally good."
        chosen.append((caption, "trade_graph", {}))
    if result.history is not None:
        chosen.append(("How the negotiation came to an agreement.", "convergence", {}))
    blocks = _drawn(result, chosen)
    if blocks and Units.of(result.case).hours:
        why = "the largest losses" if result.losses_mw else "the highest cost"
        when = moment(record.labels[record.position(None)])
        blocks.insert(0, f"These show the market {when}, which has {why}.")
    return blocks


def _by_level(comparison: Comparison, caption: str, name: str) -> list[Drawing]:
    present = sorted(with_levels(comparison.totals, comparison.case).level.unique(), reverse=True)
    return [(caption, name, {"level": level}) for level in present]


def of_loss_costs(comparison: Comparison) -> list[Block]:
    caption = "What losses do to each agent's revenue. Below zero, it is worse off."
    chosen = _by_level(comparison, caption, "policies")
    return _drawn(comparison, chosen, inches=(10.0, 4.2) if len(chosen) == 1 else (5.6, 4.0))


def of_evenness(comparison: Comparison) -> list[Block]:
    caption = (
        "Borne losses against the distance of trades. Among many agents, a line follows the median."
    )
    chosen = _by_level(comparison, caption, "losses_against_distance")
    if len(comparison.blend):
        caption = "Borne losses draw together as the socialized share rises."
        chosen += _by_level(comparison, caption, "blend")
    return _drawn(comparison, chosen)


def of_charges(comparison: ChargeComparison) -> list[Block]:
    from p2pgrid.plots.charges import DRAWN, QUANTITIES

    captions = {what: f"{QUANTITIES[what][0]}, by rule and rate." for what in DRAWN}
    return _drawn(comparison, [(text, "rates", {"what": what}) for what, text in captions.items()])


def _drawn(
    thing: Any, drawings: list[Drawing], inches: tuple[float, float] = (5.6, 4.0)
) -> list[Block]:
    from p2pgrid.plots.style import canvas

    pictures = []
    for caption, name, options in drawings:
        picture = io.BytesIO()
        with canvas(inches=inches) as (page, [ax]):
            getattr(thing.plot, name)(**options, ax=ax)
            page.savefig(picture, format="png", dpi=130)
        pictures.append((caption, base64.b64encode(picture.getvalue()).decode()))
    return [Figures(pictures)] if pictures else []
