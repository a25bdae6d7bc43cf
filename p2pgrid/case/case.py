"""The case: everything that defines one market."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from p2pgrid.case import schema
from p2pgrid.case.arrays import Frozen
from p2pgrid.case.grid import Grid
from p2pgrid.case.limits import check_size
from p2pgrid.case.market import Market, make_market
from p2pgrid.case.own_policy import own_shares
from p2pgrid.case.settings import Settings
from p2pgrid.errors import Faults, InputError


@dataclass(frozen=True)
class Origin:
    """What saving and editing need to know of a case's grids."""

    sources: Mapping[str, Any]  # for each: a net, or a file's suffix and bytes
    bare_grids: Mapping[str, Grid]  # as they load without their units
    agents: int  # how many of the first agents the grids brought
    assets: int


@dataclass(frozen=True, eq=False, repr=False)
class Case(Frozen):
    """A validated market that never changes. Get one from `p2pgrid.load`."""

    name: str
    settings: Settings
    _grids: Mapping[str, Grid]
    _agents: pd.DataFrame
    _assets: pd.DataFrame
    _partners: pd.DataFrame
    _notes: tuple[str, ...]
    _origin: Origin
    _policy: Any = None  # a user's own: a matrix, or a function from a case to one
    _market: Market = field(init=False)

    def __post_init__(self) -> None:
        check_size("agents", len(self._agents))
        check_size("assets", len(self._assets))
        check_size("buses", sum(len(self._grids[name].buses) for name, _ in self.settings.grids))
        faults = Faults()
        schema.check_agents(self._agents, self._grids, faults)
        schema.check_assets(self._assets, self._agents, faults)
        schema.check_partners(self._partners, self._agents, faults)
        if self._assets.empty:
            faults.add("the case has no assets. List some in assets.csv, or import a grid's.")
        faults.raise_any()
        market = make_market(self.settings, self._grids, self._agents, self._assets, self._partners)
        if (given := self._policy) is not None:
            matrix = given(replace(self, _policy=None)) if callable(given) else given
            market = replace(market, own_shares=own_shares(market, matrix))
        object.__setattr__(self, "_market", market)

    @property
    def agents(self) -> pd.DataFrame:
        """A copy of the agents table, imported agents included."""
        return self._agents.reset_index(drop=True).astype({"bus": "Int64"}, errors="ignore")

    @property
    def assets(self) -> pd.DataFrame:
        """A copy of the assets table."""
        return self._assets.reset_index(drop=True)

    @property
    def partners(self) -> pd.DataFrame:
        """A copy of the listed partnerships."""
        return self._partners.reset_index(drop=True)

    @property
    def notes(self) -> tuple[str, ...]:
        """What loading assumed or left out."""
        return self._notes + self._market.notes

    def with_settings(
        self,
        settings: Mapping[str, Any] | None = None,
        *,
        policy: Any = None,
        losses: str | None = None,
        grid_model: str | None = None,
    ) -> Case:
        """A copy with other settings.

        `settings` maps dotted keys of `case.toml` to values, and wins over the shorthands.
        `policy` applies to every grid: a name, a matrix like `allocation_matrix`'s, or a function
        from the case to one. `grid_model` applies to the grids that hang from another one, or to
        the only grid.
        """
        changes: dict[str, Any] = {}
        if losses is not None:
            changes["losses.model"] = losses
        own = self._policy if policy is None else None if isinstance(policy, str) else policy
        if isinstance(policy, str):
            changes |= {"grids.*.policy": policy, "grids.*.distribution_policy": None}
        if grid_model is not None:
            for name, grid in changed_settings(self.settings, settings).grids:
                if grid.split_below_kv:
                    changes[f"grids.{name}.distribution_model"] = grid_model
                elif grid.connect or len(self.settings.grids) == 1:
                    changes[f"grids.{name}.model"] = grid_model
        changed = changed_settings(self.settings.changed(changes), settings)
        if changed == self.settings and own is self._policy:
            return self
        return replace(
            self, settings=changed, _policy=own if own is self._policy else copy.copy(own)
        )

    def __repr__(self) -> str:
        market = self._market
        return (
            f"<Case '{self.name}': {len(market.agents):,} agents, {len(market.graph):,} directed "
            f"trades, {len(market.operators)} grids, layout {self.settings.market.layout}>"
        )


def market_of(case: Case) -> Market:
    """The case as arrays. Internal: its shape may change between releases."""
    if not isinstance(case, Case):
        raise InputError(f"expected a case from p2pgrid.load, not a {type(case).__name__}.")
    return case._market


def changed_settings(settings: Settings, changes: Mapping[str, Any] | None) -> Settings:
    """A loaded case's settings with some changes, none of which may need its grids read again."""
    if changes is not None and not isinstance(changes, Mapping):
        raise InputError("settings must be a dict, such as {'market.fee_per_mwh': 2}.")
    changed = settings.changed(changes) if changes else settings
    if _loaded_from(changed) != _loaded_from(settings):
        raise InputError(
            "a grid's source, import_agents, ext_grid_price_per_mwh and own connection points "
            "are fixed once a case is loaded. Set them with p2pgrid.load(..., settings={...})."
        )
    return changed


def _loaded_from(settings: Settings) -> list[tuple[object, ...]]:
    return [
        (name, g.source, g.import_agents, g.ext_grid_price_per_mwh, [c.at for c in g.connect])
        for name, g in settings.grids
    ]
