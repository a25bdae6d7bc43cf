"""What a verified result claims, and the checks behind each claim."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from p2pgrid.case.timeline import Horizon
from p2pgrid.gap import Gap
from p2pgrid.results.books import Books
from p2pgrid.results.checks import (
    allocation,
    assets,
    case,
    goals,
    grids,
    market,
    operators,
    prices,
    pro_rata,
    supplier,
    totals,
)
from p2pgrid.results.checks.audit import Audit
from p2pgrid.results.part import Log
from p2pgrid.results.verification import Check, Verification

CLAIMS = {
    "reciprocity": "both sides of each trade agree on its size and price",
    "energy": "energy balances for every agent and bus",
    "money": "what some pay, others receive, and every total is the sum of its parts",
    "limits": "assets, flows and voltages keep to their limits and laws",
    "losses": "every loss lies on its line's loss curve",
    "equilibrium": "no agent would do better at its prices",
    "allocation": "each trade supplies the losses that the policy gives it",
    "operators": "no operator would do better: losses and limits explain every price",
    "case": "the tables describe this case",
}
# Each check stands beside the claim that it supports. It takes an `Audit`, and yields gaps.
OF_EVERY_MARKET = (
    ("reciprocity", market.reciprocity),
    ("reciprocity", pro_rata.unlisted_trades),
    ("energy", market.energy),
    ("money", market.money),
    ("money", market.cash),
    ("money", market.charges),
    ("money", totals.period_totals),
    ("limits", assets.limits),
    ("limits", market.limits),
    ("equilibrium", assets.equilibrium),
    ("equilibrium", market.equilibrium),
    ("allocation", allocation.allocated_losses),
    ("allocation", allocation.socialized_no_load),
    ("allocation", allocation.borne_losses),
    ("case", case.given_figures),
)
OF_SUPPLIERS = (
    ("energy", supplier.energy),
    ("money", supplier.cash),
    ("money", supplier.period_totals),
    ("money", supplier.indicators),
    ("equilibrium", supplier.equilibrium),
    ("equilibrium", goals.surcharges),
    ("case", supplier.tariff),
)
OF_GRIDS = (
    ("energy", grids.energy),
    ("money", grids.money),
    ("limits", grids.limits),
    ("losses", grids.losses),
    ("equilibrium", prices.agreement),
    ("equilibrium", prices.parts),
    ("operators", operators.shadow_prices),
    ("operators", operators.sources),
    ("operators", operators.stationarity),
)
MOST_FAILURES = 12  # that are reported for each claim


def verify(
    horizons: Iterable[tuple[Horizon, Books]], log: Log, more: Iterable[tuple[str, Gap]] = ()
) -> Verification:
    """`more` are any further gaps, each with its claim."""
    failures: dict[str, list[str]] = {name: [] for name in CLAIMS}
    with np.errstate(all="ignore"):  # a figure that is not a number fails its checks
        for horizon, books in horizons:
            audit = Audit(horizon, books, log)
            for name, check in _checks_for(horizon):
                for gap in check(audit):
                    failures[name] += gap.failures(horizon.during)
        for name, gap in more:
            failures[name] += gap.failures()
    checks = [
        Check(name, claim, tuple(failures[name][:MOST_FAILURES]))
        for name, claim in _claims(log).items()
    ]
    return Verification(tuple(checks))


def _checks_for(horizon: Horizon) -> Iterator[tuple[str, Callable[[Audit], Iterator[Gap]]]]:
    yield from OF_EVERY_MARKET
    if horizon.market.supplier:
        yield from OF_SUPPLIERS
    if horizon.market.operators:
        yield from OF_GRIDS


def _claims(log: Log) -> dict[str, str]:
    """The checks know nothing of a user's own constraints, so less is claimed under those."""
    claims = dict(CLAIMS)
    if log.constrained:
        claims["equilibrium"] += f", but for {len(log.constrained)} under your own constraints"
    if log.has_constrained_grids:
        claims["operators"] = (
            "shadow prices fit their limits; the rest is up to your own constraints"
        )
    return claims
