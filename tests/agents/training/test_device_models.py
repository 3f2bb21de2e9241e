import numpy as np
import pytest

import mcra_gym
from mcra_gym import InputError
from mcra_gym.agents import ModelPolicy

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
    model.save(path := tmp_path / "shared.zip")
    env = mcra_gym.DeviceVectorEnv(action_mode=action_mode, **FULL)
    live, stored = (
        mcra_gym.record(source, slots=20, runs=2, **FULL)
        for source in (model, ModelPolicy(path, env))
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


def ages(source):
    return mcra_gym.record(source, slots=20, runs=2, **FULL).age.tolist()


def sampling(model, change=lambda seen: seen):
    return mcra_gym.SharedPolicy(lambda seen: model.predict(change(seen), deterministic=False)[0])


def with_large_weights(model):
    for weights in model.policy.parameters():
        weights.data.normal_(0, 0.5)
    return model


def test_a_saved_off_policy_model_is_scored_in_the_environment_that_it_is_given(tmp_path):
    model = sb3.DQN("MlpPolicy", DeviceVecEnv(**FULL), buffer_size=999, seed=0).learn(240)
    with_large_weights(model).save(path := tmp_path / "shared.zip")
    with pytest.raises(InputError, match=r"--env devices.*ModelPolicy"):
        ages(path)
    expected = ages(sampling(model.policy))
    assert ages(ModelPolicy(path, DeviceVecEnv(**FULL))) == expected
    assert ages(sb3.DQN.load(path, DeviceVecEnv(**FULL))) == expected
    with pytest.raises(InputError, match="wrap env as in training"):
        ModelPolicy(path, mcra_gym.agents.make_vec_env())
    with pytest.raises(InputError, match="this one is for devices"):
        mcra_gym.agents.export_agent(model, tmp_path / "agent.json")


def test_scaled_observations_are_replayed_or_asked_for(tmp_path):
    env = sb3.common.vec_env.VecNormalize(DeviceVecEnv(**FULL))
    (model := with_large_weights(untrained(env).learn(48))).save(path := tmp_path / "scaled.zip")
    env.save(statistics := tmp_path / "statistics.pkl")
    with pytest.raises(InputError, match="under VecNormalize"):
        ModelPolicy(path, DeviceVecEnv(**FULL))
    stored = ModelPolicy(path, DeviceVecEnv(**FULL), normalizer=statistics)
    assert ages(model) == ages(stored) == ages(sampling(model, env.normalize_obs))
    assert ages(model) != ages(sampling(model))


def test_each_device_has_its_own_stack_of_frames():
    model = with_large_weights(untrained(sb3.common.vec_env.VecFrameStack(DeviceVecEnv(**FULL), 2)))
    frames = [np.zeros((24, 16), np.float32)]

    def stacked(seen):
        frames.append(seen)
        return np.hstack(frames[-2:])

    assert ages(model) == ages(sampling(model, stacked))


def through_supersuit(env, copies=2):
    supersuit = pytest.importorskip("supersuit")
    envs = supersuit.pettingzoo_env_to_vec_env_v1(env)
    return supersuit.concat_vec_envs_v1(envs, copies, base_class="stable_baselines3")


def test_a_model_from_supersuit_is_scored(tmp_path):
    pytest.importorskip("supersuit")
    envs = through_supersuit(env := mcra_gym.parallel_env(**FULL))
    model = sb3.PPO("MlpPolicy", envs, n_steps=4, batch_size=48, n_epochs=1).learn(48)
    with_large_weights(model).save(path := tmp_path / "shared.zip")
    assert ages(model) == ages(ModelPolicy(path, env)) == ages(sampling(model))


@pytest.mark.parametrize("wrapper", ["frame_stack_v1", "frame_skip_v0", "delay_observations_v0"])
def test_a_model_behind_a_wrapper_of_supersuit_is_sent_to_a_shared_policy(wrapper, tmp_path):
    env = getattr(pytest.importorskip("supersuit"), wrapper)(mcra_gym.parallel_env(**FULL), 2)
    model = sb3.PPO("MlpPolicy", through_supersuit(env), n_steps=4, batch_size=48).learn(48)
    model.save(path := tmp_path / "shared.zip")
    for use in (lambda: ages(model), lambda: ModelPolicy(path, env)):
        with pytest.raises(InputError, match=r"cannot replay.*SharedPolicy\(function\)$"):
            use()


class FirstFourSend:
    """Devices 0 to 3 keep a channel each, and the others stay silent."""

    def predict(self, observations, **unused):
        number = np.rint(observations[:, 0] * 12).astype(int)
        return np.where(number < 4, number + 1, 0), None


@pytest.mark.parametrize("episodes", [5, 24])
def test_sb3s_evaluation_counts_all_devices(episodes):
    from stable_baselines3.common.evaluation import evaluate_policy

    env = DeviceVecEnv(2, error_prob=0, max_episode_steps=30, **FULL)
    assert evaluate_policy(FirstFourSend(), env, episodes)[0] == pytest.approx(30 * 4 / 12)


def test_each_device_is_shown_the_frame_of_its_lane():
    env = DeviceVecEnv(2, seed=0, render_mode="rgb_array", **FULL)
    env.reset()
    env.step(np.repeat([0, 1], 12))
    images = env.get_images()
    assert len(images) == env.num_envs
    assert np.array_equal(images[11], env.native.render(0))
    assert np.array_equal(images[12], env.native.render(1))
    assert not np.array_equal(images[11], images[12])
