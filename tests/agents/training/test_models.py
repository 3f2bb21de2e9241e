"""A model is scored as it was trained, however it is passed, or the message says what to do."""

import functools
import pickle
import random
import shutil
from contextlib import nullcontext

import cloudpickle
import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers

import mcra_gym
from mcra_gym import EnvPolicy, InputError, Setting, evaluate
from mcra_gym.agents import ModelPolicy, WrapperWarning
from mcra_gym.agents.training.models.evidence import saw_changed_observations
from mcra_gym.control.loading import load_controller
from mcra_gym.envs.single import RandomAccessEnv
from mcra_gym.registration import ENVIRONMENTS

sb3 = pytest.importorskip("stable_baselines3")
sb3_contrib = pytest.importorskip("sb3_contrib")
import torch  # noqa: E402
from stable_baselines3.common.callbacks import (  # noqa: E402
    BaseCallback,
    CheckpointCallback,
    EvalCallback,
)
from stable_baselines3.common.vec_env import (  # noqa: E402
    DummyVecEnv,
    SubprocVecEnv,
    VecFrameStack,
    VecNormalize,
)

export_agent, make_vec_env = mcra_gym.agents.export_agent, mcra_gym.agents.make_vec_env
pytestmark = pytest.mark.filterwarnings("error::mcra_gym.agents.WrapperWarning")
ONE = np.float32(1)


def trained_in(env, **keywords):
    """A model that has taken a few steps, with weights large enough for its actions to vary."""
    policy = "MultiInputPolicy" if isinstance(env.observation_space, spaces.Dict) else "MlpPolicy"
    model = sb3.A2C(policy, env, seed=0, policy_kwargs={"net_arch": [16]})
    for weights in model.policy.parameters():
        weights.data.normal_(0, 0.2)
    return model.learn(40, **keywords)


def score(source):
    result = evaluate(source, slots=400, warmup=5)
    return result.throughput, result.replicas_per_message


def single(**modes):
    return gymnasium.make("MCRA-Train-v0", **modes)


def rescaled(env_id="MCRA-v0", **modes):
    return wrappers.RescaleAction(gymnasium.make(env_id, **modes), -ONE, ONE)


class Smoothed(gymnasium.ObservationWrapper):
    def reset(self, **keywords):
        self.mean = 0
        return super().reset(**keywords)

    def observation(self, observation):
        self.mean = (self.mean + observation / self.unwrapped.scenario.channels) / 2
        return self.mean


class Ladder(gymnasium.ActionWrapper):
    action_space = spaces.MultiDiscrete([2, 5])

    def action(self, action):
        return 1 / (action[0] + 1), action[1] + 1


class Halving(VecNormalize):
    def normalize_obs(self, obs):
        return super().normalize_obs(obs) / 2


class Shaped(gymnasium.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, 2 * reward, *rest


def as_dict(env):
    space = spaces.Dict({"seen": env.observation_space})
    return wrappers.TransformObservation(env, lambda seen: {"seen": seen}, space)


def in_vec(env):
    return DummyVecEnv([lambda: env])


WRAPPED = {
    "rescaled": rescaled,
    "ladder": lambda: Ladder(gymnasium.make("MCRA-v0")),
    "two action wrappers": lambda: wrappers.TransformAction(rescaled(), lambda a: a / 2, None),
    "hybrid": lambda: wrappers.TransformAction(
        single(action_mode="hybrid"), lambda pair: (np.cos(pair[:1]), 2), single().action_space
    ),
    "normalized": lambda: wrappers.NormalizeObservation(single()),
    "remembering": lambda: Smoothed(rescaled()),
    "delayed": lambda: wrappers.DelayObservation(single(), 2),
    "stacked": lambda: wrappers.FrameStackObservation(single(), 3),
    "flattened": lambda: wrappers.FlattenObservation(wrappers.FrameStackObservation(single(), 2)),
    "dict": lambda: VecNormalize(in_vec(as_dict(single()))),
    "stack of normalized": lambda: VecFrameStack(VecNormalize(in_vec(single())), 3),
    "normalized stack": lambda: VecNormalize(VecFrameStack(in_vec(rescaled()), 6)),
    "subclass": lambda: Halving(in_vec(single())),
    "rewards only": lambda: VecNormalize(in_vec(wrappers.ClipReward(single(), 0)), norm_obs=False),
}


def episode(model, steps=12):
    """What the bare environment shows and is told, while the model plays in its wrappers."""
    env, shown, told = model.get_env(), [], []
    bare = env.unwrapped.envs[0].unwrapped
    if normalizer := model.get_vec_normalize_env():
        normalizer.training = False
    env.unwrapped.envs[0].set_wrapper_attr("update_running_mean", False)

    def reset(**keywords):
        outcome = type(bare).reset(bare, **keywords)
        shown.append(outcome[0])
        return outcome

    def step(action):
        outcome = type(bare).step(bare, action)
        shown.append(outcome[0])
        told.append(bare.engine.actions.pair(action))
        return outcome

    bare.reset, bare.step = reset, step
    observations = env.reset()
    for _ in range(steps):
        observations = env.step(model.predict(observations, deterministic=True)[0])[0]
    del bare.reset, bare.step
    return np.array(shown[:-1]), np.array(told), bare.engine.actions


@pytest.mark.parametrize("name", WRAPPED)
def test_each_lane_acts_as_the_model_does_in_its_wrappers(name):
    model = trained_in(WRAPPED[name]())
    shown, told, actions = episode(model)
    assert len(np.unique(told, axis=0)) > 1
    sent = cloudpickle.loads(cloudpickle.dumps(load_controller(model.policy)))
    for policy in (load_controller(model), sent, sent):
        policy.reset(Setting.of(mcra_gym.Scenario()), 2)
        lanes = np.stack([shown[::-1], shown], axis=1)
        found = [actions.pairs(policy.predict(batch), 2)[1] for batch in lanes]
        np.testing.assert_allclose(found, told, atol=1e-4)


@pytest.mark.parametrize("name", ["ladder", "normalized", "stacked", "stack of normalized"])
def test_a_zip_is_refused_without_its_wrappers_and_scored_with_them(tmp_path, name):
    model = trained_in(env := WRAPPED[name]())
    model.save(path := tmp_path / "mine.zip")
    with pytest.raises(InputError, match=r"wrapper.*ModelPolicy\(model, env\)"):
        score(path)
    assert score(ModelPolicy(path, env)) == score(model)
    with pytest.raises(InputError, match="wrap env as in training"):
        ModelPolicy(path, single())


def test_a_zip_that_saw_changed_observations_is_refused(tmp_path):
    model = trained_in(env := Smoothed(single()))
    model.save(path := tmp_path / "mine.zip")
    with pytest.raises(InputError, match="changed observations"):
        score(path)
    assert score(ModelPolicy(path, env)) == score(model)


@pytest.mark.parametrize("obs_mode", ["counts", "history", "features", "oracle"])
def test_no_environments_own_observations_are_taken_for_changed_ones(obs_mode):
    class Model:
        pass

    for env_id in ENVIRONMENTS:
        env = make_vec_env(env_id, 8, seed=0, obs_mode=obs_mode, action_mode="normalized")
        actions = np.random.default_rng(0).uniform(-1, 1, (20, 8, 2))
        Model.observation_space = env.observation_space
        Model._last_obs = np.concatenate([env.reset(), *(env.step(each)[0] for each in actions)])
        assert not saw_changed_observations(Model)
        Model._last_obs = Model._last_obs / 7
        assert saw_changed_observations(Model)


def test_a_zip_that_may_have_been_rescaled_says_so(tmp_path):
    model = trained_in(rescaled())
    vars(model.observation_space).pop("action_mode", None)
    model.save(path := tmp_path / "mine.zip")
    with pytest.warns(WrapperWarning, match="RescaleAction"):
        assert score(path) != score(model)
    assert score(ModelPolicy(path, rescaled())) == score(model)


def test_a_zip_whose_space_remembers_another_action_mode_is_refused(tmp_path):
    env = rescaled(obs_mode="features")
    trained_in(env).save(path := tmp_path / "mine.zip")
    with pytest.raises(InputError, match="RescaleAction"):
        score(path)


def test_wrappers_that_cannot_be_applied_are_named():
    class Peeking(gymnasium.ObservationWrapper):
        def observation(self, observation):
            return observation + self.unwrapped.engine.state.hidden["backlog"][0]

    with pytest.raises(InputError, match=r"Peeking.*EnvPolicy"):
        score(trained_in(Peeking(single())))
    with pytest.raises(InputError, match=r"TimeAwareObservation.*EnvPolicy"):
        score(trained_in(wrappers.TimeAwareObservation(single())))
    with pytest.warns(WrapperWarning, match="Shaped"):
        score(trained_in(Shaped(single())))


@pytest.mark.slow
def test_wrappers_in_other_processes_are_named():
    model = trained_in(envs := SubprocVecEnv([rescaled], start_method="fork"))
    with pytest.raises(InputError, match="RescaleAction is out of reach"):
        score(model)
    envs.close()
    with pytest.warns(WrapperWarning, match="closed"), pytest.raises(InputError, match="Rescale"):
        ModelPolicy(model)
    assert ModelPolicy(model, rescaled()).action_mode == "literal"


@pytest.fixture(scope="module")
def normalized():
    return trained_in(VecNormalize(make_vec_env(n_envs=4, seed=0)))


@pytest.mark.parametrize("name", ["mine.pkl", "vec_normalize.pkl", "mine/vecnormalize.pkl"])
def test_statistics_beside_a_zip_are_found(normalized, tmp_path, name):
    normalized.save(tmp_path / "mine")
    (tmp_path / name).parent.mkdir(exist_ok=True)
    normalized.env.save(tmp_path / name)
    trained_in(VecNormalize(make_vec_env(n_envs=4, load=0.2))).env.save(tmp_path / "another.pkl")
    assert score(tmp_path / "mine") == score(normalized)
    assert score(export_agent(tmp_path / "mine", tmp_path / "mine.json")) == score(normalized)


def test_a_checkpoint_finds_the_statistics_of_its_step(tmp_path):
    saving = CheckpointCallback(4, tmp_path, save_vecnormalize=True)
    trained_in(VecNormalize(make_vec_env(n_envs=4, seed=0)), callback=saving)
    for steps in (16, 32):
        (normalize,) = ModelPolicy(tmp_path / f"rl_model_{steps}_steps.zip").wrapping.transforms
        assert round(normalize.statistics.count) == steps + 4


class Saving(BaseCallback):
    def __init__(self, envs, path):
        super().__init__()
        self.envs, self.path = envs, path

    def _on_step(self):
        self.envs.save(self.path)
        return True


def off_policy(algorithm, env):
    kind = getattr(sb3, algorithm, None) or getattr(sb3_contrib, algorithm)
    small = {"learning_starts": 20, "batch_size": 16, "policy_kwargs": {"net_arch": [16]}}
    return kind("MlpPolicy", env, seed=0, buffer_size=500, **small)


@pytest.mark.parametrize(
    ("algorithm", "lanes", "obs_mode", "saves_copy", "calls"),
    [
        ("A2C", 1, "features", False, 1),
        ("A2C", 4, "counts", False, 2),
        ("A2C", 4, "features", True, 1),
        ("SAC", 2, "history", False, 1),
    ],
)
def test_statistics_that_a_callback_saves_with_the_best_model_are_found(
    tmp_path, algorithm, lanes, obs_mode, saves_copy, calls
):
    def envs(**keywords):
        modes = {"obs_mode": obs_mode, "action_mode": "literal", "max_episode_steps": 30}
        return VecNormalize(make_vec_env(n_envs=lanes, seed=0, load=0.2, **modes), **keywords)

    training, evaluation = envs(), envs(training=False)
    model = off_policy(algorithm, training) if algorithm == "SAC" else None
    model = model or sb3.A2C("MlpPolicy", training, seed=0)
    saving = Saving(evaluation if saves_copy else training, tmp_path / "vecnormalize.pkl")
    best = EvalCallback(
        evaluation, saving, eval_freq=23, best_model_save_path=tmp_path, verbose=0, warn=False
    )
    for call in range(calls):
        model.learn(30 * lanes, callback=best if call == calls - 1 else None)
    training.save(tmp_path / "final.pkl")
    (normalize,) = ModelPolicy(tmp_path / "best_model.zip").wrapping.transforms
    assert round(normalize.statistics.count) == (24 + 31 * (calls - 1)) * lanes
    (tmp_path / "vecnormalize.pkl").unlink()
    with pytest.raises(InputError, match=r"nothing ties final\.pkl"):
        ModelPolicy(tmp_path / "best_model.zip")


@pytest.mark.parametrize("norm_obs", [False, True])
@pytest.mark.parametrize(
    ("algorithm", "modes"),
    [
        ("SAC", {}),
        ("TD3", {"obs_mode": "counts"}),
        ("TQC", {"obs_mode": "counts", "scenario": "varying"}),
        ("DQN", {"obs_mode": "history", "action_mode": "discrete"}),
    ],
)
def test_an_off_policy_model_loaded_into_a_bare_env_shows_its_normalizer(
    tmp_path, algorithm, modes, norm_obs
):
    model = off_policy(algorithm, VecNormalize(in_vec(single(**modes)), norm_obs=norm_obs))
    model.learn(40).save(path := tmp_path / "mine.zip")
    loaded = type(model).load(path, single(**modes))
    if norm_obs:
        with pytest.warns(WrapperWarning, match="without its statistics"):
            ModelPolicy(loaded)
    assert not ModelPolicy(loaded, normalizer=False if norm_obs else None).wrapping.transforms


@pytest.mark.parametrize("norm_obs", [False, True])
def test_an_off_policy_zip_behind_other_wrappers_shows_its_normalizer(tmp_path, norm_obs):
    envs = VecNormalize(in_vec(WRAPPED["stacked"]()), norm_obs=norm_obs)
    off_policy("SAC", envs).learn(25).save(path := tmp_path / "mine.zip")
    with pytest.warns(WrapperWarning, match="VecNormalize") if norm_obs else nullcontext():
        assert len(ModelPolicy(path, WRAPPED["stacked"]()).wrapping.transforms) == 1


class OwnStep(RandomAccessEnv):
    def step(self, action):
        return super().step(action / 2)


class OwnReset(RandomAccessEnv):
    def reset(self, **keywords):
        return super().reset(**keywords)


class OwnName(RandomAccessEnv):
    pass


class Holding(gymnasium.Env):
    def __init__(self, env):
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.reset, self.step = env.reset, env.step


@pytest.mark.parametrize("kind", [OwnStep, OwnReset])
def test_a_subclass_with_rules_of_its_own_is_named(tmp_path, kind):
    model = trained_in(env := kind(obs_mode="features", action_mode="normalized"))
    model.save(path := tmp_path / "mine.zip")
    for use in (
        lambda: score(model),
        lambda: score(path),
        lambda: score(sb3.A2C.load(path, single())),
        lambda: ModelPolicy(trained_in(single()), env),
        lambda: export_agent(path, tmp_path / "mine.json"),
        lambda: mcra_gym.agents.WrappedPolicy(np.tanh, env),
    ):
        with pytest.warns(WrapperWarning, match=f"stock rules.*{kind.__name__}"):
            use()


def test_only_an_environment_that_may_step_otherwise_is_named():
    ModelPolicy(trained_in(OwnName(obs_mode="features", action_mode="normalized")))
    with pytest.warns(WrapperWarning, match="Holding"):
        ModelPolicy(trained_in(Holding(single())))


def test_missing_statistics_are_asked_for_in_ways_that_work(normalized, tmp_path):
    normalized.save(path := tmp_path / "mine.zip")
    trained_in(VecNormalize(make_vec_env(n_envs=4, load=0.2))).env.save(tmp_path / "another.pkl")
    with pytest.raises(InputError, match=r"VecNormalize.*mine_vecnormalize.pkl.*another.pkl"):
        export_agent(path, tmp_path / "mine.json")
    for source in (path, sb3.A2C.load(path), sb3.A2C.load(path, VecNormalize(make_vec_env()))):
        with pytest.raises(InputError, match="VecNormalize"):
            score(source)
    with pytest.warns(WrapperWarning, match="VecNormalize"):
        score(sb3.A2C.load(path, make_vec_env()))

    normalized.env.save(saved := tmp_path / "statistics")
    expected = score(normalized)
    for normalizer in (saved, str(saved), normalized.env):
        assert score(ModelPolicy(path, normalizer=normalizer)) == expected
    assert score(ModelPolicy(path, normalizer=False)) != expected
    shutil.move(saved, tmp_path / "mine_vecnormalize.pkl")
    assert score(path) == score(ModelPolicy(path, VecNormalize(make_vec_env()))) == expected


def test_new_statistics_are_not_taken_for_those_of_the_training():
    model = trained_in(WRAPPED["normalized"]())
    with pytest.raises(InputError, match="obs_rms"):
        ModelPolicy(model, env := WRAPPED["normalized"]())
    env.obs_rms = model.env.get_attr("obs_rms")[0]
    assert score(ModelPolicy(model, env)) == score(model)


def test_a_file_of_statistics_runs_no_code(normalized, tmp_path):
    class Touching:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    (tmp_path / "own.pkl").write_bytes(pickle.dumps(["VecNormalize", Touching()]))
    with pytest.raises(InputError, match="cannot read VecNormalize"):
        ModelPolicy(normalized, normalizer=tmp_path / "own.pkl")
    assert not (tmp_path / "touched").exists()


@pytest.mark.parametrize("norm_obs", [None, False, True])
@pytest.mark.parametrize("algorithm", ["A2C", "SAC"])
def test_only_normalized_observations_need_statistics(tmp_path, algorithm, norm_obs):
    env = make_vec_env(seed=0)
    env = env if norm_obs is None else VecNormalize(env, norm_obs=norm_obs)
    model = getattr(sb3, algorithm)("MlpPolicy", env, seed=0).learn(10)
    model.save(path := tmp_path / "mine.zip")
    if norm_obs:
        with pytest.raises(InputError, match="VecNormalize"):
            score(path)
    else:
        assert score(path) == score(model)


def test_every_form_of_a_model_gives_one_score(tmp_path):
    model = trained_in(single())
    for name in ("mine", "rate_0.5", "logs"):
        model.save(tmp_path / name)
    (tmp_path / "logs").mkdir()
    forms = [
        model.policy,
        model.predict,
        model.policy.predict,
        functools.partial(model.predict, deterministic=True),
        pickle.loads(pickle.dumps(load_controller(model.policy))),
        str(tmp_path / "mine"),
        *(tmp_path / name for name in ("mine", "mine.zip", "rate_0.5", "logs")),
    ]
    assert {score(form) for form in forms} == {score(model)}


def test_a_policy_is_benchmarked_after_its_model_is_gone():
    policy = sb3.A2C("MlpPolicy", single(), seed=0).policy
    suite = {"calm": {"load": 0.03}}
    table = mcra_gym.benchmark({"mine": policy}, suite, slots=2000, workers=1, progress=False)
    assert table.row("calm", "mine")["status"] == "ok"


def test_a_model_in_an_env_policy_is_sent_back():
    model = trained_in(single())
    for predict in (model, model.policy, model.predict, lambda batch: model.predict(batch)):
        with pytest.raises(InputError, match="pass the model itself"):
            score(EnvPolicy(predict))


def test_a_recurrent_or_batch_normalized_zip_scores_as_its_model(tmp_path):
    for model in (
        sb3_contrib.RecurrentPPO(
            "MlpLstmPolicy", single(), seed=0, policy_kwargs={"lstm_hidden_size": 8}
        ),
        sb3_contrib.CrossQ("MlpPolicy", single(), seed=0, buffer_size=9),
    ):
        model.save(tmp_path / "mine.zip")
        assert score(tmp_path / "mine.zip") == score(model.policy) == score(model)


def test_a_wrapped_model_travels_without_its_log_file(tmp_path):
    logged = sb3.common.monitor.Monitor(single(), str(tmp_path / "log"))
    model = trained_in(wrappers.FlattenObservation(wrappers.FrameStackObservation(logged, 2)))
    assert score(pickle.loads(pickle.dumps(load_controller(model)))) == score(model)
    logged.close()


def test_the_fingerprint_follows_the_wrappers():
    model = trained_in(rescaled())
    envs = rescaled(), rescaled(), Smoothed(rescaled()), single(obs_mode="counts")
    first, *others = (ModelPolicy(model, env).fingerprint() for env in envs)
    assert [first == other for other in others] == [True, False, False]
    score(policy := ModelPolicy(model, envs[2]))
    assert policy.fingerprint() == others[1]


def test_the_callers_generators_are_left_alone(normalized, tmp_path):
    def draws(between):
        sb3.common.utils.set_random_seed(5)
        between()
        return random.random(), np.random.rand(), torch.rand(1).item()  # noqa: NPY002

    def work():
        score(tmp_path / "mine.zip")
        export_agent(tmp_path / "mine.zip", tmp_path / "mine.json")
        pickle.loads(pickle.dumps(load_controller(normalized)))
        mcra_gym.agents.environment_share(steps=1)

    normalized.save(tmp_path / "mine.zip")
    normalized.env.save(tmp_path / "mine.pkl")
    assert draws(work) == draws(lambda: None)
