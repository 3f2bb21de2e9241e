"""Runs the same jobs on local cores or on a Dask cluster."""

import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import joblib

from mcra_gym import checks
from mcra_gym.checks import InputError

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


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
    workers = joblib.cpu_count() if workers is None else workers
    if not jobs:
        return
    if cluster is not None:
        yield from _on_cluster(function, jobs, cluster)
    elif min(workers, len(jobs)) == 1:
        yield from map(function, jobs)
    else:
        # joblib takes the import of torch for a leak, and replaces that worker without any loss.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        pool = joblib.Parallel(
            min(workers, len(jobs)), return_as="generator_unordered", batch_size=1
        )
        yield from pool(joblib.delayed(function)(job) for job in jobs)


def _on_cluster(
    function: Callable[[Job], Outcome], jobs: Sequence[Job], address: str
) -> Iterator[Outcome]:
    distributed = checks.optional_module("distributed", "cluster")
    with _connect(address) as client:
        # The scheduler hands the jobs of a worker that dies to the others.
        futures = [client.submit(function, job, key=f"mcra-{uuid.uuid4().hex}") for job in jobs]
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()


def _connect(address: str) -> Any:
    distributed = checks.optional_module("distributed", "cluster")
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
