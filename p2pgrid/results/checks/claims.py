"""What a verified result claims, and the checks behind each claim."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from p2pgrid.case.timeline import Horizon
from p2pgrid.results.books import Books
from p2pgrid.results.checks import assets, grids, market
from p2pgrid.results.checks.audit import Audit
from p2pgrid.results.verification import Check, Tolerance, Verification

CLAIMS = {
    "reciprocity": "both sides of each trade agree on its size and price",
    "energy": "energy balances for every agent and bus",
    "money": "what some pay, others receive",
    "limits": "assets, flows and voltages keep to their limits and laws",
    "losses": "every loss lies on its line's loss curve",
    "equilibrium": "no agent would do better at its prices",
}
OF_EVERY_MARKET = (
    ("reciprocity", market.reciprocity),
    ("energy", market.energy),
    ("money", market.money),
    ("limits", assets.limits),
    ("limits", market.limits),
    ("equilibrium", assets.equilibrium),
    ("equilibrium", market.equilibrium),
)
OF_GRIDS = (
    ("energy", grids.energy),
    ("limits", grids.limits),
    ("losses", grids.losses),
    ("equilibrium", grids.equilibrium),
)
MOST_FAILURES = 12


def verify(
    horizons: Iterable[tuple[Horizon, Books]],
    tolerance: Tolerance,
    constrained: Collection[str] = (),
) -> Verification:
    """`constrained` names the agents that are under a user's own constraints or costs."""
    failures: dict[str, list[str]] = {name: [] for name in CLAIMS}
    for horizon, books in horizons:
        audit = Audit(horizon, books, tolerance, constrained)
        for name, check in (*OF_EVERY_MARKET, *(OF_GRIDS if horizon.market.operators else ())):
            failures[name] += [
                text for gap in check(audit) for text in gap.failures(horizon.during)
            ]
    claims = dict(CLAIMS)
    if constrained:
        claims["equilibrium"] += f", but for {len(constrained)} under your own constraints"
    return Verification(
        tuple(Check(name, claims[name], tuple(failures[name][:MOST_FAILURES])) for name in claims)
    )
