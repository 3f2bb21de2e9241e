import numpy as np
import pytest
from gymnasium.spaces import Box

from mcra_gym import make_scenario
from mcra_gym.agents.network import run_network
from mcra_gym.agents.training.recipes import make_recipe
from mcra_gym.envs import RandomAccessEnv
from mcra_gym.modes.books_observation import BOOKS_NAMES

pytest.importorskip("stable_baselines3")
from mcra_gym.agents.training.learners.base import float32_layer
from mcra_gym.agents.training.learners.episodes import EpisodePlayer
from mcra_gym.agents.training.learners.fitting import new_learner

ACTIONS = Box(-1, 1, (2,))

pytestmark = pytest.mark.slow  # their kernels take long to compile


def test_an_episode_costs_what_the_environment_charges():
    random, widths = np.random.default_rng(0), [len(BOOKS_NAMES), 9, 5, 2]
    layers = [
        float32_layer(random.normal(0, 0.2, widths[at : at + 2]), np.zeros(widths[at + 1]), name)
        for at, name in enumerate(["tanh", "relu", "identity"])
    ]
    scenario = make_scenario(utilization=0.6, max_attempts=3, feedback_interval=4, energy_price=0.1)
    env = RandomAccessEnv(scenario=scenario, obs_mode="books", action_mode="normalized")
    observations, cost = [env.reset(seed=5)[0]], 0.0
    for _ in range(200):
        observation, reward, *_ = env.step(run_network(layers, "clip", ACTIONS, observations[-1]))
        observations.append(observation)
        cost -= reward / 200

    player = EpisodePlayer("books")
    player.prepare(scenario, 5, 200)
    assert player.cost(layers) == pytest.approx(cost)
    assert player.transcript(layers).observations == pytest.approx(
        np.array(observations[:200:4]), abs=1e-4
    )


def test_evolution_starts_from_its_anchors():
    anchors = [BOOKS_NAMES.index(name) for name in ("matching_log_p", "matching_log_replicas")]
    seen = np.random.default_rng(0).uniform(-1, 1, (100, len(BOOKS_NAMES))).astype(np.float32)
    layers = new_learner(make_recipe("evolution", "lte-cells"), 0).layers()
    actions = run_network(layers, "clip", ACTIONS, seen)
    expected = seen[:, anchors].clip([-1, 0], 1)
    assert actions == pytest.approx(expected, abs=0.004)  # tanh is not quite linear


def test_imitation_learns_what_its_teacher_announces():
    taught = {"teacher": "Fixed(p=0.6, replicas=3)", "net_arch": [8], "learning_rate": 0.03}
    system = {"utilization": 0.2, "backoff": (1, 5)}
    learner = new_learner(
        make_recipe("imitation", steps=12_000, hyperparameters=taught, **system), 0
    )
    learner.connect(0)
    while learner.progress < 1:
        learner.improve()
    env = RandomAccessEnv(obs_mode="books", action_mode="normalized", **system)
    observation = env.reset(seed=0)[0]
    for _ in range(50):
        observation, *_, info = env.step(
            run_network(learner.layers(), "clip", ACTIONS, observation)
        )
    assert (info["p"], info["replicas"]) == pytest.approx((0.6, 3), abs=0.03)
