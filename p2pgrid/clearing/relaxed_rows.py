"""The rows through which a market's program could burn power, and whose they are."""

from __future__ import annotations

import numpy as np

from p2pgrid.arrays import Floats, Ints
from p2pgrid.market.building import Problem
from p2pgrid.solvers.relaxation import Relaxed

MOST_NAMED = 3


class Relaxation:
    """A group of rows is a line's loss curve, or an asset's choice of direction, in one period."""

    def __init__(self, problem: Problem) -> None:
        self.horizon = problem.horizon
        # For each relaxed row: whether it is an asset's, its period, that asset or line, the row.
        records = [np.zeros((4, 0), dtype=np.int64)]
        for name, (positions, rows) in problem.places.relaxed.items():
            periods = np.arange(len(rows))[:, None]
            fields = np.broadcast_arrays(name != "loss_curve", periods, positions, rows)
            records.append(np.reshape(fields, (4, -1)))
        is_asset, period, position, rows = np.hstack(records)

        shape = 2, len(self.horizon), position.max(initial=0) + 1
        key = np.ravel_multi_index((is_asset, period, position), shape)
        _, first_row, group = np.unique(key, return_index=True, return_inverse=True)
        self.relaxed = Relaxed(rows, group)
        self.is_asset = is_asset[first_row] > 0
        self.position = position[first_row]

    def first_shares(self, activity: Floats) -> Floats:
        """How the repair first spreads a group's penalty over its rows.

        A line's is spread equally. An asset's goes to the direction that it uses less, so that it
        keeps the way it mostly goes.
        """
        relaxed = self.relaxed
        is_used_less = np.zeros(len(relaxed.rows))
        is_used_less[relaxed.least(activity[relaxed.rows])] = 1
        return np.where(self.is_asset[relaxed.group], is_used_less, relaxed.equal_shares())

    def named(self, groups: Ints) -> str:
        market = self.horizon.market
        assets = np.unique(self.position[groups][self.is_asset[groups]])
        lines = np.unique(self.position[groups][~self.is_asset[groups]])
        noun: dict[int, str] = {}
        for kind in self.horizon.timeline.asset_types.values():
            if kind.wasteful:
                noun |= dict.fromkeys(kind.assets.tolist(), kind.noun)
        names = [f"{noun.get(k, 'asset')} '{market.assets.name[k]}'" for k in assets[:MOST_NAMED]]
        names += [market.system.describe_line(line) for line in lines[: MOST_NAMED - len(names)]]
        rest = len(assets) + len(lines) - len(names)
        return ", ".join(names) + (f" and {rest} more" if rest else "")
