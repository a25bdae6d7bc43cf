"""Blocks that live on Dask workers. Each holds its own parties' program, and no other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from itertools import cycle
from typing import Any

from p2pgrid.arrays import Floats
from p2pgrid.clearing.negotiation.blocks import BlockStep
from p2pgrid.errors import SolverError
from p2pgrid.jobs.workers import CONNECT_SECONDS
from p2pgrid.solvers.program import Solution

# Takes the arguments of `BlockStep.step`, and returns what waits for its answer.
Begin = Callable[..., Callable[[], tuple[Floats, Solution]]]


def placed(blocks: Sequence[BlockStep], client: Any) -> list[Begin]:
    """For each block, what begins its step: on the workers in turn, or here without a client."""
    if client is None or not blocks:
        return [partial(_begin_here, block) for block in blocks]
    try:
        client.wait_for_workers(1, timeout=CONNECT_SECONDS)
    except TimeoutError:
        raise SolverError("the Dask scheduler has no worker. Start one.") from None
    homes = zip(blocks, cycle(sorted(client.nthreads())))
    started = [
        client.submit(copy, block, actor=True, workers=[home], pure=False) for block, home in homes
    ]
    with client.as_current():  # an actor binds to the current client when it arrives
        return [partial(_begin_on_worker, future.result()) for future in started]


def _begin_here(block: BlockStep, *terms: Any) -> Callable[[], tuple[Floats, Solution]]:
    """The step is taken when its answer is asked for."""
    return partial(block.step, *terms)


def _begin_on_worker(actor: Any, *terms: Any) -> Callable[[], tuple[Floats, Solution]]:
    future = actor.step(*terms)

    def wait() -> tuple[Floats, Solution]:
        try:
            return future.result()
        except (OSError, RuntimeError, ValueError) as error:
            raise SolverError(f"a party's worker was lost ({error}). Run this again.") from None

    return wait
