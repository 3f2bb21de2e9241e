import copy
import pickle

import gymnasium
import numpy as np
import pytest

import mcra_gym
from mcra_gym import DeviceVectorEnv, InputError
from mcra_gym.baselines import RoundRobin
from mcra_gym.envs import DEVICE_NAMES

FULL = {"population": 12, "channels": 4, "load": 3}
SMALL = {"population": 3, "channels": 2, "load": 1.5, "error_prob": 0}


def started(lanes=1, seed=0, **keywords):
    envs = DeviceVectorEnv(lanes, **keywords)
    envs.reset(seed=seed)
    return envs


@pytest.fixture
def pettingzoo():
    return pytest.importorskip("pettingzoo.test")


@pytest.mark.filterwarnings("ignore:the options", "error")
@pytest.mark.parametrize(
    "keywords",
    [FULL, FULL | {"action_mode": "set", "cancellation": True, "fixed": {range(3): "Backoff"}}],
    ids=["channel", "set"],
)
def test_pettingzoos_own_tests(pettingzoo, keywords):
    with pytest.warns(mcra_gym.InputWarning, match="no effect"):
        pettingzoo.parallel_api_test(mcra_gym.parallel_env(**keywords), num_cycles=50)
    pettingzoo.parallel_seed_test(lambda: mcra_gym.parallel_env(max_cycles=30, **keywords))


@pytest.mark.filterwarnings("ignore:the options")
def test_the_turn_based_conversion_passes_too(pettingzoo):
    from pettingzoo.utils import parallel_to_aec

    pettingzoo.api_test(parallel_to_aec(mcra_gym.parallel_env(max_cycles=20, **SMALL)), 100)


def test_a_parallel_env_is_one_lane(pettingzoo):
    keywords = FULL | {"load": 1, "fixed": {(0, 5): "RoundRobin"}, "max_episode_steps": 20}
    env, envs = mcra_gym.parallel_env(render_mode="ansi", **keywords), started(3, 5, **keywords)
    env.reset(seed=7)
    assert "device_5" not in env.agents
    for actions in np.random.default_rng(0).integers(5, size=(20, 3, 10)):
        observations, rewards, *_ = envs.step(actions)
        own, reward, *_ = env.step(dict(zip(env.agents, actions[2], strict=True)))
        assert np.array_equal(list(own.values()), observations[2])
        assert list(reward.values()) == rewards[2].tolist()
        assert env.state() in env.state_space
    assert env.agents == []
    assert env.render().startswith("slot 20")
    env.reset()
    with pytest.raises(InputError, match="device_1 has no action"):
        env.step({})


def arrivals(env, slots=10):
    """How long each device's message has waited in each slot, while all stay silent."""
    seen = [env.step(dict.fromkeys(env.agents, 0))[0] for _ in range(slots)]
    waited = DEVICE_NAMES.index("waited")
    return tuple(own[waited] for slot in seen for own in slot.values())


@pytest.mark.parametrize("seed", [None, 0])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copies_of_a_parallel_env_part_at_their_next_unseeded_reset(pettingzoo, clone, seed):
    env = mcra_gym.parallel_env(**FULL | {"load": 1})
    env.reset(seed=seed)
    envs = [env, clone(env), clone(env)]
    assert len({arrivals(each) for each in envs}) == 1
    for each in envs:
        each.reset()
    assert len({arrivals(each) for each in envs}) == 3
    assert len({each.np_random.random() for each in envs}) == 3


def test_a_seed_decides_all_later_episodes_of_a_copy_too(pettingzoo):
    env = mcra_gym.parallel_env(**FULL | {"load": 1})
    envs = [env, copy.deepcopy(env)]
    for each in envs:
        each.reset(seed=4)
        each.reset()
    assert len({(arrivals(each), each.np_random.random()) for each in envs}) == 1


@pytest.mark.parametrize("is_seeded", [False, True])
def test_supersuits_copies_meet_different_arrivals(is_seeded):
    supersuit = pytest.importorskip("supersuit")
    env = mcra_gym.parallel_env(**FULL | {"load": 1})
    if is_seeded:
        env.reset(seed=0)
    envs = supersuit.concat_vec_envs_v1(supersuit.pettingzoo_env_to_vec_env_v1(env), 3)
    envs.reset()
    seen = np.array([envs.step(np.zeros(36, int))[0] for _ in range(10)])
    assert len({part.tobytes() for part in np.split(seen, 3, axis=1)}) == 3


def test_supersuit_skips_frames_by_the_seed():
    supersuit = pytest.importorskip("supersuit")

    def ages(seed):
        env = supersuit.frame_skip_v0(mcra_gym.parallel_env(**FULL), (1, 4))
        env.reset(seed=seed)
        return [env.step(dict.fromkeys(env.agents, 0))[4]["device_0"]["age"] for _ in range(9)]

    assert ages(0) == ages(0) != ages(1)
    assert set(np.diff(ages(0))) <= {1, 2, 3, 4}


def test_a_parallel_env_takes_its_keywords_as_one_dict(pettingzoo):
    env = mcra_gym.parallel_env(FULL | {"max_cycles": 7}, error_prob=0)
    assert (env.scenario, env.max_cycles) == (mcra_gym.make_scenario(error_prob=0, **FULL), 7)
    with pytest.raises(InputError, match="both in the dict and as a keyword"):
        mcra_gym.parallel_env(FULL, load=1)
    with pytest.raises(InputError, match="a dict of keywords"):
        mcra_gym.parallel_env(12)


def test_a_parallel_env_refuses_to_change_its_system(pettingzoo):
    with pytest.raises(InputError, match="load cannot change"):
        mcra_gym.parallel_env(**FULL).reset(options={"load": 1})


@pytest.mark.parametrize(
    ("reward_mode", "own"),
    [("throughput", [0.5, -0.5, -0.5]), ("age", [-1.5, -3.5, -3.5]), ("drift", [0.5, -1.5, -1.5])],
)
@pytest.mark.parametrize("team_reward", [False, True])
def test_a_slot_by_hand(reward_mode, own, team_reward):
    envs = started(reward_mode=reward_mode, team_reward=team_reward, energy_price=0.5, **SMALL)
    envs.step([[0, 0, 0]])
    observations, rewards, _, _, info = envs.step([[2, 1, 1]])
    assert rewards[0] == pytest.approx([np.mean(own)] * 3 if team_reward else own)
    assert (info["age"], info["backlog"], info["replicas_sent"]) == (7 / 3, 2, 3)
    seen = dict(zip(DEVICE_NAMES, observations[0].T.tolist(), strict=True))
    assert (seen["sent"], seen["acknowledged"]) == ([1, 1, 1], [1, 0, 0])
    assert seen["age"] == pytest.approx([-1 / 3, 1 / 5, 1 / 5])
    assert (seen["idle"][0], seen["single"][0], seen["collided"][0]) == (0, 0.5, 0.5)
    assert (seen["slot_cos"][0], seen["row_cos"]) == (1, [1, 1, -1])


def test_a_set_of_channels_is_heard_on_any_and_cancelled_from_all():
    actions = [[[1, 1], [0, 1], [0, 0]]]
    for cancellation, heard in ((False, [1, 0, 0]), (True, [1, 1, 0])):
        envs = started(action_mode="set", cancellation=cancellation, **SMALL)
        assert envs.step(actions)[1][0].tolist() == heard
        assert envs.view().sent[0].tolist() == [2, 1, 0]


def test_a_device_without_a_message_stays_silent():
    assert started(**SMALL | {"load": 0}).step([[1, 2, 2]])[4]["replicas_sent"] == 0


def test_a_crowd_larger_than_the_usual_working_memory():
    envs = started(population=3000, channels=4, load=750, action_mode="set")
    actions = np.ones((1, 3000, 4), bool)
    actions[0, :-1, 3] = False
    assert envs.step(actions)[4]["replicas_sent"] == 9001


def test_a_device_observes_nothing_of_the_others_but_the_broadcast():
    first, second = (started(**SMALL) for _ in range(2))
    one, other = first.step([[0, 1, 0]])[0][0], second.step([[0, 0, 2]])[0][0]
    assert (one[0] == other[0]).all()
    assert (one[1] != other[1]).any()


def test_scoring_shows_a_policy_what_the_environment_does():
    shown, keywords = [], SMALL | {"load": 1.5}

    def first_channel_if_old(observations):
        shown.append(observations)
        return (observations[:, DEVICE_NAMES.index("age")] + observations[:, 0] > 0.3) * 1

    mcra_gym.record(mcra_gym.SharedPolicy(first_channel_if_old), slots=12, runs=1, **keywords)
    envs = DeviceVectorEnv(**keywords)
    observations, _ = envs.reset()
    for expected in shown[:12]:  # the later ones are made up, to see whether it peeks
        assert (observations[0] == expected).all()
        observations = envs.step([first_channel_if_old(observations[0])])[0]


def test_fixed_devices_follow_their_rule():
    keywords = FULL | {"error_prob": 0, "team_reward": True}
    envs, rule = started(fixed={range(8): "RoundRobin"}, **keywords), RoundRobin()
    rule.reset(mcra_gym.Setting.of(envs.scenario), 1)
    assert envs.learners.tolist() == [8, 9, 10, 11]
    for _ in range(6):
        assert (envs.step(rule.act(envs.view())[:, 8:])[1] == 1 / 3).all()
    mixed = mcra_gym.MixedPolicy("RoundRobin(replicas=2)", {range(2, 12): "Aloha(p=0)"})
    series = mcra_gym.record(mixed, slots=12, runs=1, **FULL)
    assert series.single[:, 0].tolist() == [4, 0, 0, 0, 0, 0] * 2


def test_seeds_and_copies_replay_an_episode():
    keywords = FULL | {"load": 1, "fixed": {0: "AlohaQ"}}
    envs, actions = started(2, **keywords), np.random.default_rng(0).integers(5, size=(9, 2, 11))
    first = [envs.step(each)[0] for each in actions]
    envs.reset(seed=0)
    twin = copy.deepcopy(envs)
    for again in (envs, twin):
        assert np.array_equal(first, [again.step(each)[0] for each in actions])
    assert np.abs(first).max() <= 1
    envs.reset()
    assert not np.array_equal(first, [envs.step(each)[0] for each in actions])


@pytest.mark.parametrize(
    ("actions", "words"),
    [
        ([[0, 3, 0]], "1 to 2, got 3"),
        ([[0, -1, 0]], "got -1"),
        ([[0, 65537, 0]], "got 65537"),
        ([[0, 0.5, 0]], "got 0.5"),
        ([[0, np.nan, 0]], "got nan"),
        ([[True, False, True]], "names no channel"),
        ([0, 1, 2], "shape"),
        ([[0, [1], 2]], "shape"),
        (np.zeros((1, 3, 2)), "action_mode='channel'"),
    ],
)
def test_a_bad_action_moves_nothing(actions, words):
    envs = started(**SMALL)
    with pytest.raises(InputError, match=words):
        envs.step(actions)
    assert envs.slot == 0


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"population": None, "load": 0.1}, "only in a population"),
        ({"fixed": {3: "Aloha"}}, "from 0 to 2, got 3"),
        ({"fixed": {0: "Aloha", (0, 1): "Backoff"}}, "device 0 twice"),
        ({"fixed": {0: "AK"}}, "no device policy"),
        ({"fixed": {range(3): "Aloha"}}, "no device to learn"),
        ({"fixed": ["Aloha"]}, "must map"),
        ({"team_rewards": True}, "Did you mean 'team_reward'"),
    ],
)
def test_bad_keywords(keywords, words):
    with pytest.raises(InputError, match=words):
        DeviceVectorEnv(**SMALL | keywords)


def test_an_episode_must_be_begun():
    envs = DeviceVectorEnv(max_episode_steps=1, **SMALL)
    for _ in range(2):
        with pytest.raises(gymnasium.error.ResetNeeded):
            envs.step([[0, 0, 0]])
        envs.reset()
        assert envs.step([[0, 0, 0]])[2:4] == (False, True)
