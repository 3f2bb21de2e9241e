"""`--env` and `--normalizer` give a `.zip` what `ModelPolicy` takes in Python."""

import io
import json
import shlex
from pathlib import Path

import gymnasium
import pytest

import mcra_gym
from mcra_gym.cli import main

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.vec_env import VecNormalize  # noqa: E402

from mcra_gym.agents.training.devices import DeviceVecEnv  # noqa: E402

pytestmark = pytest.mark.slow

OWN_MODULE = """
import gymnasium

print("registering")


def make():
    return gymnasium.wrappers.TransformAction(gymnasium.make("MCRA-Train-v1"), lambda a: -a, None)


gymnasium.register("Mirrored-v0", make)
"""


@pytest.fixture
def mcra(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(line, status=0):
        capsys.readouterr()
        assert main(shlex.split(line)) == status
        output = capsys.readouterr()
        return output.err if status else output.out

    return run


def saved(env):
    """A model whose actions vary, which is also in mine.zip."""
    model = sb3.A2C("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [16]}).learn(10)
    for weights in model.policy.parameters():
        weights.data.normal_(0, 0.2)
    model.save("mine.zip")
    return model


def assert_scored_as(mcra, flags, model, **system):
    found = json.loads(mcra(f"evaluate mine.zip {flags} --slots 400 --warmup 5 --json"))
    expected = mcra_gym.evaluate(model, slots=400, warmup=5, **system)
    assert found["controller"] == "mine.zip"
    assert found["scenario"] == json.loads(json.dumps(expected.scenario))
    assert found["throughput"] == expected.throughput
    assert found["replicas_per_message"] == expected.replicas_per_message


@pytest.mark.parametrize(
    ("line", "sign"),
    [
        ("evaluate mine.zip --slots 200", "mine.zip"),
        ("benchmark mine.zip A1 --load 0.05 --slots 200 --workers 1 --reference A1", "mine.zip"),
        ("record A1 mine.zip --slots 5 --runs 2", "mine.zip"),
        ("watch mine.zip A1 --slots 2", "mine.zip"),
        ("control mine.zip --load 0.1 --error-prob 0.2", "\n"),
        ("export mine.zip --out mine.json", "Wrote mine.json"),
    ],
)
def test_every_command_asks_for_the_environment_and_takes_it(mcra, monkeypatch, line, sign):
    monkeypatch.setattr("sys.stdin", io.StringIO("9 1 0 1\n"))
    saved(gymnasium.make("MCRA-Train-v1"))
    assert "add --env ID" in mcra(line, status=2)
    assert "made for action_mode='relative'" in mcra(f"{line} --env MCRA-Train-v0", status=2)
    assert sign in mcra(f"{line} --env MCRA-Train-v1")


def test_an_id_of_your_own_brings_its_wrappers(mcra):
    Path("own_wrappers.py").write_text(OWN_MODULE)
    env = gymnasium.wrappers.TransformAction(gymnasium.make("MCRA-Train-v1"), lambda a: -a, None)
    assert_scored_as(mcra, "--env own_wrappers:Mirrored-v0", saved(env))


@pytest.mark.parametrize(
    ("flags", "system"),
    [
        ("", {"scenario": "lossy"}),
        ("--load 0.05", {"scenario": "lossy", "load": 0.05}),
        ("--scenario delayed", {"scenario": "delayed"}),
    ],
)
def test_an_id_brings_its_system(mcra, flags, system):
    model = saved(gymnasium.make("MCRA-Lossy-v0"))
    assert_scored_as(mcra, f"--env MCRA-Lossy-v0 {flags}", model, **system)


def test_a_benchmark_runs_in_the_system_of_the_id(mcra):
    saved(gymnasium.make("MCRA-Lossy-v0"))
    mcra("benchmark mine.zip --env MCRA-Lossy-v0 --reference AK --slots 200 --workers 1 --out out")
    (scenario,) = {row["scenario"] for row in mcra_gym.load_benchmark("out").rows}
    assert "loss" in scenario


def test_keywords_size_the_spaces(mcra):
    model = saved(gymnasium.make("MCRA-v0", channels=16))
    for flags in ("--env 'MCRA-v0(channels=16)'", "--env MCRA-v0 --channels 16"):
        assert_scored_as(mcra, flags, model, channels=16)


def test_devices_have_an_id(mcra):
    full = {"population": 12, "channels": 4, "load": 3}
    model = saved(DeviceVecEnv(**full))
    assert_scored_as(mcra, "--env devices --population 12 --channels 4 --load 3", model, **full)


def test_statistics_are_named(mcra):
    model = saved(VecNormalize(mcra_gym.agents.make_vec_env("MCRA-Train-v1", 4, seed=0)))
    model.env.save("mine.pkl")
    assert "--normalizer FILE" in mcra("evaluate mine.zip --env MCRA-Train-v1", status=2)
    assert_scored_as(mcra, "--env MCRA-Train-v1 --normalizer mine.pkl", model)
    model.env.norm_obs = False
    assert_scored_as(mcra, "--env MCRA-Train-v1 --normalizer none", model)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("evaluate AK --env MCRA-v0", "only to a model"),
        ("control --env MCRA-v0", "only to a model"),
        ("evaluate a.zip --env MCRA-v0", "no such model file"),
        ("evaluate a.zip --env MCRA-Trian-v1", "cannot make the environment"),
        ("evaluate a.zip --env no_module:Mine-v0", "cannot make the environment"),
        ("evaluate a.zip --env 'MCRA-v0(16)'", "only keywords"),
        ("record a.zip b.zip --env MCRA-v0 --normalizer a.pkl", "belong to one model"),
    ],
)
def test_a_mistake_ends_in_a_line(mcra, line, words):
    assert words in mcra(line, status=2)
