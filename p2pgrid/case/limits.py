"""The largest cases that we take on. Past these, memory would run out long before an answer."""

from __future__ import annotations

from p2pgrid.errors import InputError

MOST = {
    "agents": 500_000,
    "assets": 1_000_000,
    "buses": 500_000,
    "directed trades": 25_000_000,
    "directed trades with a variable each": 2_000_000,
    "variables in one horizon": 5_000_000,
    "periods times agents": 200_000_000,
    "pairs of a buyer and a seller": 25_000_000,
}
# A table of trades with more rows than this is only kept on request.
MOST_TRADE_ROWS = 1_000_000
# With a supplier there are usually many periods, so sums over pairs are avoided much sooner.
MOST_PAIRS_WITH_SUPPLIER = 500
FEWER_TRADES = "Use the layout 'pool' or 'community', which have few trades."
PRO_RATA = "Each trade is its seller's sale times its buyer's purchase, over their island's sales."


def check_trade_rows(rows: int) -> None:
    """Refuse to list more pro rata trades, over all periods, than memory would hold."""
    remedy = f"Go without the table of trades. {PRO_RATA} Those are the agents' traded_mw."
    check_size("directed trades", rows, remedy)


def check_size(what: str, count: int, remedy: str = "Merge some, or split the case.") -> None:
    if count > MOST[what]:
        raise InputError(
            f"the case has {count:,} {what}, and the limit is {MOST[what]:,}. {remedy}"
        )
