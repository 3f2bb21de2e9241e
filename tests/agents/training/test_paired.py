import numpy as np
import pytest

from mcra_gym import InputError
from mcra_gym.agents.training.recipes import make_recipe
from mcra_gym.modes.decoding import LOG_P_RANGE

pytest.importorskip("stable_baselines3")
from mcra_gym.agents.training.curriculum import TrainingVecEnv
from mcra_gym.agents.training.paired_env import TwinVecEnv

pytestmark = pytest.mark.slow

LANES = 64
PAIRED = {"obs_mode": "system", "reward": "paired-regret", "regret_scale": 100.0}


def action(p, log_replicas=0.0):
    """K is M to the power of `log_replicas`."""
    return np.tile([np.log(p) / LOG_P_RANGE, log_replicas], (LANES, 1))


def advantages(first, second, slots=20, **changes):
    recipe = make_recipe("ppo", lanes=LANES, crowded_share=0, **PAIRED | changes)
    env = TwinVecEnv(recipe, seed=0)
    env.reset()
    return np.array([env.step(np.vstack([first, second]))[1] for _ in range(slots)])


def test_what_one_twin_gains_the_other_loses():
    rewards = advantages(action(1, 0.3), action(0.8), systems="broad")
    assert np.isfinite(rewards).all()
    assert rewards.any()
    np.testing.assert_array_equal(rewards[:, :LANES], -rewards[:, LANES:])
    assert not advantages(action(0.8), action(0.8), systems="broad").any()


@pytest.mark.parametrize(
    "system",
    [{}, {"feedback_delay": 6}, {"feedback_interval": 8}, {"lifetime": 2}, {"cancellation": True}],
    ids=str,
)
@pytest.mark.parametrize("worse", [(0.5, 0.5), (1, 0.0)], ids=["silence", "one replica"])
def test_at_light_load_it_is_best_to_send_several_replicas_at_once(system, worse):
    rewards = advantages(action(1, 0.5), action(*worse), load=0.02, error_prob=0.4, **system)
    assert rewards[:, :LANES].mean() > 0


def test_in_a_crowd_it_is_best_to_hold_back():
    rewards = advantages(action(0.05), action(1), initial_backlog=200)
    assert (rewards[:, :LANES] >= 0).all()
    assert (rewards[10:, :LANES] > 0).mean() > 0.9  # a lane that has just restarted gets no blame


def test_trying_the_second_action_leaves_the_lanes_as_they_were():
    recipe = make_recipe("ppo", "anywhere", lanes=LANES)
    twins, alone = TwinVecEnv(recipe, seed=0), TrainingVecEnv(recipe, seed=0)
    np.testing.assert_array_equal(twins.reset()[:LANES], alone.reset())
    for _ in range(25):
        observations = twins.step(np.vstack([action(0.9, 0.2), action(0.3)]))[0]
        np.testing.assert_array_equal(observations[:LANES], alone.step(action(0.9, 0.2))[0])


@pytest.mark.parametrize("reward", ["regret", "relative-regret", "paired-regret"])
@pytest.mark.parametrize(
    "system",
    [{"barring_factors": True}, {"energy_price": 0.1}, {"grants": 3}, {"channels": 65}],
    ids=str,
)
def test_no_regret_is_computed_for_a_keyword_that_it_does_not_list(reward, system):
    with pytest.raises(InputError, match=f"{next(iter(system))} .*: set reward to drift"):
        make_recipe(reward=reward, **system)
