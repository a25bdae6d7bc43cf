"""Cutting a compiled problem into the parties' blocks and the links between them.

A coupling row between two parties becomes a link, with each party's terms as its end. Any other
row that reaches across parties goes to a supervisor, who gets a linked copy of each variable in it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask, sum_by
from p2pgrid.clearing.negotiation.links import Links
from p2pgrid.clearing.negotiation.scales import boundary_units, rough_scales
from p2pgrid.clearing.optimum import Relaxation
from p2pgrid.market.building import SUPERVISOR, Problem
from p2pgrid.market.couplings import AT_BUSES
from p2pgrid.solvers.compiling.stack import side_by_side
from p2pgrid.solvers.program import Program

# Each kind of link that is a row of the model, and the name of that row.
COUPLINGS = {
    "injection": "injection",
    "loss": "allocation",
    "reactive": "reactive",
    "exchange": "exchange",
    "reactive_exchange": "reactive_exchange",
    "angle": "angle",
    "voltage": "voltage",
}
BETWEEN_OPERATORS = ("exchange", "reactive_exchange", "angle", "voltage")
NOBODY = -2  # holds the rows and variables that links have replaced


@dataclass(frozen=True)
class _Batch:
    """The links of one kind."""

    party: Ints
    subject: Ints
    period: Ints
    size: Floats
    starts_message: Mask


class Split:
    """A problem whose `program` falls apart by party, once the rows of `NOBODY` are left out.

    Trades are the first links. An end of one is a part of the variable `trade_column`: all of a
    bilateral trade, or one partner's share of a peer's net sale. It costs `sale_fee` or
    `purchase_fee` per MWh. Every other end is its row of `ends` times the variables.
    """

    def __init__(
        self, problem: Problem, *, sign_limits: bool = False, typical_price: float | None = None
    ) -> None:
        self.problem = problem
        self.program = problem.program
        market = problem.horizon.market
        self.sizes, price = rough_scales(problem)
        self.supervisor = len(self.sizes)
        self.relaxed = Relaxation(problem).relaxed
        # Who speaks for each party. A collective's members leave their managers to the supervisor,
        # which comes last.
        self.speaker = np.arange(self.supervisor + 1)
        if market.collective:
            self.speaker[np.flatnonzero(~market.collective.supplier.is_customer)] = self.supervisor
        self._owner = np.where(problem.party == SUPERVISOR, self.supervisor, problem.party)
        self.column_party = self.speaker[self._owner]
        first, last = _party_range(self.program, self.column_party)
        self.row_party = np.where(last < 0, NOBODY, last)
        self._is_shared = first < last

        batches = {"trade": self._trade_links()}
        # For each link that was a row: that row, and the factor by which its ends are scaled.
        self.rows = np.zeros(0, dtype=np.int64)
        self.row_factor = np.zeros(0)
        batches |= {kind: self._row_links(kind) for kind in COUPLINGS}
        self._take_out_fees()
        batches["copy"] = self._copy_links()

        edges = np.cumsum([0, *(len(batch.size) for batch in batches.values())]).tolist()
        joined = {
            name: np.concatenate([getattr(batch, name) for batch in batches.values()], axis=-1)
            for name in vars(batches["trade"])
        }
        self.links = Links(
            **joined,
            price=typical_price or price,
            span={kind: slice(*edges[k : k + 2]) for k, kind in enumerate(batches)},
            party_count=self.supervisor + bool((self.column_party == self.supervisor).any()),
            hours=problem.horizon.hours[joined["period"]],
        )
        self.ends = self._end_matrix()
        self.fee = self._column_cost[self.trade_column] / self.links.hours[self.links.span["trade"]]
        fees: tuple[Floats, Floats] = self._one_way_fees() if sign_limits else (self.fee, self.fee)
        self.sale_fee, self.purchase_fee = fees

    def _trade_links(self) -> _Batch:
        places = self.problem.places
        market = self.problem.horizon.market
        graph = market.graph
        trades = market.graph.trades
        periods = places.periods
        numbers = np.arange(len(self.program.cost), dtype=float)
        column = places.values("peer_trade", numbers, graph.size).astype(np.int64)[:, trades.agent]
        written, (positions, columns) = self.problem.form.trades, places.variable("trade")  # type: ignore[attr-defined]
        column[:, graph.find(written.agent[positions], written.partner[positions])] = columns

        party = self.speaker[np.array([trades.agent, trades.partner])]
        is_linked = (trades.agent < trades.partner) & (party[0] != party[1]) & market.may_trade
        once = np.flatnonzero(is_linked)
        self.trade_column = np.array([column[:, k].T.ravel() for k in (once, trades.reverse[once])])
        rows = places.rows("reciprocity", "clearing")
        self._replace_rows(rows[self._is_shared[rows]])
        per_partner = self.sizes[: graph.size] / np.maximum(graph.partner_count, 1)
        size = np.sqrt(per_partner[trades.agent[once]] * per_partner[trades.partner[once]])
        period = np.tile(np.arange(periods), len(once))
        return _Batch(
            party[:, once].repeat(periods, axis=1),
            once.repeat(periods),
            period,
            size.repeat(periods),
            period == 0,
        )

    def _row_links(self, kind: str) -> _Batch:
        program = self.program
        market = self.problem.horizon.market
        positions, by_period = self.problem.places.constraint(COUPLINGS[kind])
        position, period = np.nonzero(self._is_shared[by_period.T])
        rows = by_period[period, position]
        subject = positions[position]
        owners = np.array(_party_range(program, self._owner))[:, rows]
        size = self.sizes[owners[0]]
        if kind == "loss":
            subject = owners[0]
        elif kind in BETWEEN_OPERATORS:
            sides = np.array([(b.upper, b.lower) for b in market.system.boundaries], dtype=np.int64)
            owners = len(market.agents) + sides.reshape(-1, 2)[subject].T
            size = self.sizes[owners].min(axis=0)
        factor = (
            1 / boundary_units(market, kind)[subject] if kind in AT_BUSES else np.ones(len(rows))
        )
        self.rows, self.row_factor = np.append(self.rows, rows), np.append(self.row_factor, factor)
        self._replace_rows(rows)
        starts = np.diff(position, prepend=-1) != 0
        return _Batch(self.speaker[owners], subject, period, size, starts)

    def _replace_rows(self, rows: Ints) -> None:
        self.row_party[rows] = NOBODY
        self._is_shared[rows] = False

    def _take_out_fees(self) -> None:
        """Find each volume ≥ ±trade that only carries a fee, which the trade's ends then pay."""
        program = self.program
        count = len(self.program.cost)
        is_trade = np.bincount(self.trade_column.ravel(), minlength=count) > 0
        is_floor = (program.lower == 0) & np.isinf(program.upper)
        is_cap = (program.upper == 0) & np.isinf(program.lower)
        is_pair = (np.diff(program.matrix.indptr) == 2) & ~program.is_quadratic
        rows = np.flatnonzero(is_pair & (is_floor | is_cap))
        at = program.matrix.indptr[rows]
        starts_with_trade = is_trade[program.matrix.indices[at]]
        entries = np.array([at + ~starts_with_trade, at + starts_with_trade])
        trade, volume = program.matrix.indices[entries]
        sign, weight = program.matrix.data[entries] * np.where(is_floor[rows], 1, -1)
        covers = is_trade[trade] & ~is_trade[volume] & (np.abs(sign) == 1) & (weight == 1)
        rows = rows[covers]
        trade = trade[covers]
        volume = volume[covers]
        sign = sign[covers]

        uses = sum(np.bincount(m.indices, minlength=count) for m in _matrices(program).values())
        is_fee = (uses == 2) & (np.bincount(volume, minlength=count) == 2) & (program.cost >= 0)
        is_fee &= (sum_by(volume, sign, count) == 0) & (sum_by(volume, sign * trade, count) == 0)
        is_fee &= (program.low <= 0) & np.isinf(program.high)
        self._replace_rows(rows[is_fee[volume]])
        self.column_party[is_fee] = NOBODY
        self._column_cost = sum_by(trade, (program.cost * is_fee)[volume] / 2, count)

    def _copy_links(self) -> _Batch:
        """Hand the rows and cost terms that are still shared to the supervisor."""
        program = self.program
        party = self.column_party
        count = len(self.program.cost)
        lowest, highest = _range_by_row(program.cost_squares, party)
        is_moved = dict.fromkeys(("squares", "divisors"), self._is_shared[program.square_row])
        is_moved |= {"matrix": self._is_shared, "cost_squares": lowest < highest}
        self.row_party[self._is_shared] = self.supervisor
        is_copied = np.zeros(count, dtype=bool)
        for name, matrix in _matrices(program).items():
            is_copied[matrix[is_moved[name]].indices] = True
        copied = np.flatnonzero(is_copied & (party != self.supervisor))
        copied = copied[np.argsort(party[copied], kind="stable")]

        copy_of = np.arange(count)
        free = np.full(len(copied), np.inf)
        copy_of[copied] = count + np.arange(len(copied))
        none = sparse.csr_array((0, len(copied)))
        copies = Program.linear(none, free[:0], free[:0], -free, free)
        self.program = side_by_side([program, replace(copies, typical=program.typical[copied])])
        for name, matrix in _matrices(self.program).items():
            moves = np.repeat(is_moved[name], np.diff(matrix.indptr))
            matrix.indices[moves] = copy_of[matrix.indices[moves]]
            matrix.has_sorted_indices = False
        self.column_party = np.append(party, np.full(len(copied), self.supervisor))

        period = np.zeros(count, dtype=np.int64)
        for _, columns in self.problem.places.variables.values():
            period[columns] = np.arange(len(columns))[:, None]
        holders = np.array([party[copied], self.column_party[count:]])
        starts = np.diff(holders[0], prepend=-1) != 0
        return _Batch(holders, copied, period[copied], self.sizes[holders[0]], starts)

    def _end_matrix(self) -> sparse.csr_array:
        """Ends × variables, with the ends in the order of a flattened (2, links) array."""
        links = self.links
        width = len(self.program.cost)
        terms = sparse.coo_array(self.problem.program.matrix[self.rows])
        link = links.span["trade"].stop + terms.row
        side = self.column_party[terms.col] != links.party[0, link]
        copies = np.arange(len(links))[links.span["copy"]]
        ends = [side * len(links) + link, copies, len(links) + copies]
        columns = [terms.col, links.subject[copies], np.arange(width - len(copies), width)]
        weights = np.append(
            terms.data * self.row_factor[terms.row], np.repeat([1, -1], len(copies))
        )
        entries = weights, (np.concatenate(ends), np.concatenate(columns))
        return sparse.csr_array(entries, shape=(2 * len(links), width))

    def _one_way_fees(self) -> tuple[Floats, Floats]:
        """An endless fee keeps a pure consumer from selling, and a pure producer from buying."""
        market = self.problem.horizon.market
        links = self.links
        span = self.links.span["trade"]
        trades = market.graph.trades
        subject = links.subject[span]
        agent = np.array([trades.agent[subject], trades.partner[subject]])
        low, high = (
            market.per_agent(self.problem.places.values("output", bound, len(market.assets)))[
                links.period[span], agent
            ]
            for bound in (self.program.low, self.program.high)
        )
        only_buys = (low < 0) & (high <= 0)
        only_sells = (low >= 0) & (high > 0)
        return np.where(only_buys, np.inf, self.fee), np.where(only_sells, np.inf, self.fee)


def _matrices(program: Program) -> dict[str, Any]:
    names = ("matrix", "squares", "divisors", "cost_squares")
    return {name: matrix for name in names if (matrix := getattr(program, name)) is not None}


def _range_by_row(matrix: sparse.csr_array, party: Ints) -> tuple[Ints, Ints]:
    """The lowest and the highest party among each row's variables. An empty row has neither."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    lowest, highest = np.full((2, matrix.shape[0]), [[party.max() + 1], [-1]])
    np.minimum.at(lowest, rows, party[matrix.indices])
    np.maximum.at(highest, rows, party[matrix.indices])
    return lowest, highest


def _party_range(program: Program, party: Ints) -> tuple[Ints, Ints]:
    """The same for a program's rows, with their squares."""
    lowest, highest = _range_by_row(program.matrix, party)
    for matrix in (program.squares, program.divisors):
        if matrix is not None:
            low, high = _range_by_row(matrix, party)
            np.minimum.at(lowest, program.square_row, low)
            np.maximum.at(highest, program.square_row, high)
    return lowest, highest
