"""Runs the same jobs on local cores or on a Dask cluster."""

import contextlib
import logging
import math
import multiprocessing
import os
import signal
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, as_completed
from typing import Any, TypeVar

import joblib
from joblib.externals.loky import process_executor

from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.support.generators import PROCESS_LOCK

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_THREAD_LIMITS = [
    f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
]
_IDLE_SECONDS = 300
_KILLED = "a worker was killed, perhaps for lack of memory"
_RESUME_TRAINING = "to go on from the checkpoints, repeat it with --resume (resume=True in Python)"


class WorkerLostError(ChildProcessError):
    """A worker or scheduler is gone. The command line prints the message without a traceback."""


def check_workers(workers: int | None, cluster: str | None) -> int | None:
    """Refuse bad values early, before any stored result has been replaced."""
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
    with PROCESS_LOCK:
        return function(job)


class Workers:
    """Some local cores, or a cluster. `advice` says how to resume after the loss of a worker."""

    def __init__(self, count: int | None, cluster: str | None, advice: str) -> None:
        may_start_processes = not multiprocessing.current_process().daemon
        self._count = (count or joblib.cpu_count()) if may_start_processes else 1
        self._cluster, self._advice = cluster, advice

    def would_send(self, jobs: int) -> bool:
        """Whether `run` hands this many jobs to other processes."""
        return jobs > 0 if self._cluster is not None else min(self._count, jobs) > 1

    def run(self, function: Callable[[Job], Outcome], jobs: Sequence[Job]) -> Iterator[Outcome]:
        """Yield `function(job)` for each job as it finishes."""
        if not self.would_send(len(jobs)):
            yield from (run_here(function, job) for job in jobs)
        elif self._cluster is not None:
            yield from self._on_cluster(function, jobs, self._cluster)
        else:
            yield from self._on_cores(function, jobs, min(self._count, len(jobs)))

    def _on_cores(
        self, function: Callable[[Job], Outcome], jobs: Sequence[Job], size: int
    ) -> Iterator[Outcome]:
        pool = _Pool.of_size(size, self._count)
        context = os.getcwd(), dict(os.environ), list(sys.path)  # noqa: PTH109
        try:
            futures = [pool.executor.submit(_run_in, *context, function, job) for job in jobs]
            for future in as_completed(futures):
                yield future.result()
        except BaseException as error:
            pool.kill()
            if isinstance(error, BrokenExecutor):
                raise self._stopped(_KILLED) from error
            raise
        _IDLE_POOLS.append(pool)

    def _on_cluster(
        self, function: Callable[[Job], Outcome], jobs: Sequence[Job], address: str
    ) -> Iterator[Outcome]:
        distributed = checks.optional_module("distributed", "cluster")
        with _quiet_client_logs(), _connect(address) as client:
            try:
                # The scheduler hands the jobs of a worker that dies to the others.
                futures = [
                    client.submit(run_here, function, job, key=f"mcra-{uuid.uuid4().hex}")
                    for job in jobs
                ]
                for future in distributed.as_completed(futures, loop=client.loop):
                    yield future.result()
            except distributed.KilledWorker as error:
                raise self._stopped(_KILLED) from error
            except Exception as error:
                is_cut_off = isinstance(error, CancelledError | distributed.comm.CommClosedError)
                if is_cut_off or client.status != "running":
                    raise self._stopped(f"the Dask scheduler at {address} went away") from error
                raise

    def _stopped(self, cause: str) -> WorkerLostError:
        return WorkerLostError(f"{cause}, and the run stopped: {self._advice}")


class _Pool:
    """Local worker processes. They take seconds to start, so they wait a while for more jobs."""

    def __init__(self, size: int) -> None:
        share = str(max(joblib.cpu_count() // size, 1))
        self.size = size
        self._parent_pipe = multiprocessing.Pipe(duplex=False)
        self.executor = process_executor.ProcessPoolExecutor(
            size,
            timeout=_IDLE_SECONDS,
            initializer=_prepare_worker,
            initargs=(self._parent_pipe[0],),
            env={name: os.environ.get(name, share) for name in _THREAD_LIMITS},
        )

    @classmethod
    def of_size(cls, fewest: int, most: int) -> "_Pool":
        while _IDLE_POOLS:
            pool = _IDLE_POOLS.pop()
            with contextlib.suppress(RuntimeError):  # a worker was killed while it waited
                if fewest <= pool.size <= most:
                    pool.executor.submit(int).result()
                    return pool
            pool.kill()
        return cls(fewest)

    def kill(self) -> None:
        feeder = getattr(getattr(self.executor, "_call_queue", None), "_thread", None)
        self.executor.shutdown(kill_workers=True)
        # This daemon thread frees the queue's semaphores as it ends. If Python exits in the middle
        # of that, they are reported as leaked, below our own message.
        if feeder is not None:
            feeder.join(timeout=2)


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
    """Run a job in the folder and environment that the caller has now, as they may be new."""
    os.chdir(folder)
    for name in os.environ.keys() - variables.keys() - set(_THREAD_LIMITS):
        del os.environ[name]
    os.environ.update(variables)
    sys.path[:] = import_paths
    try:
        return function(job)
    finally:
        print(end="", flush=True)


def _prepare_worker(parent_pipe: Any) -> None:
    def end_with_parent() -> None:
        with contextlib.suppress(EOFError, OSError):
            parent_pipe.recv()  # nothing is ever sent, but the pipe closes however the parent ends
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    # The pool would take the import of torch for a leak, replace this worker, and warn.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf


@contextlib.contextmanager
def _quiet_client_logs() -> Iterator[None]:
    """Dask logs tracebacks when it loses its scheduler, which `WorkerLostError` says in a line."""

    def reject(record: logging.LogRecord) -> bool:
        return False

    with contextlib.ExitStack() as restore:
        for logger in map(logging.getLogger, ("distributed.client", "distributed.batched")):
            logger.addFilter(reject)
            restore.callback(logger.removeFilter, reject)
        yield


def _connect(address: str) -> Any:
    distributed = checks.optional_module("distributed", "cluster")
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
