"""What users set on a made environment takes effect, is refused, or is warned of."""

import copy
import warnings
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from hypothesis import given, settings
from hypothesis import strategies as st
from rollouts import play, random_actions, same

from mcra_gym import InputError, InputWarning, Scenario, markov_traffic
from mcra_gym.envs import RandomAccessEnv
from mcra_gym.scenario import NAMED_SCENARIOS, OverloadWarning

pytestmark = pytest.mark.filterwarnings("error::mcra_gym.support.checks.InputWarning")
both_makers = pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])

SYSTEMS = [
    *(
        name
        for name, keywords in NAMED_SCENARIOS.items()
        if not {"controls", "classes"} & {*keywords}
    ),
    {"channels": 3, "energy_price": 0.5, "initial_backlog": (2, 9)},
    {"channels": 100, "feedback_delay": 9},
    {"traffic": [3, 0, 7, 1]},
    {"traffic": [0, 9, 9, 0, 0, 4]},
    {"traffic": markov_traffic([0, 4], [[0.8, 0.2], [0.5, 0.5]])},
]


def episode(env, seed=0, **keywords):
    return [env.reset(seed=seed, **keywords), *play(env, random_actions(env, 30))]


@both_makers
@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        ("MCRA-v0", {"load": 0.25}),
        ("MCRA-v0", {"traffic": "beta", "devices": 500, "duration": 20}),
        ("MCRA-Train-v0", {"channels": 30, "energy_price": 0.1, "reward_mode": "drift"}),
        ("MCRA-Train-v0", {"scenario": "lossy", "feedback_interval": 3}),
        ("MCRA-Delayed-v0", {"error_prob": 0.5}),  # the utilization stays
        ("MCRA-Varying-v0", {"channel_range": (20, 30)}),
        ("MCRA-Blind-v0", {"load": 0.2, "error_prob": 0}),
    ],
)
def test_options_hold_as_keywords_would_from_that_episode_on(make, env_id, options):
    changed, made = make(env_id), make(env_id, **options)
    episode(changed)
    assert same(episode(changed, options=options), episode(made))
    assert same(episode(changed, seed=None), episode(made, seed=None))
    assert changed.unwrapped.scenario == made.unwrapped.scenario


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(*[st.none() | st.sampled_from(SYSTEMS)] * 3), min_size=1, max_size=3),
    st.sampled_from([AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP]),
)
def test_lanes_that_change_apart_equal_single_environments(rounds, mode):
    warnings.filterwarnings("ignore", "the running estimates")  # rightly given under a receiver
    keys = {"max_episode_steps": 7, "reward_mode": "backlog"}
    native = gymnasium.make_vec("MCRA-Train-v0", 3, autoreset_mode=mode, **keys)
    looped = SyncVectorEnv(
        [partial(gymnasium.make, "MCRA-Train-v0", **keys)] * 3, autoreset_mode=mode
    )
    for envs in (native, looped):
        envs.reset(seed=1)
    for systems in rounds:
        old = native.get_attr("scenario")
        for envs in (native, looped):
            envs.set_attr("scenario", [new or s for new, s in zip(systems, old, strict=True)])
        assert native.get_attr("scenario") == looped.get_attr("scenario")
        for number, actions in enumerate(random_actions(native, 12)):
            np.testing.assert_equal(native.step(actions)[:4], looped.step(actions)[:4])
            if number == 2:  # from here on the lanes end at different times
                mask = np.array([False, True, False])
                np.testing.assert_equal(
                    *(envs.reset(options={"reset_mask": mask}) for envs in (native, looped))
                )


@both_makers
def test_an_assigned_scenario_waits_for_the_next_episode(make):
    env, old, new = make("MCRA-v0"), make("MCRA-v0"), make("MCRA-v0", load=0.25)
    for each in (env, old):
        each.reset(seed=0)
    env.unwrapped.scenario = Scenario(load=0.25)
    actions = random_actions(env, 30)
    assert same(play(env, actions), play(old, actions))
    assert same(episode(env), episode(new))


@pytest.mark.parametrize(
    "options",
    [
        {"load": [0.0, 0.1, 0.2]},
        {"load": np.array([0.0, 0.1, 0.2])},
        [{"load": 0}, None, {"load": 0.2}],
    ],
)
def test_options_may_differ_by_lane(options):
    envs = gymnasium.make_vec("MCRA-v0", 3)
    envs.reset(options=options)
    assert envs.get_attr("load") == (0, 0.1, 0.2)
    with pytest.raises(AttributeError, match="get_attr"):
        _ = envs.scenario


def test_options_reach_only_the_lanes_that_are_reset():
    envs = gymnasium.make_vec("MCRA-v0", 2)
    envs.reset(seed=0)
    info = envs.reset(options={"reset_mask": np.array([False, True]), "initial_backlog": 9})[1]
    assert info["backlog"].tolist() == envs.reset()[1]["backlog"].tolist() == [0, 9]


@both_makers
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": 11}, "alter the spaces"),
        ({"channel_range": (5, 10)}, "alter the spaces"),
        ({"scenario": "burst"}, "alter the spaces"),
        ({"obs_mode": "history"}, "alter the spaces"),
        ({"load": 0.2, "error_prob": 2}, "error_prob must be"),
        ({"load": [0.1, 0.2]}, "load must be one value or 1, got 2"),
        ({"scenario": None}, "scenario must be"),
        ("burst", "options must be a dict"),
    ],
)
def test_a_refused_change_alters_nothing(make, options, message):
    env, twin = make("MCRA-v0"), make("MCRA-v0")
    assert same(episode(env), episode(twin))
    with pytest.raises(InputError, match=message):
        env.reset(seed=5, options=options)
    assert same(episode(env, seed=None), episode(twin, seed=None))


def test_a_ladder_of_the_same_length_but_other_rungs_is_refused():
    make = partial(gymnasium.make, "MCRA-Train-v0", action_mode="discrete")
    assert make(channels=11).action_space == make(channels=12).action_space
    with pytest.raises(InputError, match="alter the spaces"):
        make(channels=11).reset(options={"channels": 12})


@both_makers
@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda env: env.reset(options={"load": 0.2, "laod": 0.2}), "'laod'.*mean 'load'"),
        (lambda env: env.reset(options={"gamma": 0.4}), "γ is error_prob"),
        (lambda env: env.reset(options={"reward_mode": "drift"}), "the option 'reward_mode'"),
        (lambda env: setattr(env, "obs_mode", "history"), "make a new environment"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused(make, attempt, message):
    env = make("MCRA-v0").unwrapped
    with pytest.raises(InputError, match=message):
        attempt(env)
    assert (env.scenario, env.obs_mode, env.reward_mode) == (Scenario(), "counts", "backlog")


@both_makers
def test_an_assigned_keyword_holds_from_the_next_episode(make):
    env = make("MCRA-v0").unwrapped
    env.initial_backlog = 40
    assert env.reset(seed=0)[1]["backlog"] == 40


@both_makers
@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda env: setattr(env, "np_random", np.random.RandomState(0)), "Generator"),
        (lambda env: env.render(), "pass render_mode"),
    ],
)
def test_a_setting_without_effect_warns_once_at_the_users_line(make, attempt, message):
    env = make("MCRA-v0").unwrapped
    with pytest.warns(InputWarning, match=message) as caught:
        _ = [attempt(env) for _ in range(3)]
    assert [warning.filename for warning in caught] == [__file__]


def test_randomized_overloads_warn_once():
    env = gymnasium.make("MCRA-v0")
    with pytest.warns(OverloadWarning) as caught:
        _ = [env.reset(options={"load": load}) for load in (0.5, 0.6)]
    assert len(caught) == 1


@both_makers
def test_an_assigned_generator_governs_the_coming_episodes(make):
    env = make("MCRA-v0")
    env.reset(seed=0)

    def episodes(seed):
        env.unwrapped.np_random = np.random.default_rng(seed)
        return episode(env, seed=None), episode(env, seed=None)

    first = episodes(5)
    assert same(first, episodes(5))
    assert not same(first, episodes(6))
    assert not same(*first)
    fresh = make("MCRA-v0")
    assert all(same(episode(env, seed), episode(fresh, seed)) for seed in (1, None))


def test_an_assigned_generator_governs_automatic_resets():
    def second_start(seed):
        envs = gymnasium.make_vec("MCRA-v0", 2, max_episode_steps=1, initial_backlog=(0, 10**6))
        envs.reset(seed=seed)
        envs.np_random = np.random.default_rng(5)
        return play(envs, random_actions(envs, 2))[-1]

    assert same(second_start(0), second_start(9))


@both_makers
def test_np_random_seed_replays_an_unseeded_episode(make):
    env = make("MCRA-v0")
    first = episode(env, seed=None)
    assert same(first, episode(env, seed=env.np_random_seed))


def test_attributes_of_lanes_are_those_of_single_environments():
    native, looped = (
        gymnasium.make_vec("MCRA-v0", 2, vectorization_mode=mode, render_mode="ansi")
        for mode in ("vector_entry_point", "sync")
    )
    for envs in (native, looped):
        episode(envs, seed=4)
    names = "scenario load obs_mode action_space observation_space np_random_seed render_mode"
    for name in [*names.split(), "render"]:
        assert native.call(name) == looped.call(name)
    assert native.call("get_wrapper_attr", "channels") == (10, 10)
    with pytest.warns(InputWarning, match="no effect"):
        native.set_attr("tag", ["a", "b"])
    assert copy.deepcopy(native).get_attr("tag") == ("a", "b")
    for attempt in ("no_such_thing", "reset"):
        with pytest.raises(AttributeError, match=attempt):
            native.call(attempt)
    with pytest.raises(InputError, match="fixed"):
        native.set_attr("action_space", None)
    with pytest.raises(InputError, match="each of the 2 lanes"):
        native.set_attr("load", [0.1])


@pytest.mark.parametrize("env_class", [RandomAccessEnv, type("Own", (RandomAccessEnv,), {})])
def test_looped_environments_take_a_keyword_and_show_the_value_in_force(env_class):
    envs = SyncVectorEnv([lambda: gymnasium.wrappers.TimeLimit(env_class(utilization=0.2), 9)])
    envs.set_attr("utilization", 0.9)
    assert envs.get_attr("scenario")[0].utilization == pytest.approx(0.9)
    with pytest.raises(InputError, match="make a new environment"):
        envs.set_attr("obs_mode", "history")
    envs.reset(options={"utilization": 0.4})
    assert envs.get_attr("utilization") == pytest.approx([0.4])


def test_only_a_subclass_keeps_an_attribute_that_is_named_like_a_keyword():
    class Own(RandomAccessEnv):
        def __init__(self):
            self.load = "its own"
            super().__init__()

    stock, own = RandomAccessEnv(), Own()
    stock.load = 0.2
    with pytest.warns(InputWarning, match="attribute of your subclass"):
        own.devices = ["phone"]
    assert (stock.scenario.load, own.load, own.devices) == (0.2, "its own", ["phone"])
    assert own.scenario == Scenario()


@pytest.mark.parametrize("limit", [{}, {"max_episode_steps": 7}, {"max_episode_steps": -1}])
def test_lanes_answer_for_wrappers_and_specs_as_single_environments_do(limit):
    def answers(mode):
        envs = gymnasium.make_vec("MCRA-Train-v0", 2, vectorization_mode=mode, load=0.2, **limit)
        envs.reset(seed=0)
        play(envs, random_actions(envs, 3))
        names = ["load", "spec", "tag", "_max_episode_steps", "_elapsed_steps"]
        found = [envs.call("has_wrapper_attr", name) for name in names]
        found += [envs.get_attr(name) for name in names[3:] if found[3][0]]
        found += [(spec.id, spec.max_episode_steps, spec.kwargs) for spec in envs.get_attr("spec")]
        with warnings.catch_warnings(action="ignore"):
            for force in (False, True, False):
                found += [envs.call("set_wrapper_attr", "tag", force, force=force)]
                found += [envs.call("has_wrapper_attr", "tag")]
        return found, envs.get_attr("tag")

    assert answers("vector_entry_point") == answers("sync")


def test_no_two_masks_share_memory():
    envs = gymnasium.make_vec("MCRA-v0", 2)
    for info in (envs.reset(seed=0)[1], envs.step(np.ones((2, 2)))[4]):
        info.pop("_backlog")[:] = False
        assert all(mask.all() for key, mask in info.items() if key.startswith("_"))


def warnings_of(make, actions):
    env = make("MCRA-Train-v0")
    env.reset(seed=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        play(env, [np.reshape(action, env.action_space.shape) for action in actions])
    return [str(warning.message) for warning in caught]


NOISE = np.random.default_rng(0).normal(size=(3000, 2)).astype(np.float32)


@both_makers
@pytest.mark.parametrize(
    "actions",
    [
        [(1.0, 3)],
        [(0.3, 1), (1, 1), (0.3, 2)] * 20,
        np.random.default_rng(0).uniform([0, 1], [1, 10], (50, 2)),
        [*NOISE[:50], *[(1.0, 3)] * 10],
    ],
)
def test_a_literal_action_in_a_normalized_id_warns_once(make, actions):
    (message,) = warnings_of(make, actions)
    assert "action_mode='literal'" in message


@both_makers
@pytest.mark.parametrize("actions", [NOISE, NOISE.clip(-1, 1), NOISE.clip(-2, 2), 3 * NOISE + 1])
def test_a_trainers_noise_is_clipped_quietly(make, actions):
    assert warnings_of(make, actions) == []
