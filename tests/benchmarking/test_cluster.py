import importlib
import json
import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from trainings import TINY

import mcra_gym
from mcra_gym.baselines import A1
from mcra_gym.benchmarking import grid

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
RADIO = """
import numpy as np

MOST = 1

def decode(slot, most):
    load = np.bincount(slot.channel, minlength=slot.channels)
    return load, slot.intact & (load[slot.channel] <= most)

class Antenna:
    def __call__(self, slot, memory, random):
        return decode(slot, MOST)
"""


def wait_for(path):
    """The text of a file, once another process has written it."""
    deadline = time.monotonic() + 120
    while not (path.exists() and path.read_text().endswith(("}", "\n"))):
        assert time.monotonic() < deadline, f"{path} never appeared"
        time.sleep(0.05)
    return path.read_text()


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's address, its two worker processes by their ids, and its own process."""
    contact = tmp_path / "scheduler.json"
    scheduler = [*DASK, "scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", contact]
    processes = [subprocess.Popen(scheduler, cwd=tmp_path)]
    try:
        address = json.loads(wait_for(contact))["address"]
        assert address.startswith("tcp://127.0.0.1:")
        worker = [*DASK, "worker", address, *LOOPBACK, "--no-nanny", "--nthreads", "1"]
        processes += [subprocess.Popen(worker, cwd=tmp_path) for _ in range(2)]
        yield address, {process.pid: process for process in processes[1:]}, processes[0]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_killed_worker_costs_no_result(cluster, tmp_path):
    address, workers, _ = cluster
    marker = tmp_path / "victim"

    class HangsOnce(A1):
        def reset(self, setting, lanes):
            try:
                with marker.open("x") as file:
                    print(os.getpid(), file=file)
                time.sleep(200)
            except FileExistsError:
                super().reset(setting, lanes)

    settings = {"suite": grid(utilization=[0.2, 0.4, 0.6]), "slots": 20_000, "progress": False}
    settings["reference"] = "AK"
    with ThreadPoolExecutor() as pool:
        run = pool.submit(mcra_gym.benchmark, {"A1": HangsOnce()}, cluster=address, **settings)
        workers[int(wait_for(marker))].kill()
        assert run.result().rows == mcra_gym.benchmark(["A1"], workers=1, **settings).rows


def test_a_scheduler_that_goes_away_costs_one_line(cluster, tmp_path):
    address, _, scheduler = cluster
    (tmp_path / "mine.py").write_text("""if True:
        import pathlib, time
        class Hangs:
            def act(self, view):
                pathlib.Path("started").write_text("\\n")
                time.sleep(200)""")
    command = f"benchmark mine:Hangs --load 0.1 --slots 1000 --quiet --out out --cluster {address}"
    words = [sys.executable, "-m", "mcra_gym", *command.split()]
    with subprocess.Popen(words, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as run:
        try:
            wait_for(tmp_path / "started")
            scheduler.kill()
            errors = run.communicate(timeout=120)[1]
        finally:
            run.kill()
    assert (run.returncode, errors.count("\n")) == (2, 1), errors
    assert "went away" in errors
    assert "--resume" in errors


def test_the_threads_of_a_worker_keep_their_warnings_apart():
    class Warns(A1):
        def reset(self, setting, lanes):
            for _ in range(3):  # long enough for another thread to start a job
                warnings.warn(f"b is {self.b}", stacklevel=1)
                time.sleep(0.05)
            super().reset(setting, lanes)

    controllers = {str(b): Warns(b=b) for b in (0.1, 0.2, 0.3)}
    settings = {"suite": grid(utilization=0.3), "slots": 2000, "progress": False}
    settings["reference"], act = "AK", Warns.reset
    shape = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "protocol": "tcp://"}
    with distributed.LocalCluster(**shape, host="127.0.0.1", dashboard_address="127.0.0.1:0") as c:
        rows = mcra_gym.benchmark(controllers, cluster=c.scheduler_address, **settings).rows
    assert [row["note"] for row in rows] == ["", "b is 0.1", "b is 0.2", "b is 0.3"]
    assert Warns.reset is act  # unpickling in this process would have replaced it


@pytest.mark.filterwarnings("ignore:the receiver .* runs as Python")
def test_a_receiver_takes_along_the_modules_that_no_worker_has(cluster, tmp_path, monkeypatch):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "my_radio.py").write_text(RADIO)
    monkeypatch.syspath_prepend(tmp_path / "mine")
    radio = importlib.import_module("my_radio")
    radio.MOST = 2  # which its file does not say

    def reads_the_module(slot, memory, random):
        return radio.decode(slot, radio.MOST)

    def imports_the_module(slot, memory, random):
        import my_radio

        return my_radio.decode(slot, my_radio.MOST)

    def backlog(function, **where):
        suite = grid(receiver=mcra_gym.receiver(memory=1)(function), channels=2, load=0.05)
        (row,) = mcra_gym.benchmark(["AK"], suite, reference="AK", slots=1000, **where).rows
        return row["backlog"]

    expected = backlog(lambda slot, memory, random: radio.decode(slot, 2), workers=1)
    assert expected > 0
    assert backlog(reads_the_module, cluster=cluster[0]) == expected
    assert backlog(radio.Antenna(), cluster=cluster[0]) == expected
    with pytest.raises(mcra_gym.InputError, match="move that import"):
        backlog(imports_the_module, cluster=cluster[0])


def test_seeds_train_on_the_cluster_as_they_do_locally(cluster, tmp_path):
    pytest.importorskip("stable_baselines3")
    mcra_gym.agents.train(tmp_path / "there", seeds=[0, 1], cluster=cluster[0], **TINY)
    mcra_gym.agents.train(tmp_path / "here", seeds=1, **TINY)
    there, here = tmp_path / "there" / "seed-1", tmp_path / "here"
    assert (there / "agent.npz").read_bytes() == (here / "agent.npz").read_bytes()
