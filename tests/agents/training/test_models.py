"""A model is scored as it was trained, however it is passed, or the message says what to do."""

import copy
import functools
import pickle
import random
import shutil

import cloudpickle
import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers

import mcra_gym
from mcra_gym import EnvPolicy, InputError, Setting, evaluate
from mcra_gym.agents import ModelPolicy
from mcra_gym.agents.training.recipes import make_recipe
from mcra_gym.control.loading import load_controller
from mcra_gym.envs.single import RandomAccessEnv

sb3 = pytest.importorskip("stable_baselines3")
sb3_contrib = pytest.importorskip("sb3_contrib")
import torch  # noqa: E402
from stable_baselines3.common.vec_env import (  # noqa: E402
    DummyVecEnv,
    SubprocVecEnv,
    VecFrameStack,
    VecNormalize,
)

pytestmark = pytest.mark.slow

export_agent, make_vec_env = mcra_gym.agents.export_agent, mcra_gym.agents.make_vec_env
ONE = np.float32(1)


def trained_in(env, **keywords):
    """A model that has taken a few steps, with weights large enough for its actions to vary."""
    policy = "MultiInputPolicy" if isinstance(env.observation_space, spaces.Dict) else "MlpPolicy"
    model = sb3.A2C(policy, env, seed=0, policy_kwargs={"net_arch": [16]})
    for weights in model.policy.parameters():
        weights.data.normal_(0, 0.2)
    return model.learn(40, **keywords)


def score(source):
    result = evaluate(source, scenario="paper", slots=400, warmup=5)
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
        told.append(bare.engine.actions.numbers(action))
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
        found = [actions.rows(policy.predict(batch), 2)[1] for batch in lanes]
        np.testing.assert_allclose(found, told, atol=1e-4)


@pytest.mark.parametrize("name", ["ladder", "normalized", "stacked", "stack of normalized"])
def test_a_zip_is_scored_with_its_wrappers_and_refused_without_them(tmp_path, name):
    model = trained_in(env := WRAPPED[name]())
    model.save(path := tmp_path / "mine.zip")
    assert score(ModelPolicy(path, env)) == score(model)
    with pytest.raises(InputError, match=r"wrap env as in training|the env of its training"):
        ModelPolicy(path, single())


class Mirrored(gymnasium.ActionWrapper):
    def action(self, action):
        return -action


def test_a_model_without_an_environment_asks_for_it(tmp_path):
    model = trained_in(Mirrored(single()))  # nothing in the file shows this wrapper
    model.save(path := tmp_path / "mine.zip")
    for use in (score, ModelPolicy, lambda source: export_agent(source, tmp_path / "mine.json")):
        with pytest.raises(InputError, match=r"--env ID.*ModelPolicy\('.*mine.zip', env\)"):
            use(path)
        with pytest.raises(InputError, match=r"holds no environment.*ModelPolicy\(model, env\)"):
            use(sb3.A2C.load(path))
    expected = score(model)
    assert score(ModelPolicy(path, Mirrored(single()))) == expected
    assert score(sb3.A2C.load(path, Mirrored(single()))) == expected
    assert score(ModelPolicy(path, single())) != expected


def test_only_the_models_that_a_training_wrote_go_by_its_record(trained, tmp_path):
    folder = shutil.copytree(trained, tmp_path / "run")
    env = mcra_gym.agents.training.learning.new_model(make_recipe(lanes=1), seed=0).env
    for name in ("model.zip", "checkpoint.zip"):
        assert score(folder / name) == score(ModelPolicy(folder / name, env))
    with pytest.raises(InputError, match="--env ID"):
        score(shutil.copy(folder / "model.zip", folder / "tuned.zip"))


def test_an_env_with_equal_spaces_and_other_modes_is_refused(tmp_path):
    trained_in(rescaled(obs_mode="features")).save(path := tmp_path / "mine.zip")
    with pytest.raises(InputError, match="made for action_mode='literal'"):
        ModelPolicy(path, single())


class Peeking(gymnasium.ObservationWrapper):
    def observation(self, observation):
        return observation + self.unwrapped.engine.state.hidden["backlog"][0]


class ShowingReward(gymnasium.ObservationWrapper):
    def observation(self, observation):
        return observation

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation + reward, reward, *rest


class Repeating(Mirrored):
    def step(self, action):
        super().step(action)
        return super().step(action)


class Monitor(Shaped):
    """Named like a wrapper that is known to be harmless."""

    step = Shaped.step


class Shifting(VecNormalize):
    def step_wait(self):
        observations, *rest = super().step_wait()
        return observations + 1, *rest


@pytest.mark.parametrize(
    "kind", [Peeking, wrappers.TimeAwareObservation, Shaped, ShowingReward, Repeating, Monitor]
)
def test_a_wrapper_that_cannot_be_replayed_is_refused(kind):
    with pytest.raises(InputError, match=f"{kind.__name__}.*EnvPolicy"):
        score(trained_in(kind(single())))


def test_a_step_is_refused_wherever_it_was_put():
    patched = single()
    patched.step = lambda action: patched.env.step(-action)
    for env in (patched, Shifting(in_vec(single()))):
        with pytest.raises(InputError, match=f"cannot replay the wrapper {type(env).__name__}"):
            score(trained_in(env))


def test_a_wrapper_that_only_shapes_rewards_can_be_left_out():
    model = trained_in(Shaped(single()))
    by_hand = EnvPolicy(
        lambda seen: model.predict(seen, deterministic=True)[0], "features", "normalized"
    )
    assert score(ModelPolicy(model, single())) == score(by_hand)


def test_action_masks_are_refused():
    model = sb3_contrib.MaskablePPO("MlpPolicy", single(action_mode="discrete"))
    with pytest.raises(InputError, match="action masks"):
        score(model)


def test_wrappers_in_other_processes_are_asked_for():
    for make, name in ((rescaled, "RescaleAction"), (lambda: Shaped(single()), "Shaped")):
        model = trained_in(envs := SubprocVecEnv([make], start_method="fork"))
        with pytest.raises(InputError, match=f"{name} is out of reach"):
            score(model)
        envs.close()
    model = trained_in(envs := SubprocVecEnv([single], start_method="fork"))
    expected = score(model)
    envs.close()
    with pytest.raises(InputError, match=r"out of reach.*ModelPolicy\(model, env\)"):
        score(model)
    assert score(ModelPolicy(model, single())) == expected


class OwnStep(RandomAccessEnv):
    def step(self, action):
        return super().step(action / 2)


class OwnReset(RandomAccessEnv):
    def reset(self, **keywords):
        return super().reset(**keywords | {"options": {"load": 0.2}})


class Holding(gymnasium.Env):
    def __init__(self, env):
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.reset, self.step = env.reset, env.step


def test_an_environment_with_a_step_of_its_own_is_refused():
    modes = {"obs_mode": "features", "action_mode": "normalized"}
    for env in (OwnStep(**modes), Holding(single())):
        refusal = f"step of the environment {type(env).__name__}"
        with pytest.raises(InputError, match=refusal):
            score(trained_in(env))
        with pytest.raises(InputError, match=refusal):
            mcra_gym.agents.WrappedPolicy(np.tanh, env)
    model = trained_in(OwnReset(**modes))
    assert score(model) == score(ModelPolicy(model, single()))


@pytest.fixture(scope="module")
def normalized():
    return trained_in(VecNormalize(make_vec_env(n_envs=4, seed=0)))


def test_missing_statistics_are_asked_for_in_ways_that_work(normalized, tmp_path):
    normalized.save(path := tmp_path / "mine.zip")
    normalized.env.save(saved := tmp_path / "mine_vecnormalize.pkl")
    for use in (
        lambda: ModelPolicy(path, single()),
        lambda: ModelPolicy(normalized, single()),
        lambda: ModelPolicy(path, VecNormalize(make_vec_env())),
        lambda: score(sb3.A2C.load(path, make_vec_env())),
        lambda: score(sb3.A2C.load(path, VecNormalize(make_vec_env()))),
        lambda: export_agent(sb3.A2C.load(path, single()), tmp_path / "mine.json"),
    ):
        with pytest.raises(InputError, match=r"VecNormalize.*normalizer="):
            use()

    expected = score(normalized)
    for normalizer in (saved, str(saved), normalized.env):
        for env in (single(), VecNormalize(make_vec_env())):
            assert score(ModelPolicy(path, env, normalizer=normalizer)) == expected
    assert score(sb3.A2C.load(path, VecNormalize.load(saved, make_vec_env()))) == expected
    assert score(ModelPolicy(path, single(), normalizer=False)) != expected


def test_statistics_are_refused_for_a_model_that_had_none(normalized, tmp_path):
    trained_in(single()).save(path := tmp_path / "mine.zip")
    with pytest.raises(InputError, match="trained without VecNormalize"):
        ModelPolicy(path, single(), normalizer=normalized.env)


def test_a_subclass_of_the_normalizer_is_never_taken_for_the_plain_one(tmp_path):
    model = trained_in(envs := WRAPPED["subclass"]())
    assert score(ModelPolicy(model, single(), normalizer=envs)) == score(model)
    envs.save(tmp_path / "halving.pkl")
    with pytest.raises(InputError, match="no plain VecNormalize"):
        ModelPolicy(model, single(), normalizer=tmp_path / "halving.pkl")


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
    if norm_obs or (norm_obs is False and algorithm == "A2C"):  # its file shows no norm_obs
        with pytest.raises(InputError, match="under VecNormalize"):
            ModelPolicy(path, single())
    else:
        assert score(ModelPolicy(path, single())) == score(model)
    if not norm_obs:
        assert score(ModelPolicy(path, single(), normalizer=False)) == score(model)


def test_every_form_of_a_model_gives_one_score(tmp_path):
    model = trained_in(single())
    model.save(path := tmp_path / "mine.zip")
    forms = [
        model.policy,
        model.predict,
        model.policy.predict,
        functools.partial(model.predict, deterministic=True),
        pickle.loads(pickle.dumps(load_controller(model.policy))),
        ModelPolicy(str(path), single()),
        ModelPolicy(path, gymnasium.make_vec("MCRA-Train-v0", 2)),
    ]
    assert {score(form) for form in forms} == {score(model)}


def test_a_policy_whose_model_is_gone_needs_its_environment():
    policy = copy.deepcopy(sb3.A2C("MlpPolicy", single(), seed=0).policy)
    with pytest.raises(InputError, match="holds no environment"):
        score(policy)
    controllers, suite = {"mine": ModelPolicy(policy, single())}, {"calm": {"load": 0.03}}
    table = mcra_gym.benchmark(controllers, suite, slots=2000, workers=1, progress=False)
    assert table.row("calm", "mine")["status"] in ("ok", "metastable")


def test_a_model_in_an_env_policy_is_sent_back():
    model = trained_in(single())
    for predict in (model, model.policy, model.predict, lambda batch: model.predict(batch)):
        with pytest.raises(InputError, match="pass the model itself"):
            score(EnvPolicy(predict, "features", "normalized"))


def test_a_recurrent_or_batch_normalized_zip_scores_as_its_model(tmp_path):
    for model in (
        sb3_contrib.RecurrentPPO(
            "MlpLstmPolicy", single(), seed=0, policy_kwargs={"lstm_hidden_size": 8}
        ),
        sb3_contrib.CrossQ("MlpPolicy", single(), seed=0, buffer_size=9),
    ):
        model.save(tmp_path / "mine.zip")
        stored = ModelPolicy(tmp_path / "mine.zip", single())
        assert score(stored) == score(model.policy) == score(model)


def test_a_wrapped_model_travels_without_its_log_file(tmp_path):
    logged = sb3.common.monitor.Monitor(single(), str(tmp_path / "log"))
    model = trained_in(wrappers.FlattenObservation(wrappers.FrameStackObservation(logged, 2)))
    assert score(pickle.loads(pickle.dumps(load_controller(model)))) == score(model)
    logged.close()


def test_the_fingerprint_follows_the_wrappers():
    model = trained_in(rescaled())
    envs = rescaled(), rescaled(), Smoothed(rescaled()), Mirrored(rescaled())
    first, *others = (ModelPolicy(model, env).fingerprint() for env in envs)
    assert [first == other for other in others] == [True, False, False]
    score(policy := ModelPolicy(model, envs[2]))
    assert policy.fingerprint() == others[1]


def test_the_fingerprint_follows_the_modes():
    model = trained_in(single())
    for space in (model.observation_space, model.action_space):  # as a model of version 1 has them
        del space.action_mode
    envs = single(), single(action_mode="relative")
    assert len({ModelPolicy(model, env).fingerprint() for env in envs}) == 2


def test_the_callers_generators_are_left_alone(normalized, tmp_path):
    def draws(between):
        sb3.common.utils.set_random_seed(5)
        between()
        return random.random(), np.random.rand(), torch.rand(1).item()  # noqa: NPY002

    def work():
        score(policy := ModelPolicy(tmp_path / "mine.zip", normalized.env))
        export_agent(policy, tmp_path / "mine.json")
        pickle.loads(pickle.dumps(load_controller(normalized)))
        mcra_gym.agents.environment_share(steps=1)

    normalized.save(tmp_path / "mine.zip")
    assert draws(work) == draws(lambda: None)
