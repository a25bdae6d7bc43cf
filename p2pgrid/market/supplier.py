"""Imports from a supplier and exports to it: (1d) and (1e) of Moret and Pinson."""

from __future__ import annotations

from typing import Any

from pyomo.core import Var

from p2pgrid.case.supplier import SIDES
from p2pgrid.market.draft import Draft
from p2pgrid.solvers.algebra import constraints, total, weighted_sum


def add_imports_and_exports(
    block: Any, agent: int, draft: Draft, injections: dict[Any, list[Any]]
) -> Any:
    """Add a customer's two variables to its block and its injections. Returns their fees."""
    supplier = draft.market.supplier
    if not supplier or not supplier.is_customer[agent]:
        return 0
    block.imports = Var(bounds=(0, None))
    block.exports = Var(bounds=(0, None))
    draft.handles.add_variables("imports", [agent], block.imports)
    draft.handles.add_variables("exports", [agent], block.exports)
    name = draft.market.agents.name[agent]
    # Where each trade has an injection of its own, so has the supplier's energy.
    terms = injections.setdefault(name if name in injections else (name, name), [])
    terms += [block.exports, -block.imports]
    return weighted_sum(supplier.fees[:, agent].tolist(), [block.imports, block.exports])


def add_pooled_supply(draft: Draft) -> list[Any]:
    """Where trade is free, the first customer stands for all, until settlement shares it out."""
    coupling = draft.block.coupling
    first = draft.market.supplier.customers(0)[:1].tolist()
    coupling.imports = Var(bounds=(0, None))
    coupling.exports = Var(bounds=(0, None))
    draft.handles.add_variables("imports", first, coupling.imports)
    draft.handles.add_variables("exports", first, coupling.exports)
    return [coupling.imports, -coupling.exports]


def add_accounts(draft: Draft) -> Any:
    """Each account's total imports and exports. Returns what they cost."""
    if not draft.market.supplier:
        return 0
    accounts = list(range(len(draft.market.supplier.account_names)))
    imports, exports = (
        add_totals(draft, side, accounts, f"total_{side}", f"{side}_sum") for side in SIDES
    )
    import_price = draft.inputs.tariff[0]
    export_price = draft.inputs.tariff[1]
    cost = import_price * total(imports.values()) - export_price * total(exports.values())
    if draft.market.charges_imports:  # on the customers' own, so that it is no part of their price
        cost += draft.inputs.import_charge[0] * total(draft.handles.variables["imports"].values())
    return cost


def add_totals(draft: Draft, side: str, accounts: list[int], variable: str, constraint: str) -> Any:
    """A variable for what each of some accounts imports, or exports, and the row that sums it."""
    supplier = draft.market.supplier
    coupling = draft.block.coupling
    names = supplier.account_names
    amounts = draft.handles.variables[f"{side}s"]
    totals = Var([names[account] for account in accounts])
    coupling.add_component(variable, totals)
    rows = constraints(
        {
            names[k]: totals[names[k]]
            - total(amounts[j] for j in supplier.customers(k) if j in amounts)
            == 0
            for k in accounts
        }
    )
    coupling.add_component(constraint, rows)
    draft.handles.add_variables(variable, accounts, totals)
    draft.handles.add_constraints(constraint, accounts, rows)
    return totals
