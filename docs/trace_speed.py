"""Prints the time and memory that reading a log of five million rows takes, for docs/traffic.md."""

import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from mcra_gym.support.terminal import Table
from mcra_gym.traces import read_trace

ROWS, CHUNKS, SPAN_MS, EPOCH_MS = 5_000_000, 50, 20_000_000, 1_742_290_867_000

# Each kind of log has a header, and writes its rows from their milliseconds and device numbers.
LOGS = {
    "Seconds and a device": ("time_s,device", lambda ms, device: f"{ms / 1000:.3f},{device}"),
    "Epoch milliseconds and a device": (
        "time,device",
        lambda ms, device: f"{EPOCH_MS + ms},{device}",
    ),
    "ISO 8601 and a device": (
        "time,device",
        lambda ms, device: f"{np.datetime64(EPOCH_MS + ms, 'ms')},{device}",
    ),
    "Counts": ("count", lambda ms, device: str(device % 4)),
}


def write_log(path: Path, kind: str) -> None:
    header, row = LOGS[kind]
    random = np.random.default_rng(0)
    with path.open("w") as file:
        print(header, file=file)
        for _ in range(CHUNKS):
            columns = random.integers([[SPAN_MS], [100]], size=(2, ROWS // CHUNKS)).tolist()
            print("\n".join(map(row, *columns)), file=file)


def measure(path: Path) -> list[str]:
    start = time.process_time()
    read_trace(path, 0.005)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # Linux counts it in KiB
    return [f"{path.stat().st_size / 1e6:.0f} MB", f"{seconds:.0f} s", f"{peak / 1e6:.0f} MB"]


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for kind in LOGS:
            write_log(path := Path(folder, "log.csv"), kind)
            # A new process for each log, since a process has only one peak.
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                rows.append([kind, *process.submit(measure, path).result()])
    header = ["log", "file", "CPU time", "peak memory"]
    print(Table("Five million rows of CSV", header, rows).markdown())
