import math
from typing import Any

import numpy as np
import pytest
from rollouts import play, random_actions

from mcra_gym.envs import FEATURE_NAMES, RandomAccessEnv


def applied(action: Any, action_mode: str, **keywords: Any) -> tuple[float, int]:
    env = RandomAccessEnv(action_mode=action_mode, **keywords)
    env.reset(seed=0)
    info = env.step(action)[4]
    return info["p"], info["replicas"]


@pytest.mark.parametrize(
    ("action_mode", "action", "control"),
    [
        ("literal", (1.0, 3), (1, 3)),
        ("literal", [1, 10], (1, 10)),
        ("literal", (np.float32(0.5), np.int64(2)), (0.5, 2)),
        ("literal", np.array([0.25, 2.5], np.float32), (0.25, 3)),
        ("literal", (0, 2.49), (0, 2)),
        ("literal", np.nextafter(np.float32([1, 10]), np.float32(99)), (1, 10)),
        ("normalized", (-1, -1), (1e-4, 1)),
        ("normalized", (1, 1), (1, 10)),
        ("normalized", (0, 0), (1, 1)),
        ("normalized", (-0.25, 0.5), (0.1, 3)),
        ("normalized", (-7, 7), (1e-4, 10)),
        ("normalized", (math.inf, -math.inf), (1, 1)),
        ("relative", (-1, -0.5), (1, 1)),
        ("relative", (0, 0), (1, 2)),
        ("relative", (math.inf, 7), (1, 10)),
        ("discrete", 0, (1, 1)),
        ("discrete", np.array(2), (1, 3)),
        ("hybrid", (np.array([0.5], np.float32), np.int64(0)), (0.5, 1)),
        ("hybrid", (0.25, 9), (0.25, 10)),
    ],
)
def test_actions_are_decoded(action_mode: str, action: Any, control: tuple[float, int]) -> None:
    assert applied(action, action_mode) == pytest.approx(control)


@pytest.mark.parametrize("channels", [1, 2, 54, 1024])
def test_the_corners_of_the_normalized_square_are_valid(channels: int) -> None:
    assert applied(np.ones(2, np.float32), "normalized", channels=channels) == (1, channels)
    assert applied(-np.ones(2, np.float32), "normalized", channels=channels)[1] == 1


@pytest.mark.parametrize("obs_mode", ["counts", "history", "features", "oracle"])
def test_relative_actions_follow_the_running_estimate(obs_mode: str) -> None:
    env = RandomAccessEnv(action_mode="relative", obs_mode=obs_mode)
    twin = RandomAccessEnv(obs_mode="features")
    crowd = {"initial_backlog": 200, "feedback_loss": 0.2}
    env.reset(seed=0, options=crowd)
    features = twin.reset(seed=0, options=crowd)[0]
    for first in np.linspace(1.5, -1.5, 30):
        crowding = 10.0 ** (4 * float(features[FEATURE_NAMES.index("crowding_wide")]))
        info = env.step((first, -1))[4]
        assert info["p"] == pytest.approx(min(2 ** (first.clip(-1, 1) / 2) / crowding, 1), rel=1e-5)
        features = twin.step((info["p"], 1))[0]
    assert info["p"] < 1


@pytest.mark.parametrize("channels", [1, 10, 1024])
def test_discrete_actions_start_at_zero_and_span_the_controls(channels: int) -> None:
    env = RandomAccessEnv(action_mode="discrete", channels=channels)
    env.reset(seed=0)
    steps = play(env, list(range(env.action_space.n)))
    controls = [(info["p"], info["replicas"]) for *_, info in steps]
    assert env.action_space.start == 0
    assert len(set(controls)) == len(controls)
    assert {(1, 1), (1, channels)} <= set(controls)
    assert min(controls) == pytest.approx((1e-4, 1))


@pytest.mark.parametrize("price", [0, 0.25])
@pytest.mark.parametrize("reward_mode", ["backlog", "drift", "throughput"])
def test_rewards_follow_from_the_info(reward_mode: str, price: float) -> None:
    env = RandomAccessEnv(
        reward_mode=reward_mode, energy_price=price, feedback_loss=0.3, initial_backlog=6
    )
    before = env.reset(seed=0)[1]
    for _, reward, _, _, info in play(env, [(0.5, 2)] * 40):
        energy = price * info["replicas_sent"]
        expected = {
            "backlog": (-info["backlog"] - energy) / 10,
            "drift": before["backlog"] - info["backlog"] - energy,
            "throughput": (info["delivered"] - energy) / 10,
        }
        assert reward == pytest.approx(expected[reward_mode])
        before = info


def test_active_is_the_number_that_contends_in_the_coming_slot() -> None:
    env = RandomAccessEnv(utilization=0.9, initial_backlog=4)
    before = env.reset(seed=0)[1]
    assert before["backlog"] == 4
    for _, replicas in random_actions(env, 30):
        info = env.step((1, replicas))[4]
        assert before["active"] == before["backlog"] + before["arrivals"]
        assert info["replicas_sent"] == before["active"] * info["replicas"]
        assert info["backlog"] == before["active"] - info["delivered"]
        before = info
