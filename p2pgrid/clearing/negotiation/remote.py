"""Operators' blocks that live on Dask workers. Each holds its own grid's program, and no other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

from p2pgrid.arrays import Floats
from p2pgrid.clearing.negotiation.operators import BlockStep
from p2pgrid.errors import SolverError
from p2pgrid.jobs.workers import CONNECT_SECONDS
from p2pgrid.solvers.program import Solution

# Starts a step, and returns what waits for its proposals and its solution.
Begin = Callable[[Floats, Floats, bool], Callable[[], tuple[Floats, Solution]]]


class Resident:
    def __init__(self, block: BlockStep) -> None:
        self.block = block

    def step(self, target: Floats, rho: Floats, exactly: bool) -> tuple[Floats, Solution]:
        return self.block.step(target, rho, exactly=exactly), self.block.solution


def placed(blocks: Sequence[BlockStep], client: Any) -> list[Begin]:
    if client is None:
        return [_here(Resident(block)) for block in blocks]
    try:
        client.wait_for_workers(1, timeout=CONNECT_SECONDS)
    except TimeoutError:
        raise SolverError("the Dask scheduler has no worker. Start one.") from None
    homes = zip(blocks, cycle(sorted(client.nthreads())))
    started = [
        client.submit(Resident, b, actor=True, workers=[home], pure=False) for b, home in homes
    ]
    with client.as_current():  # an actor binds to the current client when it arrives
        return [_there(future.result()) for future in started]


def _here(resident: Resident) -> Begin:
    return lambda *terms: lambda: resident.step(*terms)


def _there(actor: Any) -> Begin:
    def begin(target: Floats, rho: Floats, exactly: bool) -> Callable[[], tuple[Floats, Solution]]:
        future = actor.step(target, rho, exactly)

        def wait() -> tuple[Floats, Solution]:
            try:
                return future.result()
            except (OSError, RuntimeError, ValueError) as error:
                raise SolverError(
                    f"an operator's worker was lost ({error}). Run this again."
                ) from None

        return wait

    return begin
