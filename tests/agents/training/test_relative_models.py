"""Relative actions have the space of normalized ones, and are never taken for them."""

import pickle

import gymnasium
import pytest
from gymnasium import wrappers

import mcra_gym
from mcra_gym import EnvPolicy, InputError, evaluate
from mcra_gym.agents import Agent, ModelPolicy
from mcra_gym.agents.training.recipes import make_recipe

pytestmark = pytest.mark.slow  # their kernels take long to compile

sb3 = pytest.importorskip("stable_baselines3")


def score(source, **system):
    result = evaluate(source, slots=400, warmup=5, initial_backlog=20, **system)
    return result.throughput, result.replicas_per_message


@pytest.mark.parametrize(
    "make",
    [
        lambda: gymnasium.make("MCRA-Train-v1"),
        lambda: gymnasium.make("MCRA-Train-v1", obs_mode="history"),
        lambda: wrappers.FlattenObservation(gymnasium.make("MCRA-Train-v1")),
        lambda: mcra_gym.agents.make_vec_env("MCRA-Train-v1", 2),
    ],
)
def test_a_model_keeps_its_mode_however_it_is_passed(make, tmp_path):
    model = sb3.A2C("MlpPolicy", make(), seed=0).learn(10)
    model.save(saved := tmp_path / "model.zip")
    agent = mcra_gym.agents.export_agent(ModelPolicy(saved, make()), tmp_path / "agent.json")
    assert Agent(agent).description["format_version"] == 3

    def by_hand(action_mode):
        obs_mode = Agent(agent).obs_mode
        return EnvPolicy(
            lambda seen: model.predict(seen, deterministic=True)[0], obs_mode, action_mode
        )

    expected = score(by_hand("relative"))
    assert expected != score(by_hand("normalized"))
    for source in (
        model,
        model.policy,
        ModelPolicy(saved, make()),
        sb3.A2C.load(saved, make()),
        agent,
        pickle.loads(pickle.dumps(ModelPolicy(saved, make()))),
    ):
        assert score(source) == expected
    assert score(agent, channels=20) == score(by_hand("relative"), channels=20)


@pytest.mark.parametrize("ids", [("v0", "v1"), ("v1", "v0")])
def test_an_env_of_the_other_mode_is_refused(ids):
    first, second = (gymnasium.make(f"MCRA-Train-{version}") for version in ids)
    with pytest.raises(InputError, match="made for action_mode="):
        ModelPolicy(sb3.A2C("MlpPolicy", first), second)


MODES = {"v0": "normalized", "v1": "relative"}
SMALL = {
    "PPO": {"n_steps": 16, "batch_size": 16, "n_epochs": 2},
    "SAC": {"learning_starts": 20, "batch_size": 8, "buffer_size": 99, "train_freq": 3},
}


def short(version, **keywords):
    return gymnasium.make(f"MCRA-Train-{version}", max_episode_steps=20, **keywords)


def trained_twice(path, algorithm, first, second, **keywords):
    kind, network = getattr(sb3, algorithm), {"policy_kwargs": {"net_arch": [8]}}
    kind("MlpPolicy", first, seed=0, **network, **SMALL[algorithm]).learn(32).save(path)
    model = kind.load(path, second).learn(48, **keywords)
    model.save(path)
    return model


@pytest.mark.parametrize(("algorithm", "restart"), [("PPO", True), ("PPO", False), ("SAC", True)])
@pytest.mark.parametrize(("first", "second"), [("v0", "v1"), ("v1", "v0")])
def test_a_model_that_moved_to_the_other_id_has_its_mode_or_is_refused(
    tmp_path, algorithm, restart, first, second
):
    path, agent = tmp_path / "model.zip", tmp_path / "agent.json"
    model = trained_twice(path, algorithm, short(first), short(second), reset_num_timesteps=restart)
    with pytest.raises(InputError, match="went on training"):
        ModelPolicy(path, env := short(second))
    loaded = type(model).load(path)
    loaded.observation_space, loaded.action_space = env.observation_space, env.action_space
    told = ModelPolicy(loaded, env)
    for policy in (told, ModelPolicy(model), pickle.loads(pickle.dumps(told))):
        assert policy.action_mode == MODES[second]
    assert Agent(mcra_gym.agents.export_agent(told, agent)).action_mode == MODES[second]


def test_loading_into_the_other_id_is_not_training_in_it(tmp_path):
    trained_twice(path := tmp_path / "model.zip", "PPO", short("v0"), short("v0"))
    for force_reset in (True, False):
        with pytest.raises(InputError, match="made for action_mode='normalized'"):
            ModelPolicy(sb3.PPO.load(path, short("v1"), force_reset=force_reset))


@pytest.mark.parametrize("obs_mode", ["features", "history"])
def test_a_recipe_takes_the_mode(obs_mode):
    from mcra_gym.agents.training.curriculum import TrainingVecEnv

    def first_rewards(action_mode, action):
        recipe = make_recipe(
            recipe="generalist", action_mode=action_mode, obs_mode=obs_mode, lanes=8
        )
        envs = TrainingVecEnv(recipe, seed=0)
        envs.reset()
        return envs.step([action] * 8)[1]

    rewards = first_rewards("relative", (1, -1))  # p = 1 and K = 1, since N̂ starts low
    assert rewards.any()
    assert rewards.tolist() == first_rewards("normalized", (0, 0)).tolist()
