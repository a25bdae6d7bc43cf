"""Changes to a case. Each gives a new one, or raises InputError and leaves the old one be."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

import p2pgrid as pg


def _with_row(table: pd.DataFrame, row: Mapping[str, Any], *key: str) -> list[dict[str, Any]]:
    """The table's rows, with `row` merged into the one that has its `key`, or else added."""
    rows = table.to_dict("records")
    for existing in rows:
        if all(existing[column] == row[column] for column in key):
            existing.update(row)
            return rows
    return [*rows, dict(row)]


def set_agent(case: pg.Case, row: Mapping[str, Any]) -> pg.Case:
    """A manager is an agent too: listing it gives it a bus, or a community to belong to."""
    return pg.edit_case(case, agents=_with_row(case.agents, row, "agent"))


def remove_agent(case: pg.Case, name: str) -> pg.Case:
    """With its assets, links and share of the key. A manager's members leave its community."""
    agents = case.agents
    assets = case.assets
    partners = case.partners
    storage = case.storage
    if name not in {*agents.agent, *agents.community} - {""}:
        if name in set(case.links.agent):
            raise pg.InputError(f"'{name}' comes with the layout. Choose another layout instead.")
        raise pg.InputError(f"there is no agent '{name}' to remove. Choose one on the graph.")
    supplier = case.settings.supplier
    settings = None
    if supplier and name in (key := dict(supplier.sharing_key)):
        del key[name]
        # A table is merged into the one that is there, so the old key is unset first.
        settings = {"supplier.sharing_key": None, "supplier": {"sharing_key": key}}
    return pg.edit_case(
        case,
        settings=settings,
        agents=agents[agents.agent != name].replace({"community": {name: ""}}),
        assets=assets[assets.agent != name],
        storage=storage[storage.agent != name],
        vehicles=case.vehicles[case.vehicles.agent != name],
        partners=partners[(partners.agent != name) & (partners.partner != name)],
    )


def _is_linked(case: pg.Case, one: str, other: str) -> bool:
    links = case.links
    return bool(((links.agent == one) & (links.partner == other)).any())


def _as_custom(case: pg.Case) -> pg.Case:
    is_custom = case.settings.market.layout == "custom" and case.settings.collective is None
    return case if is_custom else pg.thin(case, 0)


def set_link(case: pg.Case, one: str, other: str, fee: Any, fee_back: Any) -> pg.Case:
    """A link that the layout does not have makes the layout `custom`."""
    if not one or not other:
        raise pg.InputError("a link needs two agents. Choose both, or click a link on the graph.")
    case = case if _is_linked(case, one, other) else _as_custom(case)
    rows = case.partners
    for agent, partner, fee_per_mwh in ((one, other, fee), (other, one, fee_back)):
        row = {"agent": agent, "partner": partner, "fee_per_mwh": fee_per_mwh}
        rows = pd.DataFrame(_with_row(rows, row, "agent", "partner"))
    return pg.edit_case(case, partners=rows)


def remove_link(case: pg.Case, one: str, other: str) -> pg.Case:
    if not _is_linked(case, one, other):
        raise pg.InputError("there is no such link to remove. Click one on the graph.")
    case = _as_custom(case)
    rows = case.partners
    return pg.edit_case(
        case, partners=rows[~(rows.agent.isin([one, other]) & rows.partner.isin([one, other]))]
    )
