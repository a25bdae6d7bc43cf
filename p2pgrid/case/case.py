"""The case: everything that defines one market."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from p2pgrid.case import schema
from p2pgrid.case.arrays import Frozen
from p2pgrid.case.grid import Grid
from p2pgrid.case.market import Market, make_market
from p2pgrid.case.settings import Settings
from p2pgrid.errors import Faults, InputError


@dataclass(frozen=True, eq=False, repr=False)
class Case(Frozen):
    """A validated market that never changes. Get one from `p2pgrid.load`."""

    name: str
    settings: Settings
    _grids: Mapping[str, Grid]
    _agents: pd.DataFrame
    _assets: pd.DataFrame
    _partners: pd.DataFrame
    _notes: tuple[str, ...] = ()
    # What saving needs: each source's bytes or net, and how many first agents and assets it gave.
    _sources: Mapping[str, Any] = field(default_factory=dict)
    _imported: tuple[int, int] = (0, 0)
    _market: Market = field(init=False)

    def __post_init__(self) -> None:
        faults = Faults()
        schema.check_agents(self._agents, self._grids, faults)
        schema.check_assets(self._assets, self._agents, faults)
        schema.check_partners(self._partners, self._agents, faults)
        if self._assets.empty:
            faults.add("the case has no assets. List some in assets.csv, or import a grid's.")
        faults.raise_any()
        market = make_market(self.settings, self._grids, self._agents, self._assets, self._partners)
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
        policy: str | None = None,
        losses: str | None = None,
        grid_model: str | None = None,
    ) -> Case:
        """A copy with other settings.

        `settings` maps dotted keys of `case.toml` to values, and wins over the shorthands.
        `policy` applies to every grid. `grid_model` applies to the grids that hang from
        another one, or to the only grid.
        """
        changes: dict[str, Any] = {}
        if losses is not None:
            changes["losses.model"] = losses
        if policy is not None:
            changes["grids.*.policy"] = policy
        if grid_model is not None:
            for name, grid in self.settings.grids:
                if grid.connect or len(self.settings.grids) == 1:
                    changes[f"grids.{name}.model"] = grid_model
        if settings is not None and not isinstance(settings, Mapping):
            raise InputError("settings must be a dict, such as {'market.fee_per_mwh': 2}.")
        changed = self.settings.changed(changes).changed(settings or {})
        if _loaded_from(changed) != _loaded_from(self.settings):
            raise InputError(
                "a grid's source, import_agents, ext_grid_price_per_mwh and own connection points "
                "are fixed once a case is loaded. Set them with p2pgrid.load(..., settings={...})."
            )
        return self if changed == self.settings else replace(self, settings=changed)

    def __repr__(self) -> str:
        market = self._market
        return (
            f"<Case '{self.name}': {len(market.agents):,} agents, {len(market.graph):,} directed "
            f"trades, {len(self.settings.grids)} grids, layout {self.settings.market.layout}>"
        )


def market_of(case: Case) -> Market:
    """The case as arrays. Internal: its shape may change between releases."""
    if not isinstance(case, Case):
        raise InputError(f"expected a case from p2pgrid.load, not a {type(case).__name__}.")
    return case._market


def _loaded_from(settings: Settings) -> list[tuple[object, ...]]:
    return [
        (name, g.source, g.import_agents, g.ext_grid_price_per_mwh, [c.at for c in g.connect])
        for name, g in settings.grids
    ]
