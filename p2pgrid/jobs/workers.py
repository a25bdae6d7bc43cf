"""Running many independent tasks: in this process, or on Dask workers."""

from __future__ import annotations

import logging
import pickle
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

from p2pgrid.errors import InputError, SolverError
from p2pgrid.progress import progress_bar

if TYPE_CHECKING:
    from distributed import Client

# A number of processes to start, a scheduler's address, or a Dask client.
Workers: TypeAlias = "int | str | Client | None"

MOST_WORKERS = 512
CONNECT_SECONDS = 15
# Pyomo is not made for threads, so those of one worker take turns.
_TURN = threading.RLock()
# The workers that we start neither sample for a dashboard nor hand memory back to the system after
# every array, because each of these costs several per cent of a run.
_LEAN_WORKERS = {
    "distributed.worker.profile.enabled": False,
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


class Pool:
    """Runs tasks on the workers of a Dask client or, without one, in this process and in order."""

    def __init__(self, client: Any = None) -> None:
        self.client = client

    def finished(
        self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], *shared: Any
    ) -> Generator[tuple[int, Any], None, None]:
        """Each task's position, and `function(*shared, *task)`, as they finish.

        A task that kept killing its worker gives a WorkerLost in place of its value.
        """
        if self.client is None:
            yield from ((k, function(*shared, *task)) for k, task in enumerate(tasks))
            return
        import cloudpickle
        from distributed import KilledWorker, as_completed

        if not self.client.nthreads():  # This is no error: a cluster may start workers on demand.
            logging.getLogger("p2pgrid").warning("The Dask scheduler has no worker yet; waiting.")
        # What the tasks share is sent as a task of its own. Dask makes that again if its worker
        # dies, whereas scattered data would be lost.
        job = self.client.submit(pickle.loads, cloudpickle.dumps((function, shared)), pure=False)
        packed = [cloudpickle.dumps(task) for task in tasks]
        futures = self.client.map(_in_turn, packed, job=job, pure=False)
        position = {future.key: k for k, future in enumerate(futures)}
        waiting = as_completed(futures, loop=self.client.loop)
        del futures  # A worker can then drop each value as soon as we have it.
        try:
            for future in waiting:
                try:
                    value = future.result()
                except KilledWorker:
                    value = WorkerLost("its worker died each time, perhaps for lack of memory.")
                yield position[future.key], value
        except ImportError as error:
            raise InputError(
                f"a worker cannot import what the job needs ({error}). Install that there too."
            ) from None
        except (OSError, CancelledError):
            raise SolverError(
                "the Dask scheduler was lost. Check it, and run this again."
            ) from None
        finally:
            waiting.clear()


class WorkerLost(SolverError):
    """A task killed every worker that ran it."""


def _in_turn(task: bytes, job: tuple[Callable[..., Any], tuple[Any, ...]]) -> Any:
    function, shared = job
    with _TURN:
        return function(*shared, *pickle.loads(task))


@contextmanager
def _ignoring_interrupts() -> Iterator[None]:
    """Processes started inside ignore Ctrl+C for good, so that we can close them in order."""
    before = signal.getsignal(signal.SIGINT)
    if before is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


@contextmanager
def open_pool(workers: Any = None) -> Iterator[Pool]:
    """`workers` is a number of processes to start, a scheduler's address or a Dask client."""
    if workers is None:
        yield Pool()
        return
    try:
        from dask import config
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError(
            "workers need Dask. Install p2pgrid with its extra, as in pip install '.[dask]', or "
            "leave them out."
        ) from None
    with ExitStack() as stack:
        if isinstance(workers, str):
            try:
                client = Client(workers, timeout=CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"no Dask scheduler answers at '{workers}' ({error}). Check it."
                ) from None
            stack.callback(client.close)
        elif isinstance(workers, Client):
            client = workers
        elif isinstance(workers, Integral) and 1 <= int(workers) <= MOST_WORKERS:
            with _ignoring_interrupts(), config.set(_LEAN_WORKERS):
                cluster = LocalCluster(
                    n_workers=int(workers),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    # Even without a dashboard, the scheduler would serve its health on port 8787.
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
            client = Client(stack.enter_context(cluster), set_as_default=False)
            stack.callback(client.close)
        else:
            raise InputError(
                f"workers must be a number from 1 to {MOST_WORKERS}, an address or a Dask client, "
                f"not {workers!r}."
            )
        yield Pool(client)


def run_all(
    function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], workers: Any = None
) -> list[Any]:
    """`function(*task)` for each task, in the tasks' order."""
    with open_pool(workers) as pool:
        finished = pool.finished(function, tasks)
        bar = progress_bar(None, iterable=finished, total=len(tasks), unit=" runs")
        by_position = dict(iter(bar))
    for value in by_position.values():
        if isinstance(value, WorkerLost):
            raise value
    return [by_position[k] for k in range(len(tasks))]
