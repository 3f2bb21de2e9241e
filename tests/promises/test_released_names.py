"""All that a release offered stays, also under its old module path. The lists never shrink."""

import inspect
import json
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import gymnasium
import pytest

import mcra_gym
from mcra_gym.benchmarking import SUITES
from mcra_gym.cli import build_parser
from mcra_gym.moved import MOVED
from mcra_gym.scenario.options import KEYWORDS

RELEASES = {
    path.stem.removeprefix("released-"): json.loads(path.read_text("utf-8"))
    for path in sorted(Path(__file__).parent.glob("released-*.json"))
}
NAMES = sorted({entry for release in RELEASES.values() for entry in release["names"]})
PACKAGES = """agents agents.training baselines benchmarking cli control envs evaluation rendering
    scenario theory traces"""


@pytest.mark.parametrize("entry", NAMES, ids=lambda entry: entry.partition("(")[0])
def test_a_name_is_there_and_takes_its_arguments(entry):
    name, is_called, listed = entry.removesuffix(")").partition("(")
    needs_sb3 = ("train", "export_agent", "make_vec_env", "environment_share")
    if name.rpartition(":")[2] in needs_sb3 or ".training." in name:
        pytest.importorskip("stable_baselines3")
    found = pkgutil.resolve_name(name)
    if not is_called:
        return
    signature, arguments = inspect.signature(found), listed.split(", ") if listed else []
    if "**" in arguments:
        signature.bind_partial(any_keyword=None)
    by_place = arguments[: arguments.index("*")] if "*" in arguments else arguments
    by_place = [each.rstrip("=") for each in by_place if each != "**"]
    assert list(signature.bind_partial(*by_place).arguments) == by_place
    named = [each for each in arguments if each[0] != "*"]
    signature.bind(**{each.rstrip("="): None for each in named})
    signature.bind(**{each: None for each in named if each[-1] != "="})


@pytest.mark.parametrize("commit", RELEASES)
def test_the_commands_have_their_flags(commit):
    parsers = build_parser()._subparsers._group_actions[0].choices
    for command, flags in RELEASES[commit]["flags"].items():
        assert set(flags.split()) <= parsers[command]._option_string_actions.keys(), command


@pytest.mark.parametrize("commit", RELEASES)
def test_ids_controllers_keywords_scenarios_suites_and_modes_stay(commit):
    released = RELEASES[commit]
    for env_id in released["ids"].split():
        gymnasium.make(env_id)
    for name in released["controllers"].split():
        mcra_gym.load_controller(name)
    for name in released["scenarios"].split():
        mcra_gym.make_scenario(name)
    for keyword, modes in released["modes"].items():
        for mode in modes.split():
            gymnasium.make("MCRA-v0", **{keyword: mode})
    assert set(released["keywords"].split()) <= KEYWORDS.keys()
    assert set(released["suites"].split()) <= SUITES.keys()


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_gives_the_very_module_of_the_new_one(old):
    if ".agents." in old:
        pytest.importorskip("stable_baselines3")
    assert pkgutil.resolve_name(f"{old}:__name__") == MOVED[old]


def test_old_paths_work_as_attributes_and_imports_in_a_fresh_process():
    code = """if True:
        import mcra_gym
        from mcra_gym.benchmarking import paper
        assert mcra_gym.checks.InputError is mcra_gym.InputError and paper.reproduce"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_pickles_of_77eecec_open():
    stored = Path(__file__).with_name("stored") / "pickles-77eecec.pkl"
    burst, trace, setting, result, controller = pickle.loads(stored.read_bytes())
    assert burst == mcra_gym.make_scenario("burst", duration=5)
    assert burst.changed(devices=7).schedule.devices == 7
    assert trace == mcra_gym.Trace.from_counts([1, 0, 2])
    assert setting == mcra_gym.Setting.of(mcra_gym.Scenario())
    assert result.to_dict()["status"] == "ok"
    assert mcra_gym.evaluate(controller, slots=1000).run_backlogs == result.run_backlogs


def test_pickles_of_be74536_open():
    pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read the arrays of NumPy 2")
    stored = Path(__file__).with_name("stored") / "pickles-be74536.pkl"
    cell, markov, setting, result, controllers = pickle.loads(stored.read_bytes())
    assert cell == mcra_gym.make_scenario("lte", duration=5)
    assert markov.changed(channels=20).mean_load == pytest.approx(1.2 / 20)
    assert setting == mcra_gym.Setting.of(mcra_gym.make_scenario("urgent"))
    again = mcra_gym.evaluate(controllers[0], scenario="urgent", slots=1000)
    assert (again.run_costs, again.success) == (result.run_costs, result.to_dict()["success"])
    for controller in controllers:
        result = mcra_gym.evaluate(controller, channels=4, cancellation=True, slots=1000)
        assert result.throughput > 0


@pytest.mark.parametrize("name", ["", *(f".{name}" for name in PACKAGES.split())])
def test_a_public_package_lists_its_names(name):
    if name.startswith(".agents"):
        pytest.importorskip("stable_baselines3")
    package = pkgutil.resolve_name(f"mcra_gym{name}")
    assert [getattr(package, each) for each in package.__all__]
