"""A training folder runs in the system of its training, unless the user says otherwise."""

import io
import json
import shlex
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mcra_gym
from mcra_gym import BaseStation, InputError, Setting, make_scenario
from mcra_gym.agents.training.recipes import make_recipe
from mcra_gym.cli import main
from mcra_gym.control.trained_system import system_for
from mcra_gym.support import storage

STORED = Path(__file__).parents[1] / "promises" / "stored"
JAMMED = STORED / "version-2" / "training"


def deaf(slot, memory, random):
    load = np.bincount(slot.channel, minlength=slot.channels)
    return np.minimum(load, 1), slot.intact & (load[slot.channel] == 1)


def rising(slot):
    return slot / 10


def steady(rng):
    while True:
        yield rng.poisson(1.0, 100)


@pytest.fixture
def folder(tmp_path):
    """Makes the run.json of a training with these options, beside a stored agent for any M."""

    def make(name="run", **options):
        path = storage.make_folder(tmp_path / name)
        for file in ("agent.json", "agent.npz"):
            shutil.copy(STORED / "version-1" / file, path)
        run = json.loads((JAMMED / "run.json").read_bytes())
        run["recipe"] = make_recipe(**options).describe()
        (path / "run.json").write_text(storage.to_json(run))
        return path

    return make


@pytest.fixture
def mcra(capsys, monkeypatch):
    def run(command, *paths):
        monkeypatch.setattr(sys, "stdin", io.StringIO())
        assert main([*shlex.split(command), *map(str, paths)]) == 0
        return " ".join("".join(capsys.readouterr()).split())

    return run


@pytest.mark.slow
def test_a_folder_is_scored_in_its_system():
    result = mcra_gym.evaluate(JAMMED, slots=20_000)
    named = mcra_gym.evaluate(JAMMED, scenario="jammed", slots=20_000)
    assert (result.scenario, result.backlog) == (named.scenario, named.backlog)
    low, high = result.backlog_ci
    assert low < 0.07891 < high  # as its release measured; the default system gives 0.014


def test_a_folder_is_recorded_and_run_as_a_station_in_its_system():
    jammed = make_scenario("jammed")
    assert mcra_gym.record(["AK", JAMMED], slots=5, runs=1)["AK"].scenario == jammed.describe()
    assert BaseStation(JAMMED).setting == Setting.of(jammed)


@pytest.mark.parametrize(
    "command", ["evaluate --slots 1000", "record --slots 5", "watch --slots 5", "control"]
)
def test_each_command_says_which_system_ran(mcra, command):
    jammer = "receiver Jammer(channels=4, switch_prob=0.02)"
    assert f"channels 10, load 0.12, error_prob 0.2, {jammer}" in mcra(command, JAMMED)
    assert f"load 0.05, error_prob 0.2, {jammer}" in mcra(f"{command} --load 0.05", JAMMED)
    replaced = mcra(f"{command} --scenario paper", JAMMED)
    assert "channels 10, load 0.1, error_prob 0.2" in replaced
    assert "Jammer" not in replaced


def test_a_folder_of_version_1_brings_its_system():
    assert system_for(STORED / "version-1", None, {}).utilization == pytest.approx(0.4)


@pytest.mark.parametrize(
    "scenario",
    [
        "lte",
        "blind",
        "varying",
        "capture",
        {"traffic": mcra_gym.markov_traffic([0.5, 4], [[0.98, 0.02], [0.08, 0.92]])},
    ],
)
def test_the_system_comes_back_whole(folder, scenario):
    assert system_for(folder(scenario=scenario), None, {}) == make_scenario(scenario)


def test_keywords_change_the_system_and_its_load_stays(folder):
    run, load = folder(scenario="delayed"), make_scenario("delayed").load
    for keywords, expected in [
        ({"error_prob": 0.1}, {"error_prob": 0.1, "load": load}),
        ({"error_prob": 0.1, "utilization": 0.5}, {"error_prob": 0.1, "utilization": 0.5}),
        ({"channel_range": (3, 5)}, {"channel_range": (3, 5), "load": load}),
        ({"traffic": [1, 2]}, {"traffic": [1, 2]}),
    ]:
        system = system_for(run, None, keywords)
        assert system.describe() == make_scenario(feedback_delay=4, **expected).describe()


@pytest.mark.parametrize("scenario", ["paper", {}, make_scenario()])
def test_a_scenario_replaces_the_system(scenario):
    assert system_for(JAMMED, scenario, {"channels": 4}) == make_scenario(channels=4)


@pytest.mark.parametrize(
    ("name", "system"),
    [
        ("receiver", {"receiver": deaf, "load": 0.05}),
        ("traffic", {"traffic": mcra_gym.Trace.from_counts([3, 0, 1])}),
        ("traffic", {"traffic": rising, "duration": 20}),
        ("traffic", {"traffic": mcra_gym.RandomTraffic(steady, rate=1), "duration": 20}),
    ],
)
def test_a_users_receiver_or_traffic_must_be_given_again(folder, name, system):
    run = folder(algorithm="counterfactual", channels=6, **system)
    with pytest.raises(InputError, match=f"your own {name}"):
        system_for(run, None, {"error_prob": 0.1})
    again = system_for(run, None, {name: system[name]})
    assert again.describe() == make_scenario(channels=6, **system).describe()


@pytest.mark.parametrize("text", ["planted:deaf", "planted:deaf()", " planted:deaf (1)"])
@pytest.mark.parametrize("use", [mcra_gym.evaluate, mcra_gym.record, BaseStation])
def test_nothing_is_imported_on_the_word_of_a_folder(folder, tmp_path, monkeypatch, use, text):
    (tmp_path / "planted.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    run = json.loads((file := folder() / "run.json").read_bytes())
    run["recipe"]["system"]["receiver"] = run["recipe"]["receiver_source"] = text
    file.write_text(json.dumps(run))
    with pytest.raises(InputError, match="your own receiver"):
        use(file.parent)
    assert "planted" not in sys.modules


def test_a_log_is_fitted_to_the_channels_of_the_folder(folder, mcra, tmp_path):
    (log := tmp_path / "log.csv").write_text("time_s\n" + "\n".join(map(str, range(400))))
    command = "evaluate --slots 100 --json --slot-length 0.1 --fold-to 0.1 --trace"
    result = json.loads(mcra(command, log, folder(channels=4, traffic=[3, 0, 1])))
    assert result["scenario"]["channels"] == 4
    assert result["trace"]["load"] == pytest.approx(0.1, rel=0.01)


def test_folders_must_agree_on_their_system(folder):
    runs = {"few": [folder("a", load=0.1), folder("b", load=0.1)], "many": folder("c", load=0.2)}
    assert system_for(["AK", runs["few"]], None, {}).load == 0.1
    with pytest.raises(InputError, match=r"load 0\.1.* but .*c with .*load 0\.2"):
        system_for(runs, None, {})
    assert system_for(runs, None, {"load": 0.15}).load == 0.15
    assert system_for(runs, "lossy", {}) == make_scenario("lossy")


def test_the_seeds_of_a_folder_bring_their_system(folder):
    seeds = [folder(f"run/seed-{seed}", scenario="lossy") for seed in (0, 1)]
    assert system_for(seeds[0].parent, None, {}) == make_scenario("lossy")

    def without_digest(slot, memory, random):
        return mcra_gym.receivers.PowerLevels(1)(slot, memory, random)

    assert system_for(seeds[0].parent, None, {"receiver": without_digest}).feedback_loss == 0.1


def test_a_training_over_ranges_runs_only_inside_them_unless_asked(folder):
    inside = folder("inside", over_channels=(4, 32), over_utilization=(0.1, 0.7))
    assert system_for(inside, None, {}) == make_scenario(utilization=0.7)
    outside = folder("outside", over_channels=(16, 32))
    with pytest.raises(InputError, match="from 16 to 32, and would run with 10: give channels"):
        system_for(outside, None, {})
    assert system_for(outside, None, {"channels": 8}).channels == 8


def test_a_training_on_many_systems_needs_one_named(folder):
    run = folder(recipe="anywhere")
    with pytest.raises(InputError, match="many systems"):
        system_for(run, None, {})
    assert system_for(run, None, {"load": 0.1}) == make_scenario()


@pytest.mark.parametrize(
    ("options", "keywords", "load", "error_prob"),
    [
        ({"load": 0.15}, {}, 0.15, 0.2),
        ({"load": 0.15}, {"load": None}, None, 0.2),
        ({"scenario": "blind"}, {}, None, None),
        ({"scenario": "burst", "channels": 10}, {}, None, 0.2),
        ({"traffic": [3, 0, 1]}, {}, None, 0.2),
        ({"traffic": [3, 0, 1]}, {"load": 0.05}, 0.05, 0.2),
        ({"over_utilization": (0.1, 0.3)}, {}, None, 0.2),
        ({"recipe": "generalist"}, {"error_prob": 0.1}, None, 0.1),
        ({"recipe": "anywhere"}, {"channels": 10}, None, None),
    ],
)
def test_a_station_is_told_only_what_stayed_the_same(folder, options, keywords, load, error_prob):
    setting = BaseStation(folder(**options), **keywords).setting
    expected = replace(Setting.of(make_scenario()), load=load, error_prob=error_prob)
    assert replace(setting, load_memory=None) == expected


def test_a_damaged_recipe_is_refused(folder):
    run = json.loads((file := folder() / "run.json").read_bytes())
    file.write_text(json.dumps(run | {"recipe": {"system": 7}}))
    with pytest.raises(InputError, match="is damaged"):
        mcra_gym.evaluate(file.parent)


def test_a_benchmark_runs_a_training_folder_in_its_own_system(tmp_path, capsys):
    folder = Path(__file__).parents[1] / "promises" / "stored" / "version-2" / "training"
    quick = {"reference": "AK", "slots": 500, "workers": 1}
    assert {row["scenario"] for row in mcra_gym.benchmark([folder], **quick).rows} == {"jammed"}
    flags = ["--reference", "AK", "--slots", "500", "--workers", "1", "--out", str(tmp_path)]
    assert main(["benchmark", str(folder), "--load", "0.05", "0.1", *flags]) == 0
    systems = json.loads((tmp_path / "benchmark.json").read_bytes())["scenarios"].values()
    jammer = "Jammer(channels=4, switch_prob=0.02)"
    assert [(each["load"], each["receiver"]) for each in systems] == [(0.05, jammer), (0.1, jammer)]
