"""The report of a result's checks, and the tolerances that they use."""

from __future__ import annotations

from dataclasses import dataclass

from p2pgrid.errors import VerificationError


@dataclass(frozen=True)
class Tolerance:
    """A figure may be off by `relative` times the size of its kind, plus its unit's amount."""

    relative: float = 1e-6
    power_mw: float = 1e-9
    price_per_mwh: float = 1e-9
    # How far two parties' figures for the same power may differ. A negotiation leaves some.
    mismatch_mw: float = 0.0
    # The share of all losses that a policy which follows the trades would still move.
    unsettled_share: float = 0.0


@dataclass(frozen=True)
class Check:
    name: str
    claim: str
    failures: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return not self.failures

    def __str__(self) -> str:
        verdict = "ok    " if self.passed else "FAILED"
        return "\n".join(
            [f"{verdict} {self.name}: {self.claim}", *(f"         {f}" for f in self.failures)]
        )


@dataclass(frozen=True, repr=False)
class Verification:
    """True if every check passed."""

    checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        return all(check.passed for check in self.checks)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return "\n".join(map(str, self.checks))

    def raise_if_failed(self, advice: str = "") -> None:
        failed = [check for check in self.checks if not check.passed]
        if not failed:
            return
        if failed[0].name == "losses":
            advice = (
                "The relaxed loss model burns power where that pays: at a zero or negative price, "
                "under an upper voltage limit, or where output that must run has no buyer. "
                "Every clearing should repair that, so if the tables are unchanged, please report "
                "the case."
            )
        elif not advice:
            advice = "If its tables are unchanged, try another solver, and please report the case."
        lines = ["the result fails its checks, so it cannot be trusted.", *map(str, failed), advice]
        raise VerificationError("\n".join(lines), self)
