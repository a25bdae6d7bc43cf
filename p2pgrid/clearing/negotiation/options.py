"""The options of a negotiation, checked."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real

from p2pgrid.choices import STOPPING_RULES
from p2pgrid.clearing.negotiation.algorithms import ADMM, Algorithm
from p2pgrid.clearing.negotiation.channel import Channel
from p2pgrid.errors import Faults, InputError, suggest


@dataclass(frozen=True)
class Options:
    """The arguments of `negotiate` that have these names."""

    rho: float | None
    adapt: bool | None
    accelerate: bool | None
    stop: str
    tolerance: float | None
    dual_tolerance: float | None
    max_rounds: int
    message_loss: float
    max_delay: int
    seed: int
    sign_limits: bool

    def __post_init__(self) -> None:
        faults = Faults()
        for name in ("rho", "tolerance", "dual_tolerance"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):  # type: ignore[operator]
                faults.add(f"{name} must be a number above zero, not {value!r}.")
        for name, least in (("max_rounds", 1), ("max_delay", 0), ("seed", 0)):
            value = getattr(self, name)
            if not (isinstance(value, Integral) and value >= least):  # type: ignore[operator]
                faults.add(f"{name} must be a whole number of at least {least}, not {value!r}.")
        if not (isinstance(self.message_loss, Real) and 0 <= self.message_loss < 1):
            faults.add(f"message_loss must be a probability below 1, not {self.message_loss!r}.")
        if self.stop not in STOPPING_RULES:
            faults.add(
                f"there is no stopping rule {self.stop!r}. {suggest(self.stop, STOPPING_RULES)}"
            )
        faults.raise_any()
        if (self.adapt or self.accelerate) and not self.is_in_step:
            raise InputError(
                "adapt and accelerate need every link to move in every round. Leave them off with "
                "lost or late messages, and with rules that freeze trades."
            )

    @property
    def is_unreliable(self) -> bool:
        return bool(self.message_loss or self.max_delay)

    @property
    def is_in_step(self) -> bool:
        """Whether every link moves in every round."""
        return self.stop in ("auto", "global") and not self.is_unreliable

    def algorithm(self, given: Algorithm | None) -> Algorithm:
        """The user's own, checked, or else ADMM."""
        if given is None:
            return self._admm()
        if not isinstance(given, Algorithm) or isinstance(given, type):
            raise InputError("algorithm must be an object with the methods start and update.")
        if self.rho or self.adapt or self.accelerate or self.is_unreliable:
            raise InputError(
                "rho, adapt, accelerate, message_loss and max_delay belong to ADMM. Leave them "
                "out with your own algorithm."
            )
        return given

    def _admm(self) -> ADMM:
        by_default = self.rho is None and self.is_in_step
        channel = None
        if self.is_unreliable:
            channel = Channel(self.message_loss, self.max_delay, self.seed)
        return ADMM(
            self.rho,
            adapt=by_default if self.adapt is None else self.adapt,
            accelerate=by_default if self.accelerate is None else self.accelerate,
            channel=channel,
        )
