import pickle

import gymnasium
import numpy as np
import pytest

import mcra_gym
from mcra_gym import InputError, evaluate
from mcra_gym.agents import Agent, ModelPolicy

pytestmark = pytest.mark.slow  # their kernels take long to compile

sb3 = pytest.importorskip("stable_baselines3")
sb3_contrib = pytest.importorskip("sb3_contrib")
export_agent, make_vec_env = mcra_gym.agents.export_agent, mcra_gym.agents.make_vec_env


def untrained(algorithm="PPO", env=None, **modes):
    """A model whose weights are large enough for its actions to vary."""
    kind = getattr(sb3, algorithm, None) or getattr(sb3_contrib, algorithm)
    model = kind("MlpPolicy", env or make_vec_env(**modes), seed=0)
    for weights in model.policy.parameters():
        weights.data.normal_(0, 0.2)
    return model


@pytest.mark.parametrize(
    ("algorithm", "obs_mode", "action_mode"),
    [
        ("PPO", "features", "normalized"),
        ("PPO", "counts", "literal"),
        ("SAC", "features", "relative"),
        ("A2C", "history", "discrete"),
        ("A2C", "history", "law"),
        ("SAC", "features", "literal"),
        ("TD3", "oracle", "normalized"),
        ("DQN", "features", "discrete"),
        ("QRDQN", "features", "discrete"),
        ("ARS", "features", "normalized"),
        ("ARS", "history", "discrete"),
        ("TQC", "history", "literal"),
        ("TRPO", "features", "normalized"),
    ],
)
def test_an_exported_agent_gives_the_models_actions(tmp_path, algorithm, obs_mode, action_mode):
    model = untrained(algorithm, obs_mode=obs_mode, action_mode=action_mode)
    model.save(tmp_path / "model.zip")
    policy = ModelPolicy(tmp_path / "model.zip", model.env)
    agent = Agent(export_agent(policy, tmp_path / "agent.json", channels=10))
    shape = (500, *model.observation_space.shape)
    observations = np.random.default_rng(0).random(shape, np.float32)
    expected = model.predict(observations, deterministic=True)[0]
    assert len(np.unique(expected)) > 1
    np.testing.assert_allclose(agent.predict(observations), expected, atol=1e-4)
    assert (agent.description["algorithm"], agent.oracle) == (algorithm, obs_mode == "oracle")
    assert agent.action_mode == action_mode


@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
def test_an_exported_agent_holds_its_normalizer_and_its_rescaling(tmp_path, algorithm):
    env = gymnasium.make("MCRA-v0", obs_mode="features")
    env = gymnasium.wrappers.RescaleAction(env, np.float32(-2), np.float32(3))
    env = sb3.common.vec_env.VecNormalize(sb3.common.vec_env.DummyVecEnv([lambda: env]), clip_obs=2)
    env.reset()
    seen = np.array([env.step(np.array([[3, -1]])) and env.old_obs[0] for _ in range(200)])
    assert abs(env.normalize_obs(seen)).max() == 2
    model = untrained(algorithm, env)
    actions = model.predict(env.normalize_obs(seen), deterministic=True)[0]
    agent = Agent(export_agent(model, tmp_path / "agent.json"))
    expected = [0, 1] + (actions + 2) / 5 * [1, 9]
    np.testing.assert_allclose(agent.predict(seen), expected, atol=1e-4)


def test_what_an_agent_file_cannot_hold_is_named(tmp_path):
    class Contrary(sb3.common.policies.ActorCriticPolicy):
        def _predict(self, observation, deterministic=False):
            return -super()._predict(observation, deterministic)

    for model, message in (
        (untrained("CrossQ"), "CrossQ: it has a BatchRenorm1d"),
        (untrained(env=sb3.common.vec_env.VecFrameStack(make_vec_env(), 2)), "VecFrameStack"),
        (sb3.PPO(Contrary, make_vec_env(), seed=0), "do not give its actions"),
    ):
        with pytest.raises(InputError, match=message):
            export_agent(model, tmp_path / "agent.json")
    with pytest.raises(InputError, match="do not fit channels=12"):
        export_agent(untrained(action_mode="literal"), tmp_path / "agent.json", channels=12)
    assert not list(tmp_path.iterdir())


def test_a_folder_its_model_and_its_agent_score_the_same(trained):
    sources = trained, trained / "model.zip", trained / "agent.json"
    scores = [evaluate(source, slots=2000).throughput for source in sources]
    assert scores == pytest.approx([scores[0]] * 3, rel=0.01)


def test_a_trainings_model_is_exported_with_its_origin(trained, tmp_path):
    exported = Agent(export_agent(trained / "model.zip", tmp_path / "agent.json"))
    assert exported.description == Agent(trained / "agent.json").description


def test_a_model_travels_to_workers_with_its_normalizer():
    env = sb3.common.vec_env.VecNormalize(make_vec_env(n_envs=8, seed=0))
    policy = ModelPolicy(sb3.PPO("MlpPolicy", env, n_steps=8, seed=0).learn(64))
    copy = pickle.loads(pickle.dumps(policy))
    observations = np.random.default_rng(0).random((5, 38), np.float32)
    for each in (policy, copy):
        each.reset(mcra_gym.Setting.of(mcra_gym.Scenario()), 5)
    expected = policy.model.predict(env.normalize_obs(observations), deterministic=True)[0]
    assert np.array_equal(copy.predict(observations), expected)
    assert copy.fingerprint() == policy.fingerprint()


def test_a_recurrent_model_remembers_until_it_is_reset(tmp_path):
    model = sb3_contrib.RecurrentPPO("MlpLstmPolicy", make_vec_env(), seed=0)
    policy, setting = ModelPolicy(model), mcra_gym.Setting.of(mcra_gym.Scenario())
    observations = np.ones((2, 38), np.float32)
    policy.reset(setting, 2)
    first = policy.predict(observations)
    assert not np.array_equal(policy.predict(observations), first)
    policy.reset(setting, 2)
    assert np.array_equal(policy.predict(observations), first)
    with pytest.raises(InputError, match="feed-forward"):
        export_agent(model, tmp_path / "agent.json")


def test_a_policy_tied_to_its_channels_refuses_others(tmp_path):
    model = untrained(obs_mode="counts")
    for source in (model, export_agent(model, tmp_path / "agent.json")):
        with pytest.raises(InputError, match="channels"):
            evaluate(source, channels=12)


def test_export_replaces_nothing_unasked(trained, tmp_path):
    (tmp_path / "agent.npz").write_text("mine")
    with pytest.raises(InputError, match="exists"):
        export_agent(trained, tmp_path / "agent.json")
    assert (tmp_path / "agent.npz").read_text() == "mine"
