"""Cutting a compiled problem into the parties' blocks and the links between them.

In a negotiation by ADMM, each party solves its own block, and they haggle over the links until both
ends agree. A coupling row between two parties becomes a link, with each party's terms as its
end. Any other row that reaches across parties goes to a supervisor, who gets a linked copy of each
variable in it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from p2pgrid.arrays import Floats, Ints, Mask
from p2pgrid.clearing.negotiation.fees import find_fees
from p2pgrid.clearing.negotiation.links import Links
from p2pgrid.clearing.negotiation.scales import boundary_units, rough_scales
from p2pgrid.clearing.negotiation.sharing import party_range, with_copies
from p2pgrid.clearing.relaxed_rows import Relaxation
from p2pgrid.market.building import SUPERVISOR, Problem
from p2pgrid.market.couplings import AT_BUSES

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
    """The links of one kind. The fields are those of `Links`."""

    party: Ints  # 2 × links: who holds each end
    subject: Ints  # by kind: the trade, the agent, the boundary or the variable that is copied
    period: Ints
    size: Floats
    starts_message: Mask


class Split:
    """A problem whose `program` falls apart by party, once the rows of `NOBODY` are left out.

    The links are the trades, then the rows of `COUPLINGS`, and last the supervisor's copies.

    An end of a trade is a part of the variable `trade_column`: all of a bilateral trade, or one
    partner's share of a peer's net sale. It costs `sale_fee` or `purchase_fee` per MWh. Every other
    end is its row of `ends` times the variables.

    A party's block is the variables with its number in `column_party`, its own trades included, and
    the rows with its number in `row_party`. Agents come first, then operators, and the supervisor
    is last. `sizes` are the parties' typical powers, in MW.
    """

    def __init__(
        self, problem: Problem, *, sign_limits: bool = False, typical_price: float | None = None
    ) -> None:
        self.problem = problem
        self.market = problem.horizon.market
        self.program = problem.program
        self.sizes, price = rough_scales(problem)
        self.supervisor = len(self.sizes)  # the last party
        self.relaxed = Relaxation(problem).relaxed

        self.speaker = self._speakers()
        # A variable's owner is who it belongs to in the model; its party is who speaks for that
        # one.
        self._column_owner = np.where(problem.party == SUPERVISOR, self.supervisor, problem.party)
        self.column_party = self.speaker[self._column_owner]
        parties_in_row = party_range(self.program, self.column_party)
        self.row_party = np.where(parties_in_row.highest < 0, NOBODY, parties_in_row.highest)
        # Each step below takes some of these rows, and the supervisor gets those that are left.
        self._is_shared = parties_in_row.is_shared

        batches = {"trade": self._trade_links()}
        # For each link that was a row: that row, and the factor by which its ends are scaled.
        self.rows = np.zeros(0, dtype=np.int64)
        self.row_factor = np.zeros(0)
        for kind in COUPLINGS:
            batches[kind] = self._row_links(kind)
        # A variable for a trade's size |t| only carries its fee, which the links take over.
        fees = find_fees(self.program, self.trade_column.ravel())
        self._drop_rows(fees.rows)
        self.column_party[fees.is_volume] = NOBODY
        batches["copy"] = self._copy_links()

        self.links = self._joined(batches, typical_price or price)
        self.ends = self._end_matrix()
        self.fee = fees.cost[self.trade_column] / self.links.hours[self.links.span["trade"]]
        self.sale_fee = self.fee
        self.purchase_fee = self.fee
        if sign_limits:
            self._limit_signs()

    def _speakers(self) -> Ints:
        """Who negotiates for each party: itself, but the supervisor for a collective's managers."""
        speaker = np.arange(self.supervisor + 1)
        if self.market.collective:
            # A manager's goal spans all its members. Every agent but a manager is a customer.
            managers = np.flatnonzero(~self.market.collective.supplier.is_customer)
            speaker[managers] = self.supervisor
        return speaker

    def _trade_links(self) -> _Batch:
        """One for each period and partnership, unless it is barred or one party speaks for both."""
        graph = self.market.graph
        trades = graph.trades
        periods = self.problem.places.periods
        party = self.speaker[np.array([trades.agent, trades.partner])]
        is_first_direction = trades.agent < trades.partner
        linked = np.flatnonzero(is_first_direction & (party[0] != party[1]) & self.market.may_trade)

        columns = self._columns_of_trades()
        directions = linked, trades.reverse[linked]
        self.trade_column = np.array([columns[:, each].T.ravel() for each in directions])
        rows = self.problem.places.rows("reciprocity", "clearing")
        self._drop_rows(rows[self._is_shared[rows]])

        # A trade's size is the geometric mean of what its two agents have for each partner.
        per_partner = self.sizes[: graph.size] / np.maximum(graph.partner_count, 1)
        size = np.sqrt(per_partner[trades.agent[linked]] * per_partner[trades.partner[linked]])
        period = np.tile(np.arange(periods), len(linked))
        return _Batch(
            party=party[:, linked].repeat(periods, axis=1),
            subject=linked.repeat(periods),
            period=period,
            size=size.repeat(periods),
            starts_message=period == 0,
        )

    def _columns_of_trades(self) -> Ints:
        """Periods × directed trades: the trade's own variable, or else its agent's net sale."""
        places = self.problem.places
        graph = self.market.graph
        column_numbers = np.arange(len(self.program.cost), dtype=float)
        net_sales = places.values("peer_trade", column_numbers, graph.size).astype(np.int64)
        columns = net_sales[:, graph.trades.agent]

        written = self.problem.form.trades  # type: ignore[attr-defined]
        positions, own_columns = places.variable("trade")
        columns[:, graph.find(written.agent[positions], written.partner[positions])] = own_columns
        return columns

    def _row_links(self, kind: str) -> _Batch:
        """One for each row of this coupling that two parties share."""
        market = self.market
        positions, rows_by_period = self.problem.places.constraint(COUPLINGS[kind])
        position, period = np.nonzero(self._is_shared[rows_by_period.T])
        rows = rows_by_period[period, position]
        subject = positions[position]
        # The lowest and the highest party in each row. Agents are numbered before operators, so an
        # agent holds the first end.
        owners = np.array(party_range(self.program, self._column_owner))[:, rows]
        size = self.sizes[owners[0]]
        if kind == "loss":
            subject = owners[0]
        elif kind in BETWEEN_OPERATORS:
            sides = [(boundary.upper, boundary.lower) for boundary in market.system.boundaries]
            operators = np.array(sides, dtype=np.int64).reshape(-1, 2)[subject].T
            owners = len(market.agents) + operators
            size = self.sizes[owners].min(axis=0)

        factor = np.ones(len(rows))
        if kind in AT_BUSES:
            factor = 1 / boundary_units(market, kind)[subject]
        self.rows = np.append(self.rows, rows)
        self.row_factor = np.append(self.row_factor, factor)
        self._drop_rows(rows)
        return _Batch(self.speaker[owners], subject, period, size, _starts_of_runs(position))

    def _drop_rows(self, rows: Ints) -> None:
        self.row_party[rows] = NOBODY
        self._is_shared[rows] = False

    def _copy_links(self) -> _Batch:
        """Hand the rows and cost terms that are still shared to the supervisor."""
        period = np.zeros(len(self.program.cost), dtype=np.int64)
        for _, columns in self.problem.places.variables.values():
            period[columns] = np.arange(len(columns))[:, None]

        self.row_party[self._is_shared] = self.supervisor
        self.program, originals = with_copies(
            self.program, self.column_party, self._is_shared, self.supervisor
        )
        owner = self.column_party[originals]
        supervisor = np.full(len(originals), self.supervisor)
        self.column_party = np.append(self.column_party, supervisor)
        return _Batch(
            party=np.array([owner, supervisor]),
            subject=originals,
            period=period[originals],
            size=self.sizes[owner],
            starts_message=_starts_of_runs(owner),
        )

    def _joined(self, batches: dict[str, _Batch], typical_price: float) -> Links:
        span = {}
        start = 0
        for kind, batch in batches.items():
            span[kind] = slice(start, start + len(batch.size))
            start += len(batch.size)
        arrays = {
            name: np.concatenate([getattr(batch, name) for batch in batches.values()], axis=-1)
            for name in vars(batches["trade"])
        }
        has_supervisor = bool((self.column_party == self.supervisor).any())
        return Links(
            **arrays,
            price=typical_price,
            span=span,
            party_count=self.supervisor + has_supervisor,
            hours=self.problem.horizon.hours[arrays["period"]],
        )

    def _end_matrix(self) -> sparse.csr_array:
        """Ends × variables, with the ends in the order of a flattened (2, links) array."""
        links = self.links
        width = len(self.program.cost)
        # Each term of a coupling row goes to the end of the party whose variable it has.
        terms = sparse.coo_array(self.problem.program.matrix[self.rows])
        term_link = links.span["trade"].stop + terms.row
        term_side = self.column_party[terms.col] != links.party[0, term_link]
        term_weights = terms.data * self.row_factor[terms.row]
        # The ends of a copy's link are the original, and minus the copy.
        copy_links = np.arange(len(links))[links.span["copy"]]
        copy_columns = np.arange(width - len(copy_links), width)
        copy_weights = np.repeat([1, -1], len(copy_links))

        ends = [term_side * len(links) + term_link, copy_links, len(links) + copy_links]
        columns = [terms.col, links.subject[copy_links], copy_columns]
        weights = np.append(term_weights, copy_weights)
        entries = weights, (np.concatenate(ends), np.concatenate(columns))
        return sparse.csr_array(entries, shape=(2 * len(links), width))

    def _limit_signs(self) -> None:
        """An infinite fee keeps a pure consumer from selling, and a pure producer from buying."""
        market = self.market
        span = self.links.span["trade"]
        trades = market.graph.trades
        subject = self.links.subject[span]
        agent = np.array([trades.agent[subject], trades.partner[subject]])

        def total_by_end(bound: Floats) -> Floats:
            by_asset = self.problem.places.values("output", bound, len(market.assets))
            return market.per_agent(by_asset)[self.links.period[span], agent]

        low = total_by_end(self.program.low)
        high = total_by_end(self.program.high)
        only_buys = (low < 0) & (high <= 0)
        only_sells = (low >= 0) & (high > 0)
        self.sale_fee = np.where(only_buys, np.inf, self.fee)
        self.purchase_fee = np.where(only_sells, np.inf, self.fee)


def _starts_of_runs(numbers: Ints) -> Mask:
    """Where each run of equal numbers begins."""
    return np.diff(numbers, prepend=-1) != 0
