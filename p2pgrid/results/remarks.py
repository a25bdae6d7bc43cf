"""What users should know about a verified result before they quote it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from p2pgrid.arrays import ratio, sum_by
from p2pgrid.case.market import Market
from p2pgrid.case.timeline import Horizon
from p2pgrid.grid.losses import FITTED
from p2pgrid.registry import GRID_MODELS, POLICIES
from p2pgrid.results.books import Books, Columns

# Fitted losses this far from r·P², over a whole grid, deserve a word.
POOR_FIT = 0.25
# So does a capacity of this many times its use, if it decides who pays.
OVERSIZED = 5
# In percent: a line is over its rating beyond this loading.
OVERLOADED = 100 + 1e-4
# In MW: a grid that loses less says nothing about the fit.
LEAST_LOSS = 1e-9


def remarks(horizon: Horizon, books: Books) -> Iterator[str]:
    market = horizon.market
    if not market.operators:
        return
    lines = books["lines"]
    if is_local(market):
        yield "AC power flow is not convex, so this is a local optimum. A better one may exist."
    if not market.settings.market.grid_limits:
        overloaded = int((lines["loading_percent"] > OVERLOADED).any(axis=0).sum())
        yield f"Grid limits are switched off; {overloaded} lines are over their rating."
    yield from _idle_capacity(horizon, books)
    if market.settings.losses.model in FITTED:
        yield from _poor_fit(market, lines)


def _poor_fit(market: Market, lines: Columns) -> Iterator[str]:
    system = market.system
    count = len(market.operators)
    is_fitted = ~(system.lines.is_hvdc | system.per_bus("has_currents")[system.lines.start])
    exact_by_line = system.lines.loss_resistance * lines["p_mw"] ** 2
    exact = sum_by(system.operator_of_line, exact_by_line * is_fitted, count)
    fitted = sum_by(system.operator_of_line, lines["loss_mw"] * is_fitted, count)
    # The worst of all grids and periods speaks for them.
    share = ratio(fitted, exact, exact > LEAST_LOSS, 1)
    worst = int(np.abs(share - 1).argmax())
    if abs(share.flat[worst] - 1) > POOR_FIT:
        yield (
            f"The fitted losses of grid '{market.operators[worst % count].name}' are "
            f"{share.flat[worst]:.0%} of r·P², as its flows are far from its ratings. The loss "
            "model 'quadratic' needs no fit."
        )


def is_local(market: Market) -> bool:
    """Whether the grid models leave an optimum proven only against the dispatches near it."""
    return any(operator.traits.is_full_ac for operator in market.operators)


def approximation(market: Market) -> Iterator[str]:
    """A word, if the market's grids are not AC power flow itself."""
    operators = market.operators
    if not operators:
        return
    if linear := list(dict.fromkeys(o.model for o in operators if not o.traits.has_currents)):
        reason = "clears on " + " and ".join(f"'{name}'" for name in linear)
    elif market.settings.losses.model == "none":
        reason = "leaves out losses"
    elif len(operators) > 1 and not all(o.traits.is_full_ac for o in operators):
        reason = "leaves out reactive power between grids"
    else:
        return
    remedy = ""
    if not all(operator.traits.is_full_ac for operator in operators):
        exact = " or ".join(f"'{name}'" for name, model in GRID_MODELS.items() if model.is_full_ac)
        remedy = f" The grid model {exact} is exact."
    yield (
        f"This market {reason}, so it approximates AC power flow. To see by how much, run "
        f"p2pgrid clear with --check-ac, or call a result's check_ac().{remedy}"
    )


def _idle_capacity(horizon: Horizon, books: Books) -> Iterator[str]:
    """A limit that was meant as "plenty" can draw most of the losses to one agent."""
    market = horizon.market
    agents = books["agents"]
    weighs_capacity = [
        POLICIES[o.policy].weighs_capacity and o.socialized_share < 1 for o in market.operators
    ]
    is_weighed = np.array(weighs_capacity)[market.system.operator_of_line]
    if market.own_shares is not None:
        is_weighed &= ~market.own_shares.lines
    if not books["lines"]["loss_mw"][:, is_weighed].any():
        return
    capacity = np.max([horizon.market_in(k).capacity for k in range(len(horizon))], axis=0)
    use = np.abs(agents["p_mw"]).max(axis=0)
    losses = horizon.hours @ (agents["allocated_loss_mw"] - agents["no_load_loss_mw"])
    # A feeder's losses would hide among those of the whole market, so each grid is judged too.
    groups = [group for group in (range(len(use)), *market.agents_on) if len(group) > 1]
    deciding = set()
    for group in groups:
        agent = group[int(capacity[group].argmax())]
        if capacity[agent] > OVERSIZED * use[agent] and losses[agent] > losses[group].sum() / 2:
            deciding.add(agent)
    when = " at times" if len(horizon.timeline.spans) > 1 else ""
    for agent in sorted(deciding):
        yield (
            f"Losses are shared by capacity, and that of '{market.agents.name[agent]}' is{when} "
            f"over {OVERSIZED} times its use, so it supplies more than all others on its grid. If "
            "its limits only mean 'plenty', give its real ones, or choose the policy 'volume'."
        )


def unused_trade_rule(market: Market) -> Iterator[str]:
    """For trades that stand as they were cleared: a word, if the rule had anything to choose."""
    graph = market.graph
    rule = market.settings.market.trade_rule
    # A graph without loops has as many edges as nodes, less one for each of its components.
    components = graph.component.max() + 1
    has_loops = len(graph) // 2 > graph.size - components
    if market.collective and (has_loops or rule != "direct"):
        yield (
            f"market.trade_rule '{rule}' has no effect in a collective, whose trades are those "
            "with the least sum of squares."
        )
    elif has_loops:
        yield (
            f"market.trade_rule '{rule}' has no effect on trades under your own constraints, sign "
            "limits or freezing: they stand as they were cleared."
        )
