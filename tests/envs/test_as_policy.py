"""A controller in a plain loop does what it does under `evaluate`."""

import threading
from functools import partial
from itertools import product

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from mcra_gym import Controller, EnvPolicy, InputError, InputWarning, as_policy, evaluate
from mcra_gym.baselines import AK, Fixed
from mcra_gym.control.loading import controller_names
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.observations import OBS_MODES

pytestmark = pytest.mark.filterwarnings("error::mcra_gym.support.checks.InputWarning")
make = partial(gymnasium.make, "MCRA-v0")
make_vec = partial(gymnasium.make_vec, "MCRA-v0")


class Clock(Controller):
    """Announces the slots since its reset and the delay that it was told, and checks the former."""

    def reset(self, setting, lanes):
        self.slots, self.delay = np.zeros(lanes), setting.feedback_delay

    def act(self, view):
        assert view.slot.tolist() == self.slots.tolist()
        self.slots += 1
        return 1 / self.slots, self.delay + 1


def played(controller, env, steps, key="backlog", **reset):
    policy, (observation, _), values = as_policy(controller, env), env.reset(**reset), []
    for _ in range(steps):
        action, state = policy.predict(observation)
        assert state is None
        assert action in env.action_space
        observation, *_, info = env.step(action)
        values.append(info[key])
    return np.array(values)


@pytest.mark.parametrize("name", controller_names())
@pytest.mark.slow
def test_every_baseline_agrees_with_evaluate_run_by_run(name):
    system = {"utilization": 0.4, "initial_backlog": (0, 8), "cancellation": name == "HK-coded"}
    result = evaluate(name, slots=8000, warmup=200, seed=3, **system)
    seeds = np.random.SeedSequence(3).generate_state(2 * result.runs, np.uint64).tolist()
    assert result.stable
    for action_mode in ("literal", "normalized"):
        envs = make_vec(result.runs, action_mode=action_mode, **system)
        backlogs = played(name, envs, 400, seed=seeds[: result.runs])
        assert backlogs[200:].mean(axis=0) / 10 == pytest.approx(result.run_backlogs)
        alone = played(name, make(action_mode=action_mode, **system), 40, seed=seeds[0])
        assert alone.tolist() == backlogs[:40, 0].tolist()


@pytest.mark.parametrize(("obs_mode", "action_mode"), list(product(OBS_MODES, ACTION_MODES)))
@pytest.mark.slow
def test_every_mode_carries_the_control(obs_mode, action_mode):
    modes = {"obs_mode": obs_mode, "action_mode": action_mode, "channel_range": (7, 9)}
    for env in (make(**modes), make_vec(2, **modes), SyncVectorEnv([partial(make, **modes)] * 2)):
        assert (played(Fixed(1, 3), env, 5, "replicas", seed=0) == 3).all()
        assert (played(Fixed(1, 3), env, 5, "p", seed=0) == 1).all()


@pytest.mark.parametrize(("action_mode", "error"), [("hybrid", 1e-6), ("discrete", 0.16)])
def test_a_lowered_p_arrives(action_mode, error):
    p = played(Fixed(0.3, 1), make(action_mode=action_mode), 3, "p", seed=0)
    assert p == pytest.approx(0.3, rel=error)


@pytest.mark.parametrize("system", [{"initial_backlog": 40}, {"channels": 1, "load": 0.2}])
def test_an_agent_of_relative_actions_is_carried_exactly(system):
    def predict(observations):
        return np.sin(99 * observations[:, [0, 24]].astype(float))

    env = gymnasium.make("MCRA-Train-v1", **system)
    observation, direct = env.reset(seed=0)[0], []
    for _ in range(15):
        observation, *_, info = env.step(predict(observation[None])[0])
        direct.append(info["p"])
    assert min(direct) < 1
    controller = EnvPolicy(predict, "features", "relative")
    assert played(controller, make(**system), 15, "p", seed=0) == pytest.approx(direct, rel=1e-4)
    assert played(controller, env, 15, "p", seed=0) == pytest.approx(direct, rel=1e-4)


@pytest.mark.parametrize(
    ("action_mode", "control"), [("relative", (1, 5)), ("discrete", (0.01, 1))]
)
def test_a_control_out_of_the_modes_reach_is_refused_unless_the_nearest_will_do(
    action_mode, control
):
    env = make(action_mode=action_mode)
    with pytest.raises(InputError, match=r"cannot express .* \(0.01, 5\).*nearest=True"):
        played(Fixed(0.01, 5), env, 5, seed=0)
    policy = as_policy(Fixed(0.01, 5), env, nearest=True)
    info = env.step(policy.predict(env.reset(seed=0)[0])[0])[4]
    assert (info["p"], info["replicas"]) == pytest.approx(control)


@pytest.mark.parametrize("mode", AutoresetMode, ids=lambda mode: mode.value)
@pytest.mark.parametrize("native", [True, False])
def test_lanes_that_restart_apart_each_have_their_own_memory_and_setting(mode, native):
    envs = SyncVectorEnv([partial(make, max_episode_steps=5)] * 3, autoreset_mode=mode)
    envs = make_vec(3, max_episode_steps=5, autoreset_mode=mode) if native else envs
    policy, observations = as_policy(Clock(), envs), envs.reset(seed=0)[0]
    slots, delays = np.zeros(3), np.zeros(3)
    for step in range(25):
        if step in (2, 3, 11):
            policy.predict(observations)
            mask = np.arange(3) == step % 3
            options = {"reset_mask": mask.copy(), "feedback_delay": step % 4}
            observations, slots[mask], delays[mask] = envs.reset(options=options)[0], 0, step % 4
        actions = policy.predict(observations)[0]
        assert actions == pytest.approx(np.stack([1 / (slots + 1), delays + 1], axis=1))
        assert np.array_equal(policy.predict(observations)[0], actions)
        observations, _, _, truncated, _ = envs.step(actions)
        slots = (slots + 1) % (6 if mode is AutoresetMode.NEXT_STEP else 5)
        if mode is AutoresetMode.DISABLED and truncated.any():
            observations = envs.reset(options={"reset_mask": truncated})[0]


@pytest.mark.parametrize("name", ["A1", "AK", "Bayes", "HK"])
def test_a_lane_plays_as_it_would_alone_whatever_its_neighbours_do(name):
    system = {"initial_backlog": 25, "error_prob_range": (0, 0.3), "feedback_delay": 1}
    envs = make_vec(2, **system)
    policy, observations, backlogs = as_policy(name, envs), envs.reset(seed=0)[0], []
    for step in range(60):
        if step == 20:
            observations = envs.reset(seed=7, options={"reset_mask": np.array([True, False])})[0]
        observations, *_, info = envs.step(policy.predict(observations)[0])
        backlogs.append(info["backlog"].tolist())
    restarted, undisturbed = np.transpose(backlogs)
    assert restarted[20:].tolist() == played(name, make(**system), 40, seed=7).tolist()
    assert undisturbed.tolist() == played(name, make(**system), 60, seed=1).tolist()


def test_a_change_reaches_the_controller_with_the_episode_and_tunes_it_once():
    tunings = []

    class SelfTuning(Controller):
        def for_scenario(self, scenario):
            tunings.append(scenario.load)
            return Fixed(p=scenario.load)

    envs = make_vec(2, max_episode_steps=2, autoreset_mode="SameStep")
    policy, observations, sent = as_policy(SelfTuning(), envs), envs.reset(seed=0)[0], []
    envs.set_attr("load", [0.1, 0.2])
    for _ in range(6):
        observations, *_ = envs.step(actions := policy.predict(observations)[0])
        sent.append(actions[:, 0])
    assert np.array(sent) == pytest.approx(np.array([[0.1, 0.1]] * 2 + [[0.1, 0.2]] * 4))
    assert tunings == [0.1, 0.2]


def test_a_controller_without_reset_begins_each_episode_as_it_was_given():
    class Counting:
        calls = 0

        def act(self, view):
            self.calls += 1
            return 1, self.calls

    envs = make_vec(1, max_episode_steps=3)
    assert played(Counting(), envs, 7, "replicas", seed=0)[4:, 0].tolist() == [1, 2, 3]


def test_two_policies_of_one_object_do_not_share_its_memory():
    clock, envs = Clock(), [make(), make()]
    policies = [as_policy(clock, env) for env in envs]
    observations = [env.reset(seed=0)[0] for env in envs]
    for which in (0, 0, 1, 0, 1):
        action = policies[which].predict(observations[which])[0]
        observations[which] = envs[which].step(action)[0]
    assert clock.slots.tolist() == [3]


def test_a_real_controller_sees_nothing_hidden_even_where_the_observation_does():
    class Prying(Controller):
        def act(self, view):
            assert np.isnan([view.arrival_rate, view.error_prob]).all()
            assert view.records.base is None
            return view.active, 1

    with pytest.raises(PermissionError, match="hidden"):
        played(Prying(), make(scenario="blind", obs_mode="oracle"), 1)


def test_wrappers_of_observations_and_bystanders_change_nothing():
    def wrapped():
        env = wrappers.FrameStackObservation(wrappers.NormalizeObservation(make(load=0.25)), 3)
        space = spaces.Dict({"seen": env.observation_space})
        env = wrappers.TransformObservation(env, lambda seen: {"seen": seen}, space)
        return wrappers.ClipAction(wrappers.RecordEpisodeStatistics(env))

    expected = played("AK", make(load=0.25), 40, seed=0).tolist()
    assert played("AK", wrapped(), 40, seed=0).tolist() == expected
    as_text = wrappers.TransformObservation(make(load=0.25), str, spaces.Text(99))
    assert played("AK", as_text, 40, seed=0).tolist() == expected
    envs = wrappers.vector.NormalizeReward(SyncVectorEnv([wrapped] * 2))
    assert played("AK", envs, 40, seed=0)[:, 0].tolist() == expected


def test_a_video_is_recorded(tmp_path):
    pytest.importorskip("moviepy")
    env = wrappers.RecordVideo(make(render_mode="rgb_array"), str(tmp_path / "videos"))
    played("AK", env, 3, seed=0)
    env.close()
    assert [path.suffix for path in (tmp_path / "videos").iterdir()] == [".mp4"]


def test_evaluate_policy_takes_it_in_every_kind_of_environment():
    pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

    from mcra_gym.agents import make_vec_env

    keywords = {"load": 0.25, "max_episode_steps": 30}
    returns = [-played("AK", make(**keywords), 30, seed=seed).sum() / 10 for seed in (0, 1)]

    def scored(env, episodes=2):
        policy = as_policy("AK", env)
        return evaluate_policy(policy, env, episodes, return_episode_rewards=True)[0]

    dummy = DummyVecEnv([lambda: Monitor(make(**keywords))] * 2)
    for envs in (make_vec_env("MCRA-v0", 2, **keywords), dummy):
        for wrapped in (envs, VecFrameStack(VecNormalize(envs), 2)):
            wrapped.seed(0)
            assert scored(wrapped, 4)[:2] == pytest.approx(returns)
    single = Monitor(make(**keywords))
    single.reset(seed=0)
    assert len(set(scored(single, 3))) == 3


def test_environments_that_cannot_work_are_refused():
    workers = AsyncVectorEnv([partial(gymnasium.make, "mcra_gym:MCRA-v0")])
    workers.close()
    one = np.float32(1)
    for env, message in [
        (workers, "AsyncVectorEnv live in other processes"),
        (wrappers.RescaleAction(make(), -one, one), "RescaleAction changes actions"),
        (SyncVectorEnv([lambda: wrappers.StickyAction(make(), 0.5)]), "StickyAction changes"),
        (wrappers.vector.TransformAction(make_vec(2), abs), "TransformAction changes"),
        (gymnasium.make("CartPole-v1"), "must be an environment of mcra_gym"),
        ("MCRA-v0", "must be an environment of mcra_gym"),
    ]:
        with pytest.raises(InputError, match=message):
            as_policy("AK", env)


def test_a_policy_that_has_lost_track_of_its_environment_says_so():
    env, other = make(initial_backlog=5), make(initial_backlog=5)
    policy, observation = as_policy(AK(), env), other.reset(seed=0)[0]
    with pytest.raises(InputError, match="reset the env"):
        policy.predict(observation)
    action = policy.predict(env.reset(seed=0)[0])[0]
    with pytest.raises(InputError, match="has not moved"):
        policy.predict(other.step(action)[0])
    with pytest.raises(InputError, match=r"1 lanes, .* shape \(2, 4\)"):
        policy.predict(np.stack([observation] * 2))
    env.step(action)
    observation = env.step(action)[0]
    for late in (policy, as_policy("AK", env)):
        with pytest.raises(InputError, match="missed a slot"):
            late.predict(observation)
    assert np.array_equal(policy.predict(env.reset(seed=0)[0])[0], action)


@pytest.mark.parametrize("steps", [0, 1])
@pytest.mark.parametrize("kind", ["single", "wrapped", "native", "sync"])
def test_counts_that_are_not_those_of_its_environment_are_refused(kind, steps):
    env = {
        "single": make,
        "wrapped": lambda: wrappers.ClipReward(wrappers.RecordEpisodeStatistics(make()), -1, 0),
        "native": lambda: wrappers.vector.RecordEpisodeStatistics(make_vec(1)),
        "sync": lambda: SyncVectorEnv([make]),
    }[kind]()
    policy, observation = as_policy("AK", env), env.reset(seed=0)[0]
    for _ in range(steps):
        observation = env.step(policy.predict(observation)[0])[0]
    with pytest.raises(InputError, match="not the latest observation"):
        policy.predict(np.reshape([0, 0, 10, 0], observation.shape))
    assert policy.predict(observation.tolist())[0] in env.action_space


@pytest.mark.parametrize("steps", [False, True])
def test_behind_an_unknown_wrapper_an_observation_that_never_changes_warns(steps):
    env = wrappers.NormalizeObservation(make(load=0.25))
    policy = as_policy("AK", env)
    env.reset(seed=0)

    def predict_often():
        for _ in range(50):
            action = policy.predict([0, 0, 10, 0])[0]
            if steps:
                env.step(action)

    with pytest.warns(InputWarning, match="same observation throughout") as caught:
        predict_often()
    assert len(caught) == 1


def test_an_idle_system_behind_an_unknown_wrapper_does_not_warn():
    env = wrappers.FrameStackObservation(make(load=0), 2)
    assert not played("AK", env, 50, seed=0).any()


@pytest.mark.parametrize(
    ("control", "message"),
    [
        ((1.5, 1), r"p must be in \[0, 1\]"),
        ((1, 11), "from 1 to 10"),
        ((np.ones(3), 1), r"shape \(2,\)"),
        ((1, 1, 1), "the pair"),
        (("high", 1), "p must be numbers"),
        (None, "the pair"),
    ],
)
def test_a_bad_control_is_refused_and_never_clipped(control, message):
    class Bad(Controller):
        def act(self, view):
            return control

    with pytest.raises(InputError, match=message):
        played(Bad(), make_vec(2, action_mode="normalized"), 1)


def test_a_controller_that_cannot_be_copied_works_until_lanes_part():
    clock = Clock()
    clock.lock = threading.Lock()
    assert played(clock, make_vec(2, max_episode_steps=2), 5, "p", seed=0)[-1].tolist() == [0.5] * 2
    with pytest.raises(InputError, match="cannot copy this Clock"):
        played(clock, make_vec(2), 1, options={"load": [0.1, 0.2]})
