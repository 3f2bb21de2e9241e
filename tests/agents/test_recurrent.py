"""Recurrent agent files and their ONNX graphs, with random weights, which use many actions."""

import copy
import hashlib
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from simulations import started

import mcra_gym
from mcra_gym import InputError, evaluate, make_scenario
from mcra_gym.agents import Agent, load_agent
from mcra_gym.agents.recurrent import GRU, INPUTS, RecurrentNetwork
from mcra_gym.agents.shipped import WEIGHTS
from mcra_gym.agents.training.counterfactual.actions import fitted_actions
from mcra_gym.agents.training.counterfactual.capacity import Crowd
from mcra_gym.cli import main
from mcra_gym.control import Setting

export_agent = mcra_gym.agents.export_agent
TRAINED = Path(__file__).parents[1] / "promises" / "stored" / "version-2" / "training"


def random_agent(path, **keywords):
    scenario, random, units = make_scenario(**keywords), np.random.default_rng(0), 8
    actions = fitted_actions(scenario, Crowd(3.0, 1, 10.0))

    def weights(*shape, spread=0.4):
        return random.normal(0, spread, shape).astype(np.float32)

    gru = GRU(*(weights(*rows, 3 * units) for rows in ([INPUTS], [], [units], [])))
    first = np.concatenate([weights(units, 16, spread=3), weights(INPUTS, 16)])
    layers = [
        (first, weights(16), "tanh"),
        (weights(16, 16), weights(16), "relu"),
        (weights(16, len(actions)), weights(len(actions)), "identity"),
    ]
    description = {"max_channels": scenario.max_channels, "recipe": {"system": scenario.describe()}}
    RecurrentNetwork(gru, layers, actions).write(path, description | {"network": "recurrent"})
    return path


@pytest.fixture
def path(tmp_path):
    return random_agent(tmp_path / "agent.json")


def running(path, lanes, **keywords):
    simulator, agent = started(lanes, **keywords), mcra_gym.load_controller(path)
    agent.reset(Setting.of(simulator.scenario), lanes)
    return simulator, agent


def play(simulator, agent, slots):
    controls = []
    for _ in range(slots):
        controls.append(agent.act(simulator.view()))
        simulator.step(*controls[-1])
    return np.array(controls)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_made_in_the_middle_of_a_run_goes_on_alike(path, clone):
    simulator, agent = running(path, 5)
    play(simulator, agent, 30)
    twins = copy.deepcopy(simulator), clone(agent)
    assert np.array_equal(play(simulator, agent, 50), play(*twins, 50))


def test_a_lane_that_starts_again_is_forgotten(path):
    simulator, agent = running(path, 5)
    assert np.array_equal(play(simulator, agent, 30), play(started(5), agent, 30))


def test_a_station_repeats_its_announcements(path):
    simulator, agent = running(path, 1, feedback_delay=2)
    station = mcra_gym.BaseStation(path, feedback_delay=2)
    for _ in range(200):
        assert station.announcement == tuple(play(simulator, agent, 1).ravel())
        station.observe(*simulator.state.seen[["idle", "single", "collided", "delivered"]][0])


def test_it_runs_and_exports_without_torch(path):
    code = f"""import sys, mcra_gym
mcra_gym.agents.export_agent({str(path)!r}, {str(path.with_name("copy.json"))!r})
mcra_gym.evaluate({str(path.with_name("copy.json"))!r}, slots=100, warmup=0, load=0.01)
assert not {{"torch", "onnx"}} & set(sys.modules)"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True)
    assert load_agent(path.with_name("copy.json")).fingerprint() == load_agent(path).fingerprint()


def test_other_channels_and_the_feed_forward_class_are_refused(path):
    with pytest.raises(InputError, match="only with channels=10"):
        evaluate(path, channels=12)
    with pytest.raises(InputError, match="load_agent"):
        Agent(path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda arrays: arrays.pop("gru_state_bias"),
        lambda arrays: arrays.update(actions=arrays["actions"][1:]),
        lambda arrays: arrays.update(gru_input_weight=arrays["gru_input_weight"][1:]),
        lambda arrays: arrays["bias_1"].fill(np.nan),
    ],
)
def test_damaged_weights_are_refused(path, damage):
    weights = path.with_suffix(".npz")
    with np.load(weights) as stored:
        damage(arrays := dict(stored))
    np.savez(weights, **arrays)
    checksum = {"weights_sha256": hashlib.sha256(weights.read_bytes()).hexdigest()}
    path.write_text(json.dumps(json.loads(path.read_bytes()) | checksum))
    with pytest.raises(InputError, match="damaged"):
        load_agent(path)


@pytest.mark.parametrize(
    "system",
    [
        {"feedback_delay": 2},
        {"feedback_delay": 5, "feedback_interval": 3, "channel_range": (2, 9)},
        {"barring_factors": True, "feedback_interval": 2, "collisions_as_idle": True},
    ],
    ids=str,
)
def test_a_graph_keeps_its_own_announcements(tmp_path, system):
    path = random_agent(tmp_path / "agent.json", **system)
    assert_graph_repeats(path, tmp_path, system, lanes=10, slots=300)


def test_a_graph_announces_the_open_channels(tmp_path):
    system = {"scenario": "elastic", "feedback_delay": 2, "feedback_interval": 3}
    path = random_agent(tmp_path / "agent.json", **system)
    assert_graph_repeats(path, tmp_path, system, lanes=10, slots=300)


@pytest.mark.slow
def test_onnx_runtime_repeats_a_trained_agent_for_10_000_slots(tmp_path):
    assert_graph_repeats(TRAINED, tmp_path, {"scenario": "jammed"}, lanes=1, slots=10_000)


@pytest.mark.parametrize(
    "system",
    [
        {"channels": 5, "receiver": "Jammer(2, 0.05)"},
        {"channels": 40, "feedback_delay": 3, "feedback_interval": 2},
        {"channels": 12, "cancellation": True, "collisions_as_idle": True},
        {"channels": 4, "load": 0.001, "feedback_interval": 2},  # which is long silent
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_graph_of_universal_takes_any_channels_and_the_feedback_that_it_is_told(
    tmp_path, system
):
    flags = [f"--{k.replace('_', '-')}={v}" for k, v in system.items() if "feedback" in k]
    assert_graph_repeats("Universal", tmp_path, system, lanes=1, slots=1500, flags=flags)


@pytest.mark.slow
def test_the_graph_of_a_stored_universal_agent_reads_only_the_inputs_that_it_knew(tmp_path):
    path = Path(__file__).parents[1] / "promises" / "stored" / "version-3" / "universal"
    assert_graph_repeats(path, tmp_path, {"channels": 8}, lanes=1, slots=200)


def assert_graph_repeats(path, tmp_path, system, lanes, slots, flags=()):
    runtime = pytest.importorskip("onnxruntime")
    assert main(["export", str(path), "--out", str(tmp_path / "agent.onnx"), *flags]) == 0
    session = runtime.InferenceSession(tmp_path / "agent.onnx")
    state = np.zeros((lanes, session.get_inputs()[1].shape[1]), np.float32)
    (simulator, agent), ours, theirs = running(path, lanes, **system), [], []
    for slot in range(slots):
        # So that the counts vary under any policy.
        simulator.state.hidden["backlog"] = slot % 23 * (simulator.scenario.channels // 20 + 1)
        view = simulator.view()
        counts = np.array([view.idle, view.single, view.collided, view.delivered], np.float32).T
        inputs = {"counts": counts, "state": state}
        if "channel_range" in system:
            inputs["channels"] = view.channels.astype(np.float32)[:, None]
        *control, state = session.run(None, inputs)
        theirs.append(control)
        simulator.step(*agent.act(view))
        view = simulator.view()
        announced = [view.announced_p, view.announced_replicas, view.announced_channels]
        ours.append(announced[: 2 + ("channels" in simulator.scenario.controls)])
    np.testing.assert_allclose(theirs, ours, rtol=1e-6)
    assert len(np.unique(ours)) > 4


@pytest.mark.parametrize(
    ("source", "reason"),
    [(WEIGHTS / "ppo-anywhere.json", "filters"), ("Learned", "filters"), ("AK", "counterfactual")],
)
def test_what_has_no_graph_points_to_the_station(tmp_path, source, reason):
    with pytest.raises(InputError, match=rf"{reason}.*mcra_gym\.BaseStation"):
        export_agent(source, tmp_path / "agent.onnx")
    assert not list(tmp_path.iterdir())


def test_a_graph_replaces_nothing_unasked(path):
    path.with_suffix(".onnx").write_text("mine")
    with pytest.raises(InputError, match="exists"):
        export_agent(path, path.with_suffix(".onnx"))
    assert path.with_suffix(".onnx").read_text() == "mine"
