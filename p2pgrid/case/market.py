"""A case as arrays, with its managers added: what models and results compute on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from p2pgrid.arrays import Floats, Frozen, Ints, Mask, positions_by, sum_by
from p2pgrid.case.collective import GOALS, Collective, make_collective
from p2pgrid.case.grid import Grid
from p2pgrid.case.grid_notes import grid_notes
from p2pgrid.case.layouts import (
    COLLECTIVE,
    LAYOUTS,
    POOL,
    Layout,
    TradeGraph,
    collective_layout,
    make_graph,
)
from p2pgrid.case.settings import ChargeSettings, CollectiveSettings, MarketSettings, Settings
from p2pgrid.case.splitting import Split, split_grids
from p2pgrid.case.supplier import SIDES, Supplier, make_supplier
from p2pgrid.case.system import Operator, System, make_system
from p2pgrid.errors import InputError
from p2pgrid.fingerprint import varying
from p2pgrid.registry import CHARGE_RULES

# Data sets write 1e9 and the like for "no limit".
UNLIMITED_MW = 1e7
ASSET_COLUMNS = {
    "p_min": "p_min_mw",
    "p_max": "p_max_mw",
    "q_min": "q_min_mvar",
    "q_max": "q_max_mvar",
    "linear_cost": "cost_per_mwh",
    "quadratic_cost": "cost_per_mw2h",
    "fixed_cost": "cost_fixed",
}


@dataclass(frozen=True, eq=False)
class Agents(Frozen):
    name: tuple[str, ...]
    community: tuple[str, ...]
    operator: Ints  # -1 in a market without a grid
    bus: Ints  # position among all the system's buses; likewise -1
    island: Ints
    manager: Ints  # its position; -1 if the layout gives the agent none

    def __len__(self) -> int:
        return len(self.name)


@dataclass(frozen=True, eq=False)
class Assets(Frozen):
    """In a horizon, the numbers are periods × assets."""

    name: tuple[str, ...]
    agent: Ints
    p_min: Floats = field(metadata=varying())
    p_max: Floats = field(metadata=varying())
    q_min: Floats = field(metadata=varying())
    q_max: Floats = field(metadata=varying())
    linear_cost: Floats = field(metadata=varying())
    quadratic_cost: Floats = field(metadata=varying())
    fixed_cost: Floats = field(metadata=varying())

    def __len__(self) -> int:
        return len(self.name)

    def cost(self, power: Floats) -> Floats:
        return self.fixed_cost + (self.linear_cost + self.quadratic_cost * power) * power

    def marginal_cost(self, power: Floats) -> Floats:
        return self.linear_cost + 2 * self.quadratic_cost * power

    @cached_property
    def finite_bounds(self) -> tuple[Floats, Floats]:
        """Power bounds in which "unlimited" means as much as all the limited assets together."""
        bounds = np.abs([self.p_min, self.p_max])
        total = float(np.where(bounds < UNLIMITED_MW, bounds, 0).max(axis=0).sum()) or 1.0
        return np.clip(self.p_min, -total, total), np.clip(self.p_max, -total, total)


@dataclass(frozen=True, eq=False)
class OwnShares(Frozen):
    """A user's own matrix A."""

    matrix: sparse.csr_array  # agents, or directed trades, × the system's lines
    by_agent: bool
    lines: Mask  # the others keep their operator's policy


@dataclass(frozen=True, eq=False)
class Market(Frozen):
    # Each part of a split grid is listed by itself.
    settings: Settings = field(metadata=varying())
    agents: Agents
    assets: Assets
    system: System
    graph: TradeGraph
    collective: Collective
    notes: tuple[str, ...] = field(metadata=varying())
    own_shares: OwnShares | None = field(default=None, metadata=varying())
    own_measures: Floats | None = field(default=None, metadata=varying())  # by directed trade

    @property
    def supplier(self) -> Supplier:
        return self.collective.supplier

    @property
    def operators(self) -> tuple[Operator, ...]:
        return self.system.operators

    @property
    def charges_trades(self) -> bool:
        return bool(self.settings.charges and self.settings.charges.rate_per_mwh)

    @property
    def charges_imports(self) -> bool:
        return bool(
            self.supplier and self.settings.charges and self.settings.charges.import_per_mwh
        )

    @property
    def is_frictionless(self) -> bool:
        """Whether energy passes for free between any two agents of an island.

        Then neither the layout nor the loss policy can move dispatch or prices.
        """
        groups = self.graph.component.max() + 1
        is_free = not self.collective and not (self.graph.has_fees or self.charges_trades)
        return bool(is_free and groups == len(np.unique(self.agents.island)))

    @property
    def bears_losses(self) -> Mask:
        """Beside a supplier, managers make no profit, and supply nothing."""
        return self.supplier.is_customer if self.supplier else np.ones(len(self.agents), bool)

    @property
    def has_direct_supply(self) -> bool:
        """Whether imports and exports take their own way, and not that of a member's trades."""
        return bool(self.supplier) and not self.collective

    @property
    def sets_inside_price(self) -> Mask:
        """The agents whose mean energy price is that of trade inside a market with a supplier."""
        if not self.collective:
            return self.bears_losses
        return (self.collective.manager < 0) & ~self.collective.is_alone

    @cached_property
    def may_trade(self) -> Mask:
        """For each directed trade, whether it is open. A collective's goal can close some."""
        if not self.collective:
            return np.broadcast_to(True, len(self.graph))
        return self.collective.may_trade(self.graph.trades.agent, self.graph.trades.partner)

    @cached_property
    def agents_on(self) -> list[list[int]]:
        """For each operator, the agents on its grid."""
        return positions_by(self.agents.operator, len(self.operators)) if self.operators else []

    @cached_property
    def assets_of(self) -> list[list[int]]:
        return positions_by(self.assets.agent, len(self.agents))

    @cached_property
    def capacity(self) -> Floats:
        """Each agent's largest power: the K of Moret et al.'s (10)."""
        return np.abs([self.per_agent(bound) for bound in self.assets.finite_bounds]).max(axis=0)

    def has_reactive(self, agent: int) -> bool:
        """Whether the agent has assets on a grid that models reactive power."""
        operator = self.agents.operator[agent]
        return bool(
            operator >= 0 and self.assets_of[agent] and self.operators[operator].has_voltages
        )

    @cached_property
    def is_reactive(self) -> Mask:
        """The same, for each asset."""
        return np.array([self.has_reactive(agent) for agent in self.assets.agent], dtype=bool)

    def per_agent(self, by_asset: Floats) -> Floats:
        return sum_by(self.assets.agent, by_asset, len(self.agents))


def make_market(
    settings: Settings,
    grids: Mapping[str, Grid],
    agents: pd.DataFrame,
    assets: pd.DataFrame,
    partners: pd.DataFrame,
) -> Market:
    split = split_grids(settings, grids)
    settings = split.settings
    system = make_system(split.settings, split.grids, set(split.moved.values()))
    bus = _buses_of(agents, system, split)
    island = system.island[bus] if system.operators else np.zeros(len(agents), dtype=np.int64)

    trading = _trading(settings, agents, island, partners)
    layout = trading.layout
    is_pool = trading.terms.layout in (POOL, COLLECTIVE)
    everyone = _with_managers(agents, bus, layout, system, is_pool)
    graph, graph_notes = make_graph(
        layout, list(everyone.name), everyone.island, trading.partners, trading.terms
    )
    supplier = _supplier(settings, everyone, assets, island)
    if not len(graph):
        raise InputError("the market has no trade. It needs at least two agents who are partners.")

    notes = [*graph_notes, *trading.notes]
    if not system.operators and (agents.grid != "").any():
        notes.append("The agents' grids and buses are left out, as the settings name no grid.")
    notes += grid_notes(settings, system)
    notes += _charge_notes(settings)

    position = {name: index for index, name in enumerate(everyone.name)}
    owners = np.array([position[name] for name in assets.agent], dtype=np.int64)
    arrays = Assets(tuple(assets.asset), owners, **asset_numbers(assets))
    if supplier:
        notes += _second_suppliers(settings, system, everyone, arrays)
    collective = _collective(settings, everyone, trading, supplier)
    return Market(settings, everyone, arrays, system, graph, collective, tuple(notes))


@dataclass(frozen=True, eq=False)
class _Trading:
    """Who trades with whom and on what terms, once a supplier or a collective has had its say."""

    terms: MarketSettings
    layout: Layout
    partners: pd.DataFrame  # the rows of partners.csv between agents
    supplier_preferences: pd.DataFrame | None = None  # a collective's rows that name the supplier
    notes: Sequence[str] = ()


def _trading(
    settings: Settings, agents: pd.DataFrame, island: Ints, partners: pd.DataFrame
) -> _Trading:
    if settings.collective is not None:
        layout = collective_layout(agents)
        terms, notes = _collective_terms(settings.market, settings.collective, layout)
        names_supplier = partners.partner.isin(SIDES)
        return _Trading(terms, layout, partners[~names_supplier], partners[names_supplier], notes)
    terms = settings.market
    if settings.supplier and len(agents) == 1:
        # Losses and prices are booked on trades, so a lone customer gets a manager's idle one.
        terms = replace(terms, layout=POOL)
    layout = LAYOUTS[terms.layout](agents.assign(island=island), partners)
    return _Trading(terms, layout, partners)


def _supplier(settings: Settings, agents: Agents, assets: pd.DataFrame, island: Ints) -> Supplier:
    if not settings.has_supplier:
        return Supplier.none(len(agents))
    has_assets = pd.Index(agents.name).isin(assets.agent)  # NumPy would compare every pair
    return make_supplier(settings, agents.name, has_assets, island)


def _collective(
    settings: Settings, agents: Agents, trading: _Trading, supplier: Supplier
) -> Collective:
    if settings.collective is None:
        return Collective.none(supplier)
    managers = trading.layout.manager
    return make_collective(
        settings.collective, agents.name, managers, supplier, trading.supplier_preferences
    )


def _second_suppliers(
    settings: Settings, system: System, agents: Agents, assets: Assets
) -> list[str]:
    """Notes on assets that may be a listed ext_grid. One that surely is a supplier is refused."""
    is_at_root = np.ones(len(assets), dtype=bool)
    if system.operators:
        is_at_root = agents.bus[assets.agent] == system.slack[0]
    is_unlimited = (assets.p_min <= -UNLIMITED_MW) & (assets.p_max >= UNLIMITED_MW)
    is_supplier = is_at_root & is_unlimited & (assets.quadratic_cost == 0)
    remedy = (
        "If it is the grid's ext_grid, whose place the supplier takes, remove its rows from the "
        "agents and the assets."
    )
    if is_supplier.any() and settings.collective is None:
        raise InputError(
            f"the asset '{assets.name[is_supplier.argmax()]}' buys and sells without limit, so it "
            f"would be a second supplier. {remedy} Otherwise give it a p_min_mw or a p_max_mw."
        )
    # A grid that brings its own units has left out its ext_grid already.
    if not system.operators or any(grid.import_agents for _, grid in settings.grids):
        return []
    sells = is_at_root & (assets.p_max > 0) & (assets.linear_cost != 0)
    return [
        f"The asset '{assets.name[asset]}' sells beside the supplier, at its bus. {remedy}"
        for asset in np.flatnonzero(sells | is_supplier)[:1]
    ]


def asset_numbers(assets: pd.DataFrame) -> dict[str, Any]:
    return {key: assets[name].to_numpy(float, copy=True) for key, name in ASSET_COLUMNS.items()}


def _charge_notes(settings: Settings) -> list[str]:
    charges = settings.charges or ChargeSettings()
    notes = []
    if (
        not settings.grids
        and charges.rule in CHARGE_RULES
        and CHARGE_RULES[charges.rule].needs_grid
    ):
        raise InputError(
            f"the charge '{charges.rule}' goes by the grid, and this case has none. Add one, or "
            "choose another charges.rule."
        )
    if charges.rule != ChargeSettings.rule and not charges.rate_per_mwh:
        notes.append("charges.rule has no effect, as charges.rate_per_mwh is zero.")
    if charges.import_per_mwh and not settings.has_supplier:
        notes.append("charges.import_per_mwh has no effect, as there is no [supplier].")
    return notes


def _collective_terms(
    terms: MarketSettings, settings: CollectiveSettings, layout: Layout
) -> tuple[MarketSettings, list[str]]:
    """The market's settings as a collective applies them, and notes on what has no effect."""
    terms = replace(terms, layout=COLLECTIVE)
    fee = GOALS[settings.goal](settings).fee_between_communities
    if fee is None:
        return terms, []
    if len(layout.peers) > 1:
        return replace(terms, fee_per_mwh=terms.fee_per_mwh + fee / 2), []
    return terms, [
        f"The goal '{settings.goal}' has no effect. Name neighbourhoods in the column community."
    ]


def _buses_of(agents: pd.DataFrame, system: System, split: Split) -> Ints:
    """Each agent's position among all the system's buses, or -1 if there is no grid."""
    if not system.operators:
        return np.full(len(agents), -1)
    by_name = {operator.name: operator for operator in system.operators}
    positions = []
    for grid, bus in zip(agents.grid, agents.bus, strict=True):
        operator = by_name[split.owner(grid, bus)]
        positions.append(operator.buses.start + operator.grid.buses.position[bus])
    return np.array(positions, dtype=np.int64)


def _with_managers(
    agents: pd.DataFrame, listed_bus: Ints, layout: Layout, system: System, is_pool: bool
) -> Agents:
    """The listed agents, then the managers that the layout adds.

    A pool's manager stands at the slack bus of its island, and any other at the reference bus of
    its first member's grid.
    """
    community = dict(zip(agents.agent, agents.community, strict=True))
    place = dict(zip(agents.agent, listed_bus.tolist(), strict=True))
    for member, manager in layout.manager.items():
        if manager in place:
            continue
        if not system.operators:
            place[manager] = -1
        elif is_pool:
            place[manager] = int(system.slack[system.island[place[member]]])
        else:
            operator = system.operators[system.operator_of_bus[place[member]]]
            grid = operator.grid
            first = operator.buses.start
            island = grid.island[place[member] - first]
            place[manager] = first + int(grid.references(grid.island)[island])
    bus = np.array(list(place.values()), dtype=np.int64)
    position = {name: index for index, name in enumerate(place)}
    return Agents(
        name=tuple(place),
        community=tuple(community.get(name, "") for name in place),
        operator=system.operator_of_bus[bus] if system.operators else bus,
        bus=bus,
        island=system.island[bus] if system.operators else np.zeros_like(bus),
        manager=np.array([position.get(layout.manager.get(name, ""), -1) for name in place]),
    )
