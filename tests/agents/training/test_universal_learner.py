"""`counterfactual` with a system in each lane, and from the weights of Universal."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from own_receivers import multipacket
from simulations import started

import mcra_gym
from mcra_gym import InputError, evaluate
from mcra_gym.agents import Universal, load_agent
from mcra_gym.agents.history import History
from mcra_gym.agents.training.counterfactual.actions import universal_actions
from mcra_gym.agents.training.counterfactual.capacity import crowd_of
from mcra_gym.agents.training.counterfactual.probing import doubts_of, worth_of_news
from mcra_gym.agents.training.counterfactual.trials import TERMS
from mcra_gym.agents.training.practice_lanes import DrawnLanes
from mcra_gym.agents.training.recipes import make_recipe

SYSTEMS = [
    {"channels": 4, "load": 0.1, "feedback_interval": 3},
    {"channels": 4, "load": 0.2, "feedback_delay": 2},
    {"channels": 20, "load": 0.05, "collisions_as_idle": True},
]
BRIEF = {"steps": 2048, "lanes": 16, "evaluations": 1, "evaluation_slots": 500}


def train(folder, **changes):
    pytest.importorskip("stable_baselines3")
    mcra_gym.agents.train(folder, benchmark=False, progress=False, **BRIEF | changes)
    return load_agent(folder)


def test_a_system_may_take_over_in_mid_run_but_only_on_the_same_channels():
    recipe = make_recipe(recipe="universal", systems=SYSTEMS, lanes=200, episode_steps=1)
    lanes = DrawnLanes(recipe, np.random.default_rng(0))
    simulator = lanes.simulator
    for _ in range(5):
        simulator.step(1, 1)
    before, systems = simulator.view(), list(simulator.scenarios)
    assert len(lanes.restart_some(100)) == 200
    goes_on = simulator.view().slot == 5
    assert 50 < goes_on.sum() < 110
    assert np.array_equal(simulator.view().records[goes_on], before.records[goes_on])
    pairs = [(systems[lane], simulator.scenarios[lane]) for lane in np.flatnonzero(goes_on)]
    assert all(old.channels == new.channels for old, new in pairs)
    assert any(old != new for old, new in pairs)


@pytest.mark.slow
def test_one_agent_is_made_for_systems_of_any_size_and_the_seed_decides_it(tmp_path):
    first, again = (train(tmp_path / name, recipe="universal", systems=SYSTEMS) for name in "ab")
    assert first.description["network"] == "universal"
    assert first.fingerprint() == again.fingerprint()
    assert evaluate(tmp_path / "a", channels=33, load=0.01, slots=400, warmup=0).arrivals > 0
    mcra_gym.agents.train(tmp_path / "a", resume=True, benchmark=False, progress=False)


def test_a_training_starts_from_the_shipped_weights(tmp_path):
    still = {"hyperparameters": {"learning_rate": 0}}
    agent = train(tmp_path / "still", start_from="Universal", load=0.2, **still)
    shipped = Universal().network
    for ours, theirs in zip(agent.network.gru, shipped.gru, strict=True):
        assert np.array_equal(ours, theirs)
    assert np.array_equal(agent.network.layers[-1][0], shipped.layers[-1][0])
    moved = train(tmp_path / "moved", start_from=tmp_path / "still", scenario="burst")
    assert 0 < np.abs(moved.network.gru.state_weight - shipped.gru.state_weight).max() < 0.1
    shutil.rmtree(tmp_path / "still")
    mcra_gym.agents.train(tmp_path / "moved", resume=True, benchmark=False, progress=False)
    assert load_agent(tmp_path / "moved").fingerprint() == moved.fingerprint()


def test_a_start_with_fewer_inputs_acts_as_it_did(tmp_path):
    stored = Path(__file__).parents[2] / "promises" / "stored" / "version-3" / "universal"
    still = {"learning_rate": 0, "units": 8, "net_arch": [16]}
    train(tmp_path, start_from=stored, load=0.2, hyperparameters=still)
    old, new = (evaluate(each, load=0.05, slots=2000, warmup=0) for each in (stored, tmp_path))
    assert new.replicas_per_message == pytest.approx(old.replicas_per_message)


@pytest.mark.slow
def test_a_users_receiver_joins_the_law():
    recipe = make_recipe(recipe="universal", receiver=multipacket(most=2))
    receivers = [changes["receiver"] for changes in recipe.sample_changes()]
    assert 5 < receivers.count(recipe.system["receiver"]) < 25  # a third of 40
    assert None in receivers


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start_from": "AK"}, "a network of its kind"),
        ({"start_from": "Universal", "algorithm": "ppo"}, "algorithm with start_from"),
        ({"start_from": "Universal", "barring_factors": True}, "needs barring_factors False"),
        ({"start_from": "Universal", "hyperparameters": {"units": 8}}, "units=64"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        train(tmp_path, **changes)


def worth_by_action(backlog, p, replicas, singles_by_class=0, **system):
    simulator = started(1, load=0.01, **system)
    simulator.state.hidden["backlog"] = backlog
    simulator.state.seen["announced_p"], simulator.state.seen["announced_replicas"] = p, replicas
    crowd = np.array([crowd_of(simulator.scenario)], TERMS["crowd"])
    history = History(1)
    history.tallies[:, 0, 0] = singles_by_class
    doubts = doubts_of(simulator.state, simulator.view(), crowd, history)
    return worth_of_news(doubts, universal_actions())[0]


def test_a_move_of_p_is_worth_something_only_where_a_deaf_cell_wastes_its_slots():
    assert not worth_by_action(100, 0.03, 1).any()
    at_best = worth_by_action(100, 0.1, 1, collisions_as_idle=True)
    assert at_best == pytest.approx(0, abs=1e-5)
    log_factors, follows, _ = universal_actions().T
    moves = np.abs(log_factors[follows == 1])
    for p in (0.03, 0.3):
        worth = worth_by_action(100, p, 1, collisions_as_idle=True)[follows == 1]
        assert 0 < worth[moves.argmin()] < 0.2 * worth[moves.argmax()]


def test_a_crowd_under_the_wrong_replicas_gains_most_from_those_least_tried():
    assert not worth_by_action(3, 1.0, 2).any()
    worth, replicas = worth_by_action(100, 0.05, 2, [0, 3000, 0, 0]), universal_actions()[:, 2]
    assert 0 < worth[replicas == 2].max() < 0.2 * worth[replicas == 1].min()
