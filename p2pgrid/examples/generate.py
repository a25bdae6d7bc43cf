"""Synthetic markets without a grid, from a seed; and thinning any market's trade graph."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.case.case import Case, contents_of, market_of, revised
from p2pgrid.case.schema import AGENTS
from p2pgrid.choices import AGENT_KINDS
from p2pgrid.errors import Faults, InputError, suggest
from p2pgrid.io.load import CaseSource, load, make_case

Range = tuple[float, float]

# Every figure is drawn uniformly from its range. Power is in kW and prices are per MWh.
_PRICES = {"low_price": (80, 140), "high_price": (160, 240), "least_share": (0.3, 0.6)}
RANGES: dict[str, dict[str, Range]] = {
    "consumer": {"power_kw": (20, 200), **_PRICES},
    "producer": {
        "power_kw": (100, 400),
        "low_price": (60, 130),
        "high_price": (150, 220),
        "least_share": (0, 0),
    },
    "house": {"power_kw": (3, 9), **_PRICES, "solar_kw": (0, 3)},
    "flats": {"power_kw": (60, 250), **_PRICES, "solar_kw": (5, 20)},
    "shop": {"power_kw": (20, 100), **_PRICES, "solar_kw": (5, 30)},
    "factory": {"power_kw": (150, 500), **_PRICES, "solar_kw": (20, 100)},
}


def generate(
    agents: int | Mapping[str, int | tuple[int, int]] = 50,
    *,
    seed: int = 0,
    communities: int = 0,
    ranges: Mapping[str, Range] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Case:
    """A synthetic market of consumers, producers and four kinds of prosumer.

    Parameters
    ----------
    agents : int or dict
        A total, of which a third each are producers and consumers. Or a count, or a range
        (low, high) of counts, for each kind: "consumer", "producer", "house", "flats", "shop" or
        "factory".
    seed : int
        The same seed gives the same market.
    communities : int
        The number of communities, into which the agents are dealt at random.
    ranges : dict, optional
        Ranges (low, high) to draw from, under keys such as "producer.power_kw". Every kind has
        power_kw, least_share (of that power, which it must use or make), and low_price and
        high_price per MWh. The four kinds of prosumer also have solar_kw.
    settings : dict, optional
        Values for dotted keys of `case.toml`, such as {"market.fee_per_mwh": 2}.

    Returns
    -------
    Case
        One period, without a grid.

    Examples
    --------
    >>> import p2pgrid as pg
    >>> case = pg.generate({"producer": 2, "house": 6}, ranges={"house.solar_kw": (2, 5)})
    >>> len(pg.clear(case).agents)
    8
    """
    _check_whole(seed=seed, communities=communities)
    random = np.random.default_rng(seed)
    ranges_by_kind = _ranges(ranges or {})
    names = []
    assets = []
    for kind, count in _counts(agents, random).items():
        for number in range(1, count + 1):
            names.append(f"{kind}_{number}")
            drawn = {key: random.uniform(*bounds) for key, bounds in ranges_by_kind[kind].items()}
            assets += _assets(names[-1], kind, drawn)
    table = pd.DataFrame({"agent": names})
    if communities:
        order = random.permutation(len(names))
        table["community"] = [f"community_{k % communities + 1}" for k in order]
    return make_case(agents=table, assets=assets, settings=settings, name=f"synthetic-{seed}")


def _assets(name: str, kind: str, drawn: dict[str, float]) -> list[dict[str, Any]]:
    """Marginal cost rises from the low price to the high price over the range of power."""
    most = drawn["power_kw"] / 1000
    least = drawn["least_share"] * most
    low, high = (least, most) if kind == "producer" else (-most, -least)
    cheap, dear = sorted((drawn["low_price"], drawn["high_price"]))
    slope = (dear - cheap) / (high - low) if high > low else 0.0
    flexible = {
        "p_min_mw": low,
        "p_max_mw": high,
        "cost_per_mwh": cheap - slope * low,
        "cost_per_mw2h": slope / 2,
    }
    assets = [{"asset": name, "agent": name, **flexible}]
    if solar := drawn.get("solar_kw", 0) / 1000:
        assets.append(
            {"asset": f"{name}_solar", "agent": name, "p_min_mw": solar, "p_max_mw": solar}
        )
    return assets


def _counts(agents: Any, random: np.random.Generator) -> dict[str, int]:
    if not isinstance(agents, Mapping):
        _check_whole(agents=agents)
        third = (agents + 2) // 3
        rest = random.multinomial(max(agents - 2 * third, 0), [0.25] * 4).tolist()
        return dict(zip(AGENT_KINDS, [min(third, agents - third), third, *rest], strict=True))
    counts = {}
    for kind, count in agents.items():
        if kind not in AGENT_KINDS:
            raise InputError(f"there is no kind of agent {kind!r}. {suggest(kind, AGENT_KINDS)}")
        is_range = isinstance(count, tuple | list) and len(count) == 2
        low, high = sorted(count) if is_range else (count, count)
        _check_whole(**{kind: low, f"{kind} at most": high})
        counts[kind] = int(random.integers(low, high + 1))
    return counts


def _check_whole(**values: Any) -> None:
    for name, value in values.items():
        most = np.inf if name == "seed" else 100_000
        if not isinstance(value, Integral) or not 0 <= int(value) <= most:
            raise InputError(f"{name} must be a whole number from 0 to 100,000, not {value!r}.")


def _ranges(changes: Mapping[str, Any]) -> dict[str, dict[str, Range]]:
    ranges = {kind: dict(defaults) for kind, defaults in RANGES.items()}
    faults = Faults()
    known = [f"{kind}.{key}" for kind, defaults in RANGES.items() for key in defaults]
    for name, pair in changes.items():
        kind, _, key = name.partition(".")
        lowest = -np.inf if key.endswith("price") else 0
        highest = 1 if key == "least_share" else 1e12
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        is_numbers = is_pair and all(isinstance(end, Real) for end in pair)
        is_finite = is_numbers and np.isfinite(pair).all()
        if name not in known:
            faults.add(f"there is no range '{name}'. {suggest(name, known)}")
        elif not (is_finite and lowest <= pair[0] <= pair[1] <= highest):
            faults.add(
                f"{name} must be a low and a high number, from {lowest:g} to {highest:g}, not "
                f"{pair!r}."
            )
        else:
            ranges[kind][key] = pair[0], pair[1]
    faults.raise_any()
    return ranges


def thin(case: CaseSource, sparsity: float, *, seed: int = 0) -> Case:
    """The case with a share `sparsity` of its partnerships removed at random, as a custom layout.

    Parameters
    ----------
    case : Case, str, path or pandapower net
        Anything that `load` takes, other than a collective.
    sparsity : float
        The share to remove, from 0 to below 1. An agent may be left without any partner.
    seed : int
        With one seed, a sparser market's partnerships are among a denser one's.

    Returns
    -------
    Case
        A new case, in which the remaining partnerships have the same fees as before.

    Examples
    --------
    >>> import p2pgrid as pg
    >>> case = pg.generate(9)
    >>> len(case.links), len(pg.thin(case, 0.5).links)
    (72, 36)
    """
    if not isinstance(sparsity, Real) or not 0 <= sparsity < 1:
        raise InputError(f"sparsity must be a share from 0 to below 1, not {sparsity!r}.")
    _check_whole(seed=seed)
    case = load(case)
    market = market_of(case)
    if market.collective:
        raise InputError("a collective's links follow its communities. Change those instead.")
    trades = market.graph.trades
    names = np.array(market.agents.name, dtype=object)
    # A partnership is two directed trades, which stay or go together.
    shuffled = np.random.default_rng(seed).permutation(
        np.flatnonzero(trades.agent < trades.partner)
    )
    kept = shuffled[: round((1 - sparsity) * len(shuffled))]
    kept = np.sort(np.append(kept, trades.reverse[kept]))
    links = case.links.iloc[kept].set_axis([f"partnership {k}" for k in kept])
    listed = links[["agent", "partner"]].merge(case.partners, how="left").set_axis(links.index)
    # A custom layout adds no managers, so those of the old layout become rows of the agents table.
    managers = []
    for k in range(len(contents_of(case).agents), len(names)):
        managers.append({"agent": names[k]})
        if market.operators:
            managers[-1] |= {
                "grid": market.operators[market.agents.operator[k]].name,
                "bus": market.system.buses.number[market.agents.bus[k]],
            }
    agents = pd.concat(
        [contents_of(case).agents, AGENTS.frame(managers, ["a manager"] * len(managers))]
    )
    settings = case.settings.changed({"market.layout": "custom"})
    thinned = revised(case, settings=settings, agents=agents, partners=listed)
    # A fee is written out only where the custom layout would charge another. The other
    # partnerships then still follow later changes to the market's fee.
    fees = links[["agent", "partner"]].merge(thinned.links, how="left").fee_per_mwh.to_numpy()
    if (is_same := fees == links.fee_per_mwh).all():
        return thinned
    written_fees = listed.fee_per_mwh.where(is_same, links.fee_per_mwh)
    return revised(thinned, partners=listed.assign(fee_per_mwh=written_fees))
