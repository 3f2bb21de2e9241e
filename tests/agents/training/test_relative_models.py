"""Relative actions have the space of normalized ones, and are never taken for them."""

import pickle

import gymnasium
import pytest
from gymnasium import wrappers

import mcra_gym
from mcra_gym import EnvPolicy, InputError, evaluate
from mcra_gym.agents import Agent, ModelPolicy
from mcra_gym.agents.training.recipes import make_recipe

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
    agent = mcra_gym.agents.export_agent(saved, tmp_path / "agent.json")
    assert Agent(agent).description["format_version"] == 1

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
        saved,
        agent,
        pickle.loads(pickle.dumps(ModelPolicy(saved))),
    ):
        assert score(source) == expected
    assert score(agent, channels=20) == score(by_hand("relative"), channels=20)


@pytest.mark.parametrize("ids", [("v0", "v1"), ("v1", "v0")])
def test_an_env_of_the_other_mode_is_refused(ids):
    first, second = (gymnasium.make(f"MCRA-Train-{version}") for version in ids)
    with pytest.raises(InputError, match=r"made for \w+ actions"):
        ModelPolicy(sb3.A2C("MlpPolicy", first), second)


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
