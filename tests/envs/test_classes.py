import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import mcra_gym
from mcra_gym import InputError


def make(**keywords):
    return gymnasium.make("MCRA-v0", **{"scenario": "priority"} | keywords)


def test_the_counts_are_followed_by_each_classes_deliveries_and_the_reward_is_weighted():
    env = make(channel_range=(9, 11), **{"urgent.lifetime": 2})
    env.reset(seed=0)
    for _ in range(300):
        observation, reward, _, _, info = env.step((1.0, 3, 0.5, 1))
        urgent, bulk = info["classes"]["urgent"], info["classes"]["bulk"]
        assert observation in env.observation_space
        assert observation[3:].tolist() == [
            *(info["delivered"], urgent["delivered"], bulk["delivered"], info["channels"])
        ]
        assert (urgent["p"], urgent["replicas"], bulk["p"], bulk["replicas"]) == (1, 3, 0.5, 1)
        cost = 20 * (urgent["backlog"] + 100 * urgent["dropped"]) + bulk["backlog"]
        assert reward == pytest.approx(-cost / 10)


def test_an_action_has_each_classes_controls_in_turn():
    assert gymnasium.make("MCRA-NR-v0", action_mode="literal").action_space.high.tolist() == [
        1,
        54,
        385,
    ]
    env = make(**{"urgent.controls": ("replicas",), "bulk.controls": ("channels", "p")})
    env.reset(seed=0)
    classes = env.step((4, 6, 0.25))[-1]["classes"]
    assert (classes["urgent"]["replicas"], classes["bulk"]["p"]) == (4, 0.25)
    with pytest.raises(InputError, match="channels of the class 'bulk' must be from 1 to 10"):
        env.step((4, 11, 0.25))


@pytest.mark.parametrize("action_mode", ["literal", "normalized", "discrete", "hybrid"])
def test_a_controller_acts_by_class_in_each_action_mode(action_mode):
    class Steady(mcra_gym.Controller):
        def act(self, view):
            return {"urgent": (1.0, 3), "bulk": (0.1, 1)}

    env = make(action_mode=action_mode)
    observation, _ = env.reset(seed=0)
    action, _ = mcra_gym.as_policy(Steady, env).predict(observation)
    assert action in env.action_space
    urgent, bulk = env.step(action)[-1]["classes"].values()
    assert (urgent["p"], urgent["replicas"], bulk["replicas"]) == (1, 3, 1)
    assert bulk["p"] == pytest.approx(0.1)


@pytest.mark.slow
def test_a_lane_equals_the_single_environment_through_autoresets_and_changes():
    envs = gymnasium.make_vec("MCRA-v0", 2, scenario="priority", max_episode_steps=20)
    single, action = make(), (1.0, 2, 0.7, 1)
    envs.reset(seed=5, options={"bulk.load": [0.1, 0.3]})
    single.reset(seed=6, options={"bulk.load": 0.3})
    for step in range(30):
        observations, _, _, _, infos = envs.step([action] * 2)
        observation, *_, info = single.reset() if step == 20 else single.step(action)
        assert (observations[1] == observation).all()
        assert infos["classes"]["bulk"]["backlog"][1] == info["classes"]["bulk"]["backlog"]
    with pytest.raises(InputError, match="classes' names"):
        single.reset(options={"classes": {"a": {}, "b": {}}})


def test_a_policy_is_scored_on_what_the_environment_shows_it():
    def predict(observations):
        shown.append(observations[0].copy())
        return np.tile([0.0, 0.5, -0.1, 0.0], (len(observations), 1))

    shown, env = [], gymnasium.make("MCRA-Priority-v0")
    policy = mcra_gym.as_policy(mcra_gym.EnvPolicy(predict, "history", "normalized"), env)
    observation, _ = env.reset(seed=1)
    for _ in range(20):
        action, _ = policy.predict(observation)
        assert (shown[-1] == observation).all()
        observation, *_ = env.step(action)


def test_gymnasiums_checker_passes_and_the_spec_remakes_it():
    env = make(classes=mcra_gym.make_scenario("priority").classes)
    check_env(env.unwrapped, skip_render_check=True)
    spec = gymnasium.envs.registration.EnvSpec.from_json(env.spec.to_json())
    assert gymnasium.make(spec).unwrapped.scenario == env.unwrapped.scenario


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"action_mode": "law"}, "cannot be combined with classes"),
        ({"reward_mode": "regret"}, "no meaning with classes"),
        ({"classes": {n: {} for n in "abcd"}, "action_mode": "discrete"}, "100,000 discrete"),
    ],
)
def test_a_mode_that_has_no_meaning_with_classes_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        make(**keywords)


def test_a_frame_has_a_colour_and_a_name_for_each_class():
    frames = {}
    for mode in ("rgb_array", "ansi"):
        env = make(render_mode=mode)
        env.reset(seed=0)
        for _ in range(40):
            env.step((1.0, 2, 0.8, 1))
        frames[mode] = env.render()
    grid = frames["rgb_array"][58:188].reshape(-1, 3)
    assert {(0x00, 0x72, 0xB2), (0x00, 0x9E, 0x73)} <= set(map(tuple, grid.tolist()))
    assert frames["ansi"].endswith("1 urgent  2 bulk\n")
    assert {"1", "2"} <= set("".join(frames["ansi"].splitlines()[1:11]))
