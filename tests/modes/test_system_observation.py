import numpy as np
import pytest

from mcra_gym.envs import SYSTEM_NAMES, RandomAccessEnv, RandomAccessVectorEnv


def named(observation):
    return dict(zip(SYSTEM_NAMES, np.transpose(observation), strict=True))


def first_observation(**keywords):
    return named(RandomAccessEnv(obs_mode="system", **keywords).reset(seed=0)[0])


@pytest.mark.parametrize(
    ("keywords", "entry"),
    [
        ({"channels": 30}, "log_channels"),
        ({"error_prob": 0.4}, "error_prob"),
        ({"load": 0.2}, "utilization"),
        ({"feedback_delay": 3}, "feedback_delay"),
        ({"feedback_interval": 3}, "feedback_interval"),
        ({"feedback_loss": 0.1}, "feedback_loss"),
        ({"errors_as_collisions": True}, "errors_as_collisions"),
        ({"channel_range": (5, 15)}, "channel_range"),
        ({"utilization_range": (0.1, 0.5)}, "load_is_hidden"),
        ({"lifetime": 3}, "lifetime"),
        ({"cancellation": True}, "cancellation"),
        ({"scenario": "lte"}, "barring_slots"),
        ({"scenario": "lte-deaf"}, "collisions_as_idle"),
    ],
)
def test_it_tells_the_system(keywords, entry):
    assert first_observation(**keywords)[entry] > first_observation()[entry]


def test_it_does_not_tell_how_many_devices_a_burst_has():
    few, many = (first_observation(scenario="lte", devices=n) for n in (12_000, 42_000))
    assert few == many


def test_it_tells_the_announcements_under_way_until_they_have_applied():
    env = RandomAccessEnv(obs_mode="system", feedback_delay=3)
    env.reset(seed=0)
    pending = [named(env.step((p, 1))[0])["pending_log_p"] for p in (np.exp(-1.8), 1, 1, 1)]
    assert pending == pytest.approx([-0.2, -0.2, -0.2, 0])


def test_the_forecast_is_nearer_to_the_coming_backlog_than_the_estimate_is():
    delay, lanes, random = 8, 200, np.random.default_rng(0)
    envs = RandomAccessVectorEnv(lanes, obs_mode="system", feedback_delay=delay, utilization=0.4)
    envs.reset(seed=0)
    entries, backlogs = [], []
    for _ in range(60):
        actions = np.column_stack([random.choice([0.01, 1], lanes), np.ones(lanes)])
        observations, *_, infos = envs.step(actions)
        entries.append(named(observations))
        backlogs.append(2 * infos["backlog"] / (infos["backlog"] + 2) - 1)
    now, ahead = (
        np.square(np.subtract([each[name] for each in entries[:-delay]], backlogs[delay:])).mean()
        for name in ("backlog", "backlog_ahead")
    )
    assert ahead < now / 2


def test_a_reset_forgets_the_episode_before():
    env = RandomAccessEnv(obs_mode="system", scenario="blind", feedback_delay=4)
    fresh = [env.reset(seed=0)[0], *(env.step((0.3, 2))[0] for _ in range(30))]
    again = [env.reset(seed=0)[0], *(env.step((0.3, 2))[0] for _ in range(30))]
    np.testing.assert_array_equal(fresh, again)
