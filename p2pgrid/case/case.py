"""The case: everything that defines one market."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from p2pgrid.arrays import Floats, Frozen
from p2pgrid.case import schema
from p2pgrid.case.clock import Clock, window
from p2pgrid.case.grid import Grid
from p2pgrid.case.layouts import COLLECTIVE
from p2pgrid.case.limits import check_size
from p2pgrid.case.market import Market, asset_numbers, make_market
from p2pgrid.case.own_charge import own_measures, split_own_rule
from p2pgrid.case.own_policy import own_shares
from p2pgrid.case.power_notes import power_notes
from p2pgrid.case.profiles import Profiles
from p2pgrid.case.roles import agent_kinds
from p2pgrid.case.schema import AGENTS, ASSETS, PARTNERS, Schema
from p2pgrid.case.settings import OWN_RULE, Settings, TimeSettings
from p2pgrid.case.supplier import SIDES
from p2pgrid.case.timeline import Timeline, asset_series, envelope
from p2pgrid.choices import LossModel
from p2pgrid.errors import Faults, InputError
from p2pgrid.registry import ASSET_TYPES, GRID_MODELS
from p2pgrid.views import Summarised

# A name, a matrix of shares, or a function from a case to one.
Shares: TypeAlias = pd.DataFrame | np.ndarray | sparse.sparray
PolicyChoice: TypeAlias = "str | Shares | Callable[[Case], Shares]"


@dataclass(frozen=True)
class Origin:
    """What saving and editing need to know of a case's grids."""

    sources: Mapping[str, Any]  # for each: a net, or a file's suffix and bytes
    bare_grids: Mapping[str, Grid]  # as they load without their units
    agents: int  # how many of the first agents the grids brought
    assets: int
    # Those of the agents that are ext_grids, and the notes on their prices.
    ext_grids: tuple[str, ...] = ()
    ext_grid_notes: tuple[str, ...] = ()
    stores: int = 0  # how many of the first stores the grids brought
    profiles: tuple[str, ...] = ()  # the series that the grids' units follow


@dataclass(frozen=True, eq=False)
class Contents:
    """A case's data as it was read, beside its settings. `contents_of` gives it to the package."""

    grids: Mapping[str, Grid]
    # The index of each table says where its rows came from, for messages.
    agents: pd.DataFrame
    assets: pd.DataFrame
    partners: pd.DataFrame
    asset_tables: Mapping[str, pd.DataFrame]  # of the asset types that have their own
    profiles: Profiles | None
    notes: tuple[str, ...]
    origin: Origin
    policy: Any = None  # a user's own: a matrix, or a function from a case to one
    charge_rule: Any = None  # likewise: each trade's measure, or a function from a case to those


@dataclass(frozen=True, eq=False, repr=False)
class Case(Frozen, Summarised):
    """A validated market that never changes. Get one from `p2pgrid.load`."""

    name: str
    settings: Settings
    _contents: Contents
    # The case that this one was copied from, if only its assets' numbers may have changed.
    _like: InitVar[Case | None] = None
    _market: Market = field(init=False)
    _timeline: Timeline = field(init=False)

    def __post_init__(self, _like: Case | None) -> None:
        check_size("agents", len(self._contents.agents))
        check_size("assets", len(self._contents.assets))
        check_size(
            "buses", sum(len(self._contents.grids[name].buses) for name, _ in self.settings.grids)
        )
        tables, profiles, notes = self._own_tables()
        check_size(
            "periods times agents",
            len(profiles.hours) * len(self._contents.agents),
            "Keep fewer periods.",
        )
        listed, first_asset = self._all_assets(tables, profiles)
        series = asset_series(listed, profiles)
        assets = envelope(listed, series)
        self._check(assets, tables)
        if _like is not None and self._has_same_parties(_like, assets):
            numbers = replace(_like._market.assets, **asset_numbers(assets))
            market = replace(_like._market, assets=numbers, own_shares=None)
        else:
            market = make_market(
                self.settings,
                self._contents.grids,
                self._contents.agents,
                assets,
                self._contents.partners,
            )
        if (given := self._contents.policy) is not None:
            matrix = given(revised(self, policy=None)) if callable(given) else given
            market = replace(market, own_shares=own_shares(market, matrix))
        if self.settings.charges and self.settings.charges.rule == OWN_RULE:
            market = replace(market, own_measures=self._own_measures(len(market.graph)))
        asset_types = {}
        for name, kind in ASSET_TYPES.items():
            table = tables.get(name, listed)
            if len(rows := np.flatnonzero(kind.selected(table))):
                asset_types[name] = kind(
                    first_asset.get(name, 0) + rows, table.iloc[rows], profiles
                )
        notes += power_notes(self._contents.assets, profiles)
        timeline = Timeline(market, profiles, series, asset_types, table_notes=notes)
        timeline.check(assets.index)
        object.__setattr__(self, "_market", market)
        object.__setattr__(self, "_timeline", timeline)

    def _own_measures(self, count: int) -> Floats:
        if (rule := self._contents.charge_rule) is None:
            raise InputError(f"charges.rule '{OWN_RULE}' needs a function. Give that in its place.")
        if callable(rule):
            rule = rule(
                revised(self, settings=replace(self.settings, charges=None), charge_rule=None)
            )
        return own_measures(rule, count)

    def _has_same_parties(self, other: Case, assets: pd.DataFrame) -> bool:
        """Then the grids and the trade graph are shared, with all that was worked out from them."""
        market = other._market
        names = np.array(other._market.agents.name, dtype=object)
        return (
            all(grid is other._contents.grids[name] for name, grid in self._contents.grids.items())
            and tuple(assets.asset) == market.assets.name
            and (assets.agent.to_numpy() == names[market.assets.agent]).all()
        )

    def _own_tables(self) -> tuple[dict[str, pd.DataFrame], Profiles, tuple[str, ...]]:
        """By asset type with a table of its own, its rows; then the periods, and any notes."""
        time = self.settings.time or TimeSettings()
        profiles = window(self._contents.profiles if self.settings.time else None, time)
        tables = {}
        notes = list[str]()
        for name, kind in ASSET_TYPES.items():
            if kind.schema is not None:
                clock = Clock(profiles, time.date_order)
                tables[name], profiles, more = kind.written_out(self._contents.asset_tables, clock)
                notes += more
        return tables, profiles, tuple(notes)

    def _all_assets(
        self, tables: Mapping[str, pd.DataFrame], profiles: Profiles
    ) -> tuple[pd.DataFrame, dict[str, int]]:
        """The listed assets, then those of each type's own table; and where each type's begin."""
        parts = [self._contents.assets]
        first = {}
        for name, table in tables.items():
            if len(table):
                first[name] = sum(map(len, parts))
                low, high = ASSET_TYPES[name].power_range(table, profiles)
                rows = table[["asset", "agent"]].assign(p_min_mw=low, p_max_mw=high)
                parts.append(ASSETS.frame(rows.to_dict("records"), list(table.index)))
        return pd.concat(parts), first

    def __fingerprint__(self) -> tuple[Any, ...]:
        """All that decides the case's results, for its fingerprint."""
        tables = [
            self._contents.agents,
            self._contents.assets,
            self._contents.partners,
            *self._contents.asset_tables.values(),
        ]
        unlabelled = [table.reset_index(drop=True) for table in tables]
        own = self._market.own_shares, self._market.own_measures
        return self.settings, unlabelled, self._contents.profiles, self._contents.grids, own

    def _check(self, assets: pd.DataFrame, tables: Mapping[str, pd.DataFrame]) -> None:
        faults = Faults()
        schema.check_agents(self._contents.agents, self._contents.grids, faults)
        schema.check_assets(assets, self._contents.agents, faults)
        for name, kind in ASSET_TYPES.items():
            kind.check_table(tables.get(name, assets), faults)
        implied = (COLLECTIVE, *SIDES) if self.settings.collective else ("pool",)
        schema.check_partners(self._contents.partners, self._contents.agents, faults, implied)
        if assets.empty:
            faults.add("the case has no assets. List some in assets.csv, or import a grid's.")
        faults.raise_any()

    @property
    def agents(self) -> pd.DataFrame:
        """A copy of the agents table, imported agents included."""
        return self._contents.agents.reset_index(drop=True).astype(
            {"bus": "Int64"}, errors="ignore"
        )

    @property
    def assets(self) -> pd.DataFrame:
        """A copy of the assets table."""
        return self._contents.assets.reset_index(drop=True)

    @property
    def partners(self) -> pd.DataFrame:
        """A copy of the listed partnerships."""
        return self._contents.partners.reset_index(drop=True)

    @property
    def links(self) -> pd.DataFrame:
        """Every directed trade that the layout allows, managers' too, with the agent's fee."""
        names = np.array(self._market.agents.name, dtype=object)
        pairs = self._market.graph.trades
        return pd.DataFrame(
            {"agent": names[pairs.agent], "partner": names[pairs.partner], "fee_per_mwh": pairs.fee}
        )

    @property
    def kinds(self) -> pd.Series:
        """By agent, managers included: "generator", "consumer", "prosumer" or "manager"."""
        return pd.Series(
            agent_kinds(self._market), self._market.agents.name, name="kind", copy=True
        )

    @property
    def storage(self) -> pd.DataFrame:
        """A copy of the stores: batteries, and whatever else holds energy."""
        return self._contents.asset_tables["storage"].reset_index(drop=True)

    @property
    def vehicles(self) -> pd.DataFrame:
        """A copy of the vehicles' stays."""
        return self._contents.asset_tables["vehicles"].reset_index(drop=True)

    @property
    def profiles(self) -> pd.DataFrame | None:
        """A copy of the series over time, by period. With a column `hours`, if they had one."""
        if self._contents.profiles is None:
            return None
        table = self._contents.profiles.table
        hours = self._contents.profiles.hours
        is_plain = np.isnan(hours).all() or (
            isinstance(table.index, pd.DatetimeIndex) and len(table) > 1 and not np.ptp(hours)
        )
        return table.copy() if is_plain else table.assign(hours=hours)

    @property
    def notes(self) -> tuple[str, ...]:
        """What loading assumed or left out."""
        return self._contents.notes + self._market.notes + self._timeline.notes

    def with_settings(
        self,
        settings: Mapping[str, Any] | None = None,
        *,
        policy: PolicyChoice | None = None,
        losses: LossModel | None = None,
        grid_model: str | None = None,
    ) -> Case:
        """A copy with other settings.

        Parameters
        ----------
        settings
            Dotted keys of `case.toml` with their values, such as `{"market.fee_per_mwh": 2}`.
            They win over the shorthands below.
        policy
            The loss policy of every grid: "socialized", "individual", "capacity" or "volume"; a
            matrix laid out like `allocation_matrix`'s; or a function from the case to one.
        losses
            The loss model: "quadratic", "piecewise", "linear" or "none".
        grid_model
            "ptdf", "linear_ac" or "branch_flow", for the grids that hang from another one, or
            for the only grid; or "ac", for every grid.

        Returns
        -------
        Case

        Examples
        --------
        >>> import p2pgrid as pg
        >>> pg.load("five-bus").with_settings(losses="none").settings.losses.model
        'none'
        """
        changes: dict[str, Any] = {}
        settings, own_rule = split_own_rule(settings)
        if losses is not None:
            changes["losses.model"] = losses
        own_policy = self._contents.policy
        if isinstance(policy, str):
            changes |= {"grids.*.policy": policy, "grids.*.distribution_policy": None}
            own_policy = None
        elif policy is not None and policy is not self._contents.policy:
            own_policy = copy.copy(policy)
        if grid_model is not None:
            is_for_all = grid_model in GRID_MODELS and GRID_MODELS[grid_model].is_full_ac
            for name, grid in changed_settings(self.settings, settings).grids:
                if grid.split_below_kv:
                    changes[f"grids.{name}.distribution_model"] = grid_model
                if is_for_all or (
                    not grid.split_below_kv and (grid.connect or len(self.settings.grids) == 1)
                ):
                    changes[f"grids.{name}.model"] = grid_model
        changed = changed_settings(self.settings.changed(changes), settings)
        for_grids = {"policy": policy, "grid_model": grid_model}
        idle = [
            name for name, given in for_grids.items() if given is not None and not changed.grids
        ]
        is_same = changed == self.settings and own_policy is self._contents.policy
        if is_same and own_rule is None and not idle:
            return self
        parts = without_ext_grids(self._contents) if changed.has_supplier else {}
        if idle:
            notes = [f"{name} has no effect, as there is no grid." for name in idle]
            parts["notes"] = tuple(dict.fromkeys([*self._contents.notes, *notes]))
        if own_rule is not None:
            parts["charge_rule"] = own_rule
        return revised(self, settings=changed, policy=own_policy, **parts)

    def __repr__(self) -> str:
        market = self._market
        return (
            f"<Case '{self.name}': {len(market.agents):,} agents, {len(market.graph):,} directed "
            f"trades, {len(market.operators)} grids, layout {self.settings.market.layout}>"
        )


# The functions below are a case's inner interface. They may change between releases.


def contents_of(case: Case) -> Contents:
    return case._contents


def revised(
    case: Case,
    *,
    name: str | None = None,
    settings: Settings | None = None,
    has_same_parties: bool = False,
    **contents: Any,
) -> Case:
    """A validated copy with another name, other settings, or other fields of its `Contents`.

    With `has_same_parties`, only its assets' numbers may differ, which saves most of the work.
    """
    return Case(
        case.name if name is None else name,
        case.settings if settings is None else settings,
        replace(case._contents, **contents),
        case if has_same_parties else None,
    )


def without_ext_grids(contents: Contents) -> dict[str, Any]:
    """The contents that change when a supplier takes the place of the grids' ext_grids."""
    origin = contents.origin
    if not origin.ext_grids:
        return {}
    agents = contents.agents[~contents.agents.agent.isin(origin.ext_grids)]
    assets = contents.assets[~contents.assets.agent.isin(origin.ext_grids)]
    is_imported = contents.assets.agent[: origin.assets].isin(origin.ext_grids)
    return {
        "agents": agents,
        "assets": assets,
        "notes": tuple(note for note in contents.notes if note not in origin.ext_grid_notes),
        "origin": replace(
            origin,
            agents=origin.agents - len(origin.ext_grids),
            assets=origin.assets - int(is_imported.sum()),
            ext_grids=(),
            ext_grid_notes=(),
        ),
    }


def market_of(case: Case) -> Market:
    """The case as arrays."""
    if not isinstance(case, Case):
        raise InputError(f"expected a case from p2pgrid.load, not a {type(case).__name__}.")
    return case._market


def timeline_of(case: Case) -> Timeline:
    """The case over time; without [time] it has one period."""
    return case._timeline


def table_schemas() -> list[Schema]:
    """All the tables that a case can have."""
    of_assets = [each for kind in ASSET_TYPES.values() for each in (kind.schema, *kind.shorthands)]
    return [AGENTS, ASSETS, PARTNERS, *filter(None, of_assets)]


def changed_settings(settings: Settings, changes: Mapping[str, Any] | None) -> Settings:
    """A loaded case's settings with some changes, none of which may need its grids read again."""
    if changes is not None and not isinstance(changes, Mapping):
        raise InputError("settings must be a dict, such as {'market.fee_per_mwh': 2}.")
    changed = settings.changed(changes) if changes else settings
    lacks_ext_grids = settings.has_supplier and any(g.import_agents for _, g in settings.grids)
    if loaded_from(changed) != loaded_from(settings) or (
        lacks_ext_grids and not changed.has_supplier
    ):
        raise InputError(
            "what decides how files are read (a grid's source, import_agents, "
            "ext_grid_price_per_mwh "
            "and own connection points; profiles and their dates; that there is a supplier) "
            "is fixed once a case is loaded. Set it with p2pgrid.load(..., settings={...})."
        )
    return changed


def loaded_from(settings: Settings) -> list[tuple[object, ...]]:
    """The settings that decide how a case's files are read."""
    time = settings.time or TimeSettings()
    return [(time.profiles, time.timezone, time.date_order, time.stamps)] + [
        (
            name,
            grid.source,
            grid.import_agents,
            grid.uses_profiles,
            grid.ext_grid_price_per_mwh,
            [point.at for point in grid.connect],
        )
        for name, grid in settings.grids
    ]


def money_unit(case: Case) -> str:
    """Money is per hour in a market of one period, and summed over time otherwise."""
    return case.settings.currency if case.settings.time else f"{case.settings.currency}/h"


def period_hours(case: Case) -> pd.Series:
    profiles = case._timeline.profiles
    return pd.Series(profiles.hours, profiles.table.index)
