import numpy as np
import pytest

import mcra_gym
from mcra_gym import InputError

sb3 = pytest.importorskip("stable_baselines3")
from mcra_gym.agents.training.devices import DeviceVecEnv  # noqa: E402
from mcra_gym.evaluation.peeking import _history  # noqa: E402

FULL = {"population": 12, "channels": 4, "load": 3}


def untrained(env):
    return sb3.PPO("MlpPolicy", env, n_steps=4, batch_size=48, n_epochs=1, seed=0)


def test_an_episode_ends_as_sb3_expects():
    env = DeviceVecEnv(2, seed=3, max_episode_steps=2, reward_mode="age", **FULL)
    native = mcra_gym.DeviceVectorEnv(2, reward_mode="age", **FULL)
    first, silence = env.reset(), np.zeros(24, int)
    assert (first == native.reset(seed=3)[0].reshape(24, -1)).all()
    for _ in range(2):
        observations, _, dones, infos = env.step(silence)
        last = native.step(silence.reshape(2, 12))[0]
    assert dones.all()
    assert (observations == first).all()
    assert (infos[13]["terminal_observation"] == last[1, 1]).all()
    assert infos[13]["TimeLimit.truncated"]
    assert infos[13]["episode"]["r"] == -2 - 3


@pytest.mark.parametrize("action_mode", ["channel", "set"])
def test_a_model_and_its_file_are_scored_alike_by_sampling(action_mode, tmp_path):
    model = untrained(DeviceVecEnv(action_mode=action_mode, **FULL)).learn(48)
    model.save(tmp_path / "shared")
    live, stored = (
        mcra_gym.record(source, slots=20, runs=2, **FULL) for source in (model, tmp_path / "shared")
    )
    assert (live.age == stored.age).all()
    assert (live.p[:, 0] != live.p[:, 1]).any()
    setting = mcra_gym.Setting.of(mcra_gym.make_scenario(**FULL))
    first, other = (_history(mcra_gym.load_controller(model), setting, seed) for seed in (1, 2))
    assert first == other
    with pytest.raises(InputError, match="do not fit 5 channels"):
        mcra_gym.record(model, population=12, channels=5)


def test_a_model_goes_into_a_benchmark():
    suite = {"few": {"population": 4, "channels": 4, "load": 1}}
    model = untrained(DeviceVecEnv(**FULL))
    comparison = mcra_gym.benchmark({"mine": model}, suite, slots=400, workers=1, progress=False)
    assert comparison.row("few", "mine")["age"] > 1


def test_scaled_observations_are_refused(tmp_path):
    env = sb3.common.vec_env.VecNormalize(DeviceVecEnv(**FULL))
    (model := untrained(env).learn(48)).save(tmp_path / "scaled")
    for source in (model, tmp_path / "scaled.zip"):
        with pytest.raises(InputError, match="behind VecNormalize"):
            mcra_gym.load_controller(source)
    env.norm_obs = False
    assert isinstance(mcra_gym.load_controller(model), mcra_gym.DevicePolicy)
