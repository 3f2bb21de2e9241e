"""Runs the same jobs on local cores or on a Dask cluster."""

import contextlib
import math
import multiprocessing
import os
import signal
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from typing import Any, TypeVar

import joblib
from joblib.externals.loky import process_executor

from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
_IDLE_SECONDS = 300
_RESUME_TRAINING = "to go on from the checkpoints, repeat it with --resume (resume=True in Python)"

# Global seeds and warning filters belong to a process, so its threads take jobs in turn.
_TURN = threading.RLock()


class WorkerLostError(ChildProcessError):
    """A worker was killed. The command line prints the message without a traceback."""


def check_workers(workers: int | None, cluster: str | None) -> int | None:
    """Refuse now what `run_jobs` could not use, while no earlier result has been replaced."""
    if cluster is not None:
        _connect(cluster).close()
    return None if workers is None else checks.whole_number("workers", workers, 1)


def run_jobs(
    function: Callable[[Job], Outcome],
    jobs: Sequence[Job],
    workers: int | None = None,
    cluster: str | None = None,
) -> Iterator[Outcome]:
    """Yield `function(job)` for each job as it finishes. By default every local core works."""
    return Workers(workers, cluster, _RESUME_TRAINING).run(function, jobs)


def run_here(function: Callable[[Job], Outcome], job: Job) -> Outcome:
    with _TURN:
        return function(job)


class Workers:
    """Some local cores, or a cluster. `advice` says how to resume after the loss of a worker."""

    def __init__(self, count: int | None, cluster: str | None, advice: str) -> None:
        may_start_processes = not multiprocessing.current_process().daemon
        self._count = (count or joblib.cpu_count()) if may_start_processes else 1
        self._cluster, self._advice = cluster, advice

    @property
    def are_several(self) -> bool:
        return self._cluster is not None or self._count > 1

    def run(self, function: Callable[[Job], Outcome], jobs: Sequence[Job]) -> Iterator[Outcome]:
        """Yield `function(job)` for each job as it finishes."""
        if jobs and self._cluster is not None:
            yield from self._on_cluster(function, jobs, self._cluster)
        elif (size := min(self._count, len(jobs))) > 1:
            yield from self._on_cores(function, jobs, size)
        else:
            yield from (run_here(function, job) for job in jobs)

    def _on_cores(
        self, function: Callable[[Job], Outcome], jobs: Sequence[Job], size: int
    ) -> Iterator[Outcome]:
        pool = _Pool.of_size(size, self._count)
        place = os.getcwd(), dict(os.environ), list(sys.path)  # noqa: PTH109
        try:
            futures = [pool.executor.submit(_run_in, *place, function, job) for job in jobs]
            for future in as_completed(futures):
                yield future.result()
        except BaseException as error:
            pool.executor.shutdown(kill_workers=True)
            if isinstance(error, BrokenExecutor):
                raise self._loss() from error
            raise
        _IDLE_POOLS.append(pool)

    def _on_cluster(
        self, function: Callable[[Job], Outcome], jobs: Sequence[Job], address: str
    ) -> Iterator[Outcome]:
        distributed = checks.optional_module("distributed", "cluster")
        with _connect(address) as client:
            # The scheduler hands the jobs of a worker that dies to the others.
            futures = [
                client.submit(run_here, function, job, key=f"mcra-{uuid.uuid4().hex}")
                for job in jobs
            ]
            try:
                for future in distributed.as_completed(futures, loop=client.loop):
                    yield future.result()
            except distributed.KilledWorker as error:
                raise self._loss() from error

    def _loss(self) -> WorkerLostError:
        return WorkerLostError(
            f"a worker was killed, perhaps for lack of memory, and the run stopped: {self._advice}"
        )


class _Pool:
    """Local worker processes. They take seconds to start, so they wait a while for more jobs."""

    def __init__(self, size: int) -> None:
        share = str(max(joblib.cpu_count() // size, 1))
        names = [f"{library}_NUM_THREADS" for library in _THREAD_LIMITS]
        self.size = size
        self._lifeline = multiprocessing.Pipe(duplex=False)
        self.executor = process_executor.ProcessPoolExecutor(
            size,
            timeout=_IDLE_SECONDS,
            initializer=_prepare_worker,
            initargs=(self._lifeline[0],),
            env={name: os.environ.get(name, share) for name in names},
        )

    @classmethod
    def of_size(cls, fewest: int, most: int) -> "_Pool":
        while _IDLE_POOLS:
            pool = _IDLE_POOLS.pop()
            with contextlib.suppress(RuntimeError):  # a worker was killed while it waited
                if fewest <= pool.size <= most:
                    pool.executor.submit(int).result()
                    return pool
            pool.executor.shutdown(kill_workers=True)
        return cls(fewest)


_IDLE_POOLS: list[_Pool] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_IDLE_POOLS.clear)


def _run_in(
    folder: str,
    variables: dict[str, str],
    import_paths: list[str],
    function: Callable[[Job], Outcome],
    job: Job,
) -> Outcome:
    """The caller may have moved on since this worker started."""
    os.chdir(folder)
    os.environ.update(variables)
    sys.path[:] = import_paths
    try:
        return function(job)
    finally:
        print(end="", flush=True)


def _prepare_worker(lifeline: Any) -> None:
    def end_with_parent() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()  # nothing is ever sent, but the pipe closes however the parent ends
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    # The pool would take the import of torch for a leak, replace this worker, and warn.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf


def _connect(address: str) -> Any:
    distributed = checks.optional_module("distributed", "cluster")
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
