"""Imports from a supplier and exports to it: (1d) and (1e) of Moret and Pinson.

All that a supplier adds to a period's model is here. In a market without one, the functions that
the model calls add nothing, so their callers need not ask.
"""

from __future__ import annotations

from typing import Any

from pyomo.core import Var

from p2pgrid.market.draft import Draft
from p2pgrid.solvers.algebra import constraints, total, weighted_sum


def add_imports_and_exports(
    block: Any, agent: int, draft: Draft, injections: dict[Any, list[Any]]
) -> Any:
    """Add a customer's two variables to its block and its injections. Returns their fees."""
    supplier = draft.market.supplier
    if not supplier.is_customer[agent]:
        return 0
    block.imports = Var(bounds=(0, None))
    block.exports = Var(bounds=(0, None))
    draft.handles.add_variables("imports", [agent], block.imports)
    draft.handles.add_variables("exports", [agent], block.exports)
    name = draft.market.agents.name[agent]
    # Where each trade has an injection of its own, so has the supplier's energy.
    key = name if name in injections else (name, name)
    terms = injections.setdefault(key, [])
    terms += [block.exports, -block.imports]
    return weighted_sum(supplier.fees[:, agent].tolist(), [block.imports, block.exports])


def add_pooled_supply(draft: Draft) -> list[Any]:
    """Where trade is free, the first customer stands for all, until settlement shares it out.

    Returns the terms that the supplier adds to the market's balance.
    """
    if not draft.market.supplier:
        return []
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
    imports = add_totals(draft, "import", accounts, "total_import", "import_sum")
    exports = add_totals(draft, "export", accounts, "total_export", "export_sum")
    import_price = draft.inputs.tariff[0]
    export_price = draft.inputs.tariff[1]
    cost = import_price * total(imports.values()) - export_price * total(exports.values())
    if draft.market.charges_imports:
        # The charge is on the customers' variables and not on the totals, so that it stays out of
        # the dual of the account's sum, which is their import price.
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
    sums = {}
    for account in accounts:
        # Where supply is pooled, only the first customer has a variable.
        metered = total(amounts[k] for k in supplier.customers(account) if k in amounts)
        sums[names[account]] = totals[names[account]] - metered == 0
    rows = constraints(sums)
    coupling.add_component(constraint, rows)
    draft.handles.add_variables(variable, accounts, totals)
    draft.handles.add_constraints(constraint, accounts, rows)
    return totals
