"""A cleared assignment market, as users see it."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from p2pgrid.arrays import Floats, Frozen, Ints
from p2pgrid.errors import InputError
from p2pgrid.gap import Gap
from p2pgrid.io.output import write_json, write_tables, writing
from p2pgrid.results.saved_folder import FORMAT, Saved, column_types
from p2pgrid.results.verification import Check, Verification
from p2pgrid.version import __version__
from p2pgrid.views import Summarised

GAME = "game.npz"
TABLES = ("contracts", "participants", "gains", "history", "grid")
FILES = ("summary.json", GAME, *(f"{name}.csv" for name in TABLES))
# A payoff may be off by this share of the largest value, which counts as at least LEAST_VALUE.
TOLERANCE = 1e-9
LEAST_VALUE = 1e-6


@dataclass(frozen=True, eq=False)
class Game(Frozen):
    values: Floats  # buying parts × selling parts
    buyer: Ints  # the participant that each part belongs to
    seller: Ints


class Matching(Summarised):
    """A cleared assignment market, as `match` and `load_result` return it.

    Attributes
    ----------
    contracts : DataFrame
        Energy, price and payoffs, for each buyer and seller who trade.
    participants : DataFrame
        Each participant's payoff, its payoffs at three points of the core, and its expected gain.
    gains : DataFrame
        Energy and income, for each scenario and participant.
    history : DataFrame
        Both sides' proposals, for each pair and round of the negotiation.
    grid : DataFrame or None
        The feeder's loadings and voltages beside their limits; None without a feeder.
    welfare : float
        The total value of the contracts.
    summary : dict
        The headline figures, and the settings.
    notes : tuple of str
        What deserves a look, such as irrational bids and broken limits.

    Examples
    --------
    >>> import p2pgrid as pg
    >>> result = pg.match("three-by-three")
    >>> bool(abs(result.participants.payoff.sum() - result.welfare) < 1e-9)
    True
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
        self.notes = tuple(facts["notes"])
        self._game = game

    def verify(self, payoffs: ArrayLike | None = None, *, strict: bool = True) -> Verification:
        """Check that payoffs lie in the core, which is Raja and Grammatico's (2).

        Parameters
        ----------
        payoffs : array, optional
            One payoff for each row of `participants`. By default, that table's column `payoff`.
        strict : bool
            Whether a failed check raises `VerificationError`.

        Returns
        -------
        Verification
            The checks of efficiency, rationality, stability and contracts. It is true if all pass.

        Examples
        --------
        >>> import p2pgrid as pg
        >>> result = pg.match("three-by-three")
        >>> bool(result.verify(result.participants.buyer_optimal))
        True
        >>> bool(result.verify(2 * result.participants.payoff, strict=False))
        False
        """
        rows = self.participants.sort_index()
        given = np.asarray(rows.payoff if payoffs is None else payoffs, dtype=float)
        if given.shape != (len(rows),):
            raise InputError(f"give {len(rows)} payoffs, in the order of the table participants.")
        gaps = self._gaps(rows, given)
        checks = (Check(*heading, tuple(gap.failures())) for heading, gap in gaps.items())
        report = Verification(tuple(checks))
        if strict:
            report.raise_if_failed(
                "A payoff in the core lies between buyer_optimal and seller_optimal."
            )
        return report

    def _gaps(self, rows: pd.DataFrame, given: Floats) -> dict[tuple[str, str], Gap]:
        """By each check's name and meaning. `rows` are the participants, with the buyers first."""
        game = self._game
        buyers = self.summary["buyers"]
        # Equal parts get equal payoffs anywhere in the core.
        buying = given[:buyers][game.buyer] / np.bincount(game.buyer)[game.buyer]
        selling = given[buyers:][game.seller] / np.bincount(game.seller)[game.seller]
        gain_together = (game.values - buying[:, None] - selling).ravel()
        names = rows.participant.to_numpy()
        contracted = np.zeros(len(rows))
        for side, members in (("buyer", slice(buyers)), ("seller", slice(buyers, None))):
            by_name = self.contracts.groupby(side)[f"{side}_payoff"].sum()
            contracted[members] = by_name.reindex(names[members], fill_value=0)

        def name_pair(index: int) -> str:
            buyer, seller = divmod(index, len(selling))
            return f"'{names[game.buyer[buyer]]}' and '{names[buyers + game.seller[seller]]}'"

        def name_one(index: int) -> str:
            return f"'{names[index]}'"

        allowed = TOLERANCE * game.values.max(initial=LEAST_VALUE)
        off_welfare = np.abs(given.sum() - self.welfare)
        off_contracts = np.abs(contracted - rows.payoff.to_numpy())
        return {
            ("efficiency", "the payoffs add up to the welfare"): Gap(
                off_welfare, allowed * len(rows), lambda _: "their sum", "is {} off"
            ),
            ("rationality", "nobody would rather stay out"): Gap(
                -given, allowed, name_one, "loses {}"
            ),
            ("stability", "no buyer and seller would do better together"): Gap(
                gain_together, allowed, name_pair, "would gain {} together"
            ),
            ("contracts", "the contracts pay each participant's payoff"): Gap(
                off_contracts, allowed * len(rows), name_one, "is {} off its contracts"
            ),
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, `summary.json` and the game, so that `load_result` can open them.

        Parameters
        ----------
        folder : str or path
            Where to write. It gets all the files or, if writing fails, none.

        Examples
        --------
        >>> import p2pgrid as pg
        >>> pg.match("three-by-three").save("contracts")
        >>> pg.load_result("contracts").summary["case"]
        'three-by-three'
        """
        tables = {name: getattr(self, name) for name in TABLES if name in vars(self)}
        with writing(folder) as scratch:
            write_tables(scratch, tables)
            write_json(scratch / "summary.json", self.summary)
            np.savez(scratch / GAME, types=json.dumps(column_types(tables)), **vars(self._game))

    def __repr__(self) -> str:
        return (
            f"<Matching of '{self.summary['case']}': {len(self.contracts):,} contracts, welfare "
            f"{self.welfare:,.4g} {self.summary['currency']}>"
        )


def open_matching(saved: Saved) -> Matching:
    """From the folder that `Matching.save` wrote."""
    with np.load(saved.folder / GAME) as arrays:
        saved.state = {"types": json.loads(arrays["types"].item())}
        game = Game(arrays["values"], arrays["buyer"], arrays["seller"])
    return Matching(saved.tables(), saved.summary, game)
