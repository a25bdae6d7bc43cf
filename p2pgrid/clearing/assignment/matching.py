"""A cleared assignment market, as users see it."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from p2pgrid.arrays import Floats, Frozen, Ints
from p2pgrid.errors import InputError
from p2pgrid.io.output import write_json, write_tables, writing
from p2pgrid.results.saving import FORMAT, Saved, column_types
from p2pgrid.results.verification import Check, Gap, Verification
from p2pgrid.version import __version__
from p2pgrid.views import Summarised

GAME = "game.npz"
TABLES = ("contracts", "participants", "gains", "history", "grid")
FILES = ("summary.json", GAME, *(f"{name}.csv" for name in TABLES))


@dataclass(frozen=True, eq=False)
class Game(Frozen):
    values: Floats  # buying parts × selling parts
    buyer: Ints  # the participant that each part belongs to
    seller: Ints


class Matching(Summarised):
    """`contracts` has a row per buyer and seller who trade, `participants` per participant, `gains`
    per scenario and participant, and `history` per pair and round. `grid` is None without a feeder.
    """

    contracts: pd.DataFrame
    participants: pd.DataFrame
    gains: pd.DataFrame
    history: pd.DataFrame
    grid: pd.DataFrame | None = None

    def __init__(
        self, tables: Mapping[str, pd.DataFrame], facts: Mapping[str, Any], game: Game
    ) -> None:
        vars(self).update(tables)
        self.summary = {"format": FORMAT, "version": __version__, "status": "optimal", **facts}
        self.welfare: float = facts["welfare"]
        self.notes, self._game = tuple(facts["notes"]), game

    def verify(self, payoffs: Any = None, *, strict: bool = True) -> Verification:
        """Check that the payoffs lie in the core (2): the tables' own, or one per participant."""
        game, rows, count = self._game, self.participants.sort_index(), self.summary["buyers"]
        given = np.asarray(rows.payoff if payoffs is None else payoffs, dtype=float)
        if given.shape != (len(rows),):
            raise InputError(f"give {len(rows)} payoffs, in the order of the table participants.")
        # Equal parts get equal payoffs anywhere in the core.
        mine, theirs = (
            own[owner] / np.bincount(owner)[owner]
            for own, owner in ((given[:count], game.buyer), (given[count:], game.seller))
        )
        better, names = game.values - mine[:, None] - theirs, rows.participant.to_numpy()
        allowed, signed = 1e-9 * game.values.max(initial=1e-6), np.zeros(len(rows))
        for side, first, last in (("buyer", 0, count), ("seller", count, len(rows))):
            own = self.contracts.groupby(side)[f"{side}_payoff"].sum()
            signed[first:last] = own.reindex(names[first:last], fill_value=0)

        def pair(index: int) -> str:
            buyer, seller = divmod(index, len(theirs))
            return f"'{names[game.buyer[buyer]]}' and '{names[count + game.seller[seller]]}'"

        def one(index: int) -> str:
            return f"'{names[index]}'"

        gaps = {
            ("efficiency", "the payoffs add up to the welfare"): Gap(
                np.abs(given.sum() - self.welfare),
                allowed * len(rows),
                lambda _: "their sum",
                "is {} off",
            ),
            ("rationality", "nobody would rather stay out"): Gap(-given, allowed, one, "loses {}"),
            ("stability", "no buyer and seller would do better together"): Gap(
                better.ravel(), allowed, pair, "would gain {} together"
            ),
            ("contracts", "the contracts pay each participant's payoff"): Gap(
                np.abs(signed - rows.payoff.to_numpy()),
                allowed * len(rows),
                one,
                "is {} off its contracts",
            ),
        }
        report = Verification(
            tuple(Check(*about, tuple(gap.failures())) for about, gap in gaps.items())
        )
        if strict:
            report.raise_if_failed(
                "A payoff in the core lies between buyer_optimal and seller_optimal."
            )
        return report

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, `summary.json` and the game: all, or none. See `load_result`."""
        tables = {name: getattr(self, name) for name in TABLES if name in vars(self)}
        with writing(folder) as scratch:
            write_tables(scratch, tables)
            write_json(scratch / "summary.json", self.summary)
            np.savez(scratch / GAME, types=json.dumps(column_types(tables)), **vars(self._game))

    @classmethod
    def _load(cls, saved: Saved) -> Matching:
        with np.load(saved.folder / GAME) as arrays:
            saved.state = {"types": json.loads(arrays["types"].item())}
            game = Game(arrays["values"], arrays["buyer"], arrays["seller"])
        return cls(saved.tables(), saved.summary, game)

    def __repr__(self) -> str:
        return (
            f"<Matching of '{self.summary['case']}': {len(self.contracts):,} contracts, welfare "
            f"{self.welfare:,.4g} {self.summary['currency']}>"
        )
