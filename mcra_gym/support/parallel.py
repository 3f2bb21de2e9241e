"""Runs the same jobs on local cores or on a Dask cluster."""

import contextlib
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any, TypeVar

import joblib

from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.support.generators import PROCESS_LOCK

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_KILLED = "a worker was killed, perhaps for lack of memory"
_RESUME_TRAINING = "to go on from the checkpoints, repeat it with --resume (resume=True in Python)"

# joblib takes the import of torch for a leak, and replaces that worker between two jobs.
warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")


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
            yield from self._on_cores(function, jobs)

    def _on_cores(
        self, function: Callable[[Job], Outcome], jobs: Sequence[Job]
    ) -> Iterator[Outcome]:
        pool = joblib.Parallel(
            min(self._count, len(jobs)),
            backend="loky",
            return_as="generator_unordered",
            batch_size=1,  # so that a kill loses no finished job
            max_nbytes=None,
            initializer=_follow,
            initargs=(os.getpid(),),
        )
        surroundings = os.getcwd(), dict(os.environ), list(sys.path)  # noqa: PTH109
        try:
            yield from pool(joblib.delayed(_run_in)(*surroundings, function, job) for job in jobs)
        except BrokenExecutor as error:
            raise self._stopped(_KILLED) from error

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


def _run_in(
    folder: str,
    variables: dict[str, str],
    import_paths: list[str],
    function: Callable[[Job], Outcome],
    job: Job,
) -> Outcome:
    """Workers are reused, so a job brings the folder and environment that its caller has now."""
    os.chdir(folder)
    for name in os.environ.keys() - variables.keys():
        if not name.endswith("_THREADS"):  # joblib's limits
            del os.environ[name]
    os.environ.update(variables)
    sys.path[:] = import_paths
    try:
        return function(job)
    finally:
        print(end="", flush=True)


def _follow(caller: int) -> None:
    """Leave Ctrl-C to the caller, and end with it, or a training would go on holding its folder."""

    def end_with_caller() -> None:
        while os.getppid() == caller:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # on Windows an orphan keeps the number of its parent
        threading.Thread(target=end_with_caller, daemon=True).start()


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
