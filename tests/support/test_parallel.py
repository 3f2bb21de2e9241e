import os
import signal
import subprocess
import sys

import pytest

from mcra_gym.support.parallel import WorkerLostError, run_jobs

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends signals")

SLEEPERS = """
import time
from mcra_gym.support.parallel import run_jobs

def sleep(seconds):
    print("started", flush=True)
    time.sleep(seconds)

list(run_jobs(sleep, [100, 100], workers=2))
"""


@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_workers_end_with_their_parent(name):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", SLEEPERS], **pipes) as parent:
        assert b"started" in parent.stdout.readline()
        parent.send_signal(getattr(signal, name))
        parent.communicate(timeout=60)  # the output ends only when the last worker has
    assert parent.returncode == -getattr(signal, name)


def test_a_killed_worker_is_reported_with_the_way_to_resume():
    with pytest.raises(WorkerLostError, match="--resume"):
        list(run_jobs(lambda job: os.kill(os.getpid(), signal.SIGKILL), [0, 1], workers=2))


@pytest.mark.slow
def test_a_killed_worker_costs_a_benchmark_one_line(tmp_path):
    fatal = "import os\nclass Fatal:\n    def act(self, view): os.kill(os.getpid(), 9)\n"
    (tmp_path / "mine.py").write_text(fatal)
    command = "benchmark mine:Fatal --load 0.1 --slots 1000 --workers 2 --out out --overwrite"
    ended = subprocess.run(
        [sys.executable, "-m", "mcra_gym", *command.split()],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 2
    assert "Traceback" not in ended.stderr
    assert ended.stderr.endswith("without --overwrite and with --resume (resume=True in Python)\n")


def test_a_job_runs_in_the_folder_and_environment_that_the_caller_has_now(tmp_path, monkeypatch):
    def surroundings(job):
        return os.getcwd(), os.environ.get("RADIO")  # noqa: PTH109

    monkeypatch.setenv("RADIO", "on")
    assert {radio for _, radio in run_jobs(surroundings, [0, 1], workers=2)} == {"on"}
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RADIO")
    assert set(run_jobs(surroundings, [0, 1], workers=2)) == {(str(tmp_path), None)}
