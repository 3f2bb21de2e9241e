"""Runs the examples of docs/outside-tools.md as they stand there."""

import json
import multiprocessing
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import mcra_gym

PAGE = Path(__file__).parents[2] / "docs" / "outside-tools.md"
EXAMPLES = {
    heading: (language, code)
    for heading, language, code in re.findall(
        r"^## ([^\n]+)\n.*?^```(\w+)\n(.*?)^```", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )
}


@pytest.fixture
def run_example(tmp_path):
    """A function that runs the example under a heading in an empty folder, and returns stdout."""

    def run(heading, *arguments):
        language, code = EXAMPLES[heading]
        script = tmp_path / "example"
        script.write_text(code, "utf-8")
        interpreter = {"python": [sys.executable], "sh": ["sh", "-e"]}[language]
        settings = {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "OMP_NUM_THREADS": "1",
            "HF_HUB_OFFLINE": "1",
            "WANDB_MODE": "disabled",
        }
        finished = subprocess.run(
            [*interpreter, script, *arguments],
            cwd=tmp_path,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert finished.returncode == 0, finished.stdout + finished.stderr
        return finished.stdout

    return run


@pytest.fixture(params=["fork", "spawn"])
def start_method(request):
    if request.param not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform cannot {request.param}")
    return request.param


def printed(name, output):
    return float(re.findall(rf"^{name} (\S+)$", output, re.MULTILINE)[-1])


def assert_learned_to_replicate(backlog):
    # H1 is the best that single replicas can do, even with the number of devices known.
    assert backlog < 0.7 * mcra_gym.evaluate("H1", slots=100_000).backlog


def test_every_example_on_the_page_is_run():
    source = Path(__file__).read_text("utf-8")
    assert set(re.findall(r'run_example\("([^"]+)"', source)) == set(EXAMPLES)
    assert PAGE.read_text("utf-8").count("```") == 2 * len(EXAMPLES)


@pytest.mark.slow
def test_cleanrl_style_loop(run_example):
    pytest.importorskip("torch")
    output = run_example("A CleanRL-style loop")
    assert printed("episodes of length", output) == 200
    assert_learned_to_replicate(printed("backlog", output))


@pytest.mark.slow
def test_async_vector_env(run_example, start_method):
    assert printed("equal steps", run_example("AsyncVectorEnv", start_method)) == 120


@pytest.mark.slow
def test_subproc_vec_env(run_example, start_method):
    pytest.importorskip("stable_baselines3")
    assert printed("episodes", run_example("SubprocVecEnv", start_method)) == 4


@pytest.mark.outside
def test_rl_zoo3(run_example):
    result = json.loads(run_example("rl-zoo3").splitlines()[-1])
    assert_learned_to_replicate(result["backlog"])


@pytest.mark.outside
def test_tianshou(run_example):
    assert_learned_to_replicate(printed("backlog", run_example("Tianshou")))


@pytest.mark.outside
def test_torchrl(run_example):
    assert_learned_to_replicate(printed("backlog", run_example("TorchRL")))


@pytest.mark.outside
def test_minari(run_example, tmp_path):
    output = run_example("Minari")
    assert (tmp_path / "datasets" / "mcra" / "ak-v0").is_dir()
    assert printed("equal steps", output) == 600
    # Over 600 slots, the mean's standard error is about a sixth of it.
    expected = mcra_gym.evaluate("AK", load=0.2, slots=100_000).backlog
    assert printed("backlog", output) == pytest.approx(expected, rel=0.5)
