"""Recognising, in the compiled program, the agents whose blocks `prosumers.py` can solve."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.clearing.negotiation.split import Split


def plain_agents(split: Split) -> Mask:
    """For each agent, whether its block holds nothing but what the fast step knows.

    That is one balance in each period, between outputs with bounds and costs of their own and
    sales without either, and reactive outputs that only have bounds.
    """
    program = split.program
    links = split.links
    balances = split.problem.places.rows("balance")
    is_trade = _mask(split.trade_column.ravel(), len(program.cost))

    is_plain_row = _mask(balances, len(program.lower))
    is_plain_row &= (program.lower == 0) & (program.upper == 0) & ~program.is_quadratic
    losses = links.span["loss"]
    is_one_variable = np.diff(split.ends[losses].indptr) == 1
    ruled_out = [
        split.column_party[~_plain_variables(split, balances, is_trade)],
        split.row_party[~is_plain_row],
        links.party[0, losses][~is_one_variable],
    ]
    agents = np.arange(len(split.market.agents))
    has_trades = np.isin(agents, split.column_party[is_trade])
    return has_trades & ~np.isin(agents, np.concatenate(ruled_out))


def _plain_variables(split: Split, balances: Ints, is_trade: Mask) -> Mask:
    """The variables whose bounds, costs and coefficients are what the fast step assumes."""
    program = split.program
    places = split.problem.places

    def weight_in_first_ends(kind: str) -> Floats:
        return split.ends[split.links.span[kind]].sum(axis=0)

    is_output = _mask(places.columns("output"), len(program.cost))
    is_reactive = _mask(places.columns("reactive"), len(program.cost))
    is_sale = (weight_in_first_ends("loss") == 1) | is_trade
    is_unbounded = np.isinf(program.low) & np.isinf(program.high)
    is_plain = is_output | is_reactive | (is_sale & is_unbounded)
    is_plain &= program.low <= program.high

    # The balance is Σ outputs − Σ sales = 0.
    is_plain &= program.matrix[balances].sum(axis=0) == 1.0 * is_output - is_sale

    # Only outputs have costs, and these are convex and separable.
    hessian = program.cost_hessian
    is_plain &= np.diff(hessian.indptr) == (is_output & (hessian.diagonal() > 0))
    is_plain &= is_output | (program.cost == 0)

    # A grid sees the sum of the sales and that of the reactive outputs. A supervisor sees nothing.
    is_plain &= weight_in_first_ends("injection") == is_sale * bool(split.market.operators)
    is_plain &= weight_in_first_ends("reactive") == is_reactive
    is_plain &= weight_in_first_ends("copy") == 0
    return is_plain


def _mask(positions: Ints, size: int) -> Mask:
    return np.bincount(positions, minlength=size) > 0
