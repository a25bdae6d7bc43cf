"""The checks that only a market with a supplier has. `claims.OF_SUPPLIERS` lists them.

Those on its prices are in `goals.py`, and those on its bills, over all periods, in `bills.py`.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.supplier import SIDES
from p2pgrid.gap import Gap, gain
from p2pgrid.market.goals import ROUNDING, goal_costs
from p2pgrid.results.checks.audit import Audit
from p2pgrid.results.checks.case import copied
from p2pgrid.results.checks.market import OUT_OF_BALANCE, cash_left, cash_tolerance
from p2pgrid.results.checks.totals import period_sum
from p2pgrid.results.indicators import LEAST_NOISE_MW, NOISE, UNIFORM

# An indicator is a pure number, and may be off by this times one plus its size.
INDICATOR_TOLERANCE = 1e-6


def energy(audit: Audit) -> Iterator[Gap]:
    off = np.abs(audit.sold_inside - audit.agents["community_mw"])
    yield Gap(off, audit.power, audit.agent, "is {} MW off its community trades")


def cash(audit: Audit) -> Iterator[Gap]:
    """What agents and operators do not keep goes to the supplier, or pays for a goal."""
    if not audit.is_free.all():
        return
    horizon = audit.horizon
    buy, sell = horizon.tariff.T
    left = cash_left(audit, "revenue", "surplus")
    left += horizon.hours * (buy * audit.imports.sum(axis=1) - sell * audit.exports.sum(axis=1))
    left += goal_costs(horizon, audit.imports, audit.exports)

    # A norm is charged over the whole horizon, so only the sum over its periods must balance.
    # The model rounds off the tip of an l2 norm, which then collects a little less than it costs.
    l2_penalty = sum(norm.penalty for norm in horizon.timeline.norms if norm.kind == "l2")
    allowed = cash_tolerance(audit).sum() + l2_penalty * ROUNDING * audit.market.capacity.sum()
    yield Gap(np.abs(left.sum()), allowed, lambda _: "the market's cash", OUT_OF_BALANCE)


def period_totals(audit: Audit) -> Iterator[Gap]:
    horizon = audit.horizon
    buy = horizon.tariff[:, :1]
    sell = horizon.tariff[:, 1:]
    terms = {
        "import_mw": audit.imports,
        "export_mw": audit.exports,
        "outside_cost": horizon.hours[:, None] * (buy * audit.imports - sell * audit.exports),
        "goal_cost": goal_costs(horizon, audit.imports, audit.exports)[:, None],
    }
    for column, parts in terms.items():
        yield period_sum(audit, column, parts)


def indicators(audit: Audit) -> Iterator[Gap]:
    # An indicator is empty where there is nothing to share, of which NumPy would warn.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = _expected_indicators(audit)
    for column, figures in expected.items():
        size = np.abs(np.nan_to_num(audit.books["periods"][column]))
        yield audit.equal("periods", column, figures[:, None], INDICATOR_TOLERANCE * (1 + size))


def _expected_indicators(audit: Audit) -> dict[str, Floats]:
    """By other formulas than those of `results/indicators.py`, so that an error there shows."""
    agents = audit.agents
    is_member = audit.market.supplier.is_customer
    net_sales = audit.net_sales[:, is_member]
    noise = NOISE * np.abs(net_sales).max(axis=1) + LEAST_NOISE_MW

    shared = np.abs(agents["community_mw"][:, is_member])
    qos = 1 / (1 + shared.var(axis=1) / shared.mean(axis=1) ** 2)

    is_trading = np.abs(net_sales) > noise[:, None]
    prices = np.where(is_trading, agents["revenue"][:, is_member] / net_sales, np.nan)
    deviation = np.nanstd(prices, axis=1)
    is_uniform = deviation <= UNIFORM * np.abs(np.nanmean(prices, axis=1))
    spread = -np.diff(audit.horizon.tariff)[:, 0]
    qoe = np.where(spread > 0, 1 - deviation / spread, np.nan)

    imports = audit.imports[:, is_member]
    mim = 1 - np.ptp(imports, axis=1) / imports.max(axis=1)

    sets_price = audit.market.sets_inside_price
    return {
        "community_price_per_mwh": np.mean(agents["loss_price_per_mwh"], axis=1, where=sets_price),
        "qos": np.where(shared.max(axis=1) > noise, qos, np.nan),
        "qoe": np.where(is_uniform, 1, qoe),
        "mim": np.where(imports.max(axis=1) > noise, mim, np.nan),
    }


def equilibrium(audit: Audit) -> Iterator[Gap]:
    """No customer would gain by importing or exporting more, or less."""
    agents = audit.agents
    supplier = audit.market.supplier
    energy_price = agents["price_per_mwh"] - agents["grid_price_per_mwh"]
    applies = audit.is_free & supplier.is_customer
    for side, sign, fee in zip(SIDES, (1, -1), supplier.fees, strict=True):
        margin = sign * (energy_price - agents[f"{side}_price_per_mwh"]) - fee
        if side == "import":
            margin -= audit.horizon.import_charge[:, None]
        better = gain(margin, can_fall=agents[f"{side}_mw"] > audit.power, can_rise=True)
        fault = f"would gain {{}} per MWh at another {side}"
        yield Gap(better * applies, audit.price, audit.agent, fault)


def tariff(audit: Audit) -> Iterator[Gap]:
    yield copied(audit, "periods", "import_price_per_mwh", audit.horizon.tariff[:, :1])
    yield copied(audit, "periods", "export_price_per_mwh", audit.horizon.tariff[:, 1:])
