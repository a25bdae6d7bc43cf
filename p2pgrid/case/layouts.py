"""Who may trade with whom, and at what fee."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Frozen, Ints, components, positions_by, stack, take
from p2pgrid.case.limits import FEWER_TRADES, check_size
from p2pgrid.case.settings import MarketSettings
from p2pgrid.errors import InputError, listing
from p2pgrid.fingerprint import varying

POOL = "pool"
COLLECTIVE = "collective"


@dataclass(frozen=True, eq=False)
class Trades(Frozen):
    """Directed trades, sorted by agent and then partner. Both (i, j) and (j, i) are present."""

    agent: Ints
    partner: Ints
    fee: Floats = field(metadata=varying(np.sign))  # per MWh, paid by `agent`

    def __len__(self) -> int:
        return len(self.agent)

    @cached_property
    def reverse(self) -> Ints:
        """For each trade (i, j), the position of (j, i)."""
        return np.argsort(self.partner, kind="stable")


@dataclass(frozen=True, eq=False)
class TradeGraph(Frozen):
    """The agents of a clique all trade with each other at one fee; `partnerships` are the rest."""

    size: int
    cliques: tuple[Ints, ...]
    peer_fee: float = field(metadata=varying(np.sign))
    partnerships: Trades

    def __len__(self) -> int:
        return int(self.partner_count.sum())

    @cached_property
    def trades(self) -> Trades:
        check_size("directed trades", len(self), FEWER_TRADES)
        parts = [self.partnerships]
        for peers in self.cliques:
            first, second = np.nonzero(~np.eye(len(peers), dtype=bool))
            parts.append(Trades(peers[first], peers[second], np.full(len(first), self.peer_fee)))
        is_sorted = len(parts) == 2 and not len(self.partnerships)
        return parts[1] if is_sorted else _sorted(stack(parts))

    def trades_of(self, agents: Ints) -> Ints:
        """The positions of some agents' trades."""
        counts = self.partner_count[agents]
        firsts = self._first_trade[agents] - (np.cumsum(counts) - counts)
        return np.repeat(firsts, counts) + np.arange(counts.sum())

    @cached_property
    def _first_trade(self) -> Ints:
        return np.cumsum(self.partner_count) - self.partner_count

    def find(self, agent: Ints, partner: Ints) -> Ints:
        """The positions of some pairs among `trades`."""
        keys = self.trades.agent * self.size + self.trades.partner
        return np.searchsorted(keys, agent * self.size + partner)

    @cached_property
    def partner_count(self) -> Ints:
        count = np.bincount(self.partnerships.agent, minlength=self.size)
        for peers in self.cliques:
            count[peers] += len(peers) - 1
        return count

    @cached_property
    def component(self) -> Ints:
        first = np.concatenate([self.partnerships.agent, *(peers[:-1] for peers in self.cliques)])
        second = np.concatenate([self.partnerships.partner, *(peers[1:] for peers in self.cliques)])
        return components(first, second, self.size)

    def shares_of_sides(self, sold: Floats) -> Floats:
        """Two rows: each peer's share of its clique's sales, and of its purchases."""
        sides = np.maximum([sold, -sold], 0)
        shares = np.zeros((2, self.size))
        for peers in self.cliques:
            totals = sides[:, peers].sum(axis=1, keepdims=True)
            shares[:, peers] = sides[:, peers] / np.where(totals > 0, totals, 1)
        return shares

    @property
    def has_fees(self) -> bool:
        return bool((self.cliques and self.peer_fee > 0) or self.partnerships.fee.any())


def _sorted(trades: Trades) -> Trades:
    return take(trades, np.argsort((trades.agent << 32) + trades.partner, kind="stable"))


@dataclass(frozen=True)
class Layout:
    """A layout by names: its peers, its other pairs, and each member's manager."""

    peers: list[str]
    pairs: list[tuple[str, str]]
    manager: dict[str, str]
    managers_pay: bool = True

    @property
    def managers(self) -> list[str]:
        return list(dict.fromkeys(self.manager.values()))


def _p2p(agents: pd.DataFrame, partners: pd.DataFrame) -> Layout:
    return Layout(agents.agent.tolist(), [], {})


def _pool(agents: pd.DataFrame, partners: pd.DataFrame) -> Layout:
    """One manager for each island, since power cannot pass between them."""
    pools = [POOL if island == 0 else f"{POOL}_{island + 1}" for island in agents.island]
    manager = {name: pool for name, pool in zip(agents.agent, pools, strict=True) if name != pool}
    return Layout([], list(manager.items()), manager)


def _community(agents: pd.DataFrame, partners: pd.DataFrame) -> Layout:
    manager = _memberships(agents)
    for name in manager:
        chain = [name]
        while chain[-1] in manager:
            chain.append(manager[chain[-1]])
            if chain[-1] in chain[:-1]:
                raise InputError(
                    f"the communities {listing(chain[chain.index(chain[-1]) : -1])} are members of "
                    f"each other. "
                    "Empty the community of one of them."
                )
    everyone = dict.fromkeys([*agents.agent, *manager.values()])
    return Layout([name for name in everyone if name not in manager], [*manager.items()], manager)


def collective_layout(agents: pd.DataFrame) -> Layout:
    """Communities, and one more for the agents that name none. Its managers charge no fee."""
    is_loose = (agents.community == "") & ~agents.agent.isin([*agents.community, COLLECTIVE])
    placed = agents.assign(community=agents.community.mask(is_loose, COLLECTIVE))
    return replace(_community(placed, agents[:0]), managers_pay=False)


def _custom(agents: pd.DataFrame, partners: pd.DataFrame) -> Layout:
    if partners.empty:
        raise InputError(
            "the layout 'custom' needs pairs. List them in partners.csv, or choose another layout."
        )
    named = {*partners.agent, *partners.partner}
    manager = {member: name for member, name in _memberships(agents).items() if name in named}
    pairs = list(zip(partners.agent, partners.partner, strict=True))
    if POOL in named - {*agents.agent, *manager.values()}:
        raise InputError(
            f"partners.csv names '{POOL}', which only the layout 'pool' creates. "
            "List it in agents.csv."
        )
    return Layout([], pairs, manager)


def _memberships(agents: pd.DataFrame) -> dict[str, str]:
    members = agents[(agents.community != "") & (agents.community != agents.agent)]
    return dict(zip(members.agent, members.community, strict=True))


LAYOUTS: dict[str, Callable[[pd.DataFrame, pd.DataFrame], Layout]] = {
    "p2p": _p2p,
    "pool": _pool,
    "community": _community,
    "custom": _custom,
}


def make_graph(
    layout: Layout, names: list[str], island: Ints, partners: pd.DataFrame, settings: MarketSettings
) -> tuple[TradeGraph, list[str]]:
    """The layout's trades with their fees, and notes on input that has no effect."""
    position = {name: index for index, name in enumerate(names)}
    peers = {name: island[position[name]] for name in layout.peers}
    sizes = np.bincount(np.fromiter(peers.values(), np.int64))
    # Only direct trades among peers who pay no fee can be settled without listing the pairs.
    if layout.pairs or settings.fee_per_mwh or settings.trade_rule != "direct":
        count = int(sizes @ (sizes - 1)) + 2 * len(layout.pairs)
        check_size("directed trades", count, FEWER_TRADES)
    apart = [
        f"'{a}' and '{b}'" for a, b in layout.pairs if island[position[a]] != island[position[b]]
    ]
    if apart:
        raise InputError(
            *(
                f"{pair} cannot trade: no line joins their islands. Change their partnership "
                "or community, or connect the islands."
                for pair in apart
            )
        )
    fees: dict[tuple[str, str], float] = {}
    has_peer_trades = len(peers) > 1
    for one, other in layout.pairs:
        managed = layout.manager.get(one) == other or layout.manager.get(other) == one
        fee = settings.community_fee_per_mwh if managed else settings.fee_per_mwh
        fees[one, other] = fee
        fees[other, one] = fee * layout.managers_pay
        has_peer_trades |= not managed

    notes = []
    if settings.fee_per_mwh and not has_peer_trades:
        notes.append(
            "market.fee_per_mwh has no effect, as there is no peer trade; trades with a manager "
            "pay market.community_fee_per_mwh."
        )
    if settings.community_fee_per_mwh and not layout.manager:
        notes.append("market.community_fee_per_mwh has no effect, as there is no manager.")

    listed = {}
    closed = 0
    for _, one, other, fee in partners.itertuples():
        if (one, other) not in fees and peers.get(one, -1) != peers.get(other, -2):
            closed += 1
        elif not np.isnan(fee):
            listed[one, other] = fee
    if closed:
        notes.append(
            f"{closed} of the listed partnerships are left out: the layout "
            f"'{settings.layout}' does not link those agents."
        )
    if any(pair not in fees and fee != settings.fee_per_mwh for pair, fee in listed.items()):
        # The peers no longer share one fee, so each of their trades stands alone.
        check_size("directed trades with a variable each", int(sizes @ (sizes - 1)), FEWER_TRADES)
        pairs = ((a, b) for a in peers for b in peers if a != b and peers[a] == peers[b])
        fees |= dict.fromkeys(pairs, settings.fee_per_mwh)
        peers = {}
    fees |= {pair: fee for pair, fee in listed.items() if pair in fees}

    ends = np.array([(position[a], position[b]) for a, b in fees], dtype=np.int64).reshape(-1, 2)
    members = np.array(sorted(position[name] for name in peers), dtype=np.int64)
    by_island = positions_by(island[members], int(island.max()) + 1)
    graph = TradeGraph(
        size=len(names),
        cliques=tuple(members[group] for group in by_island if len(group) > 1),
        peer_fee=settings.fee_per_mwh,
        partnerships=_sorted(
            Trades(ends[:, 0], ends[:, 1], np.array(list(fees.values()), dtype=float))
        ),
    )
    return graph, notes
