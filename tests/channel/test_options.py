"""Each option of the kernel against the plain per-device simulation."""

import random
from typing import Any

import numpy as np
import pytest
from agreement import ERRORS, errors_apart
from per_device import PerDeviceSystem
from simulations import EVERY_OPTION

from mcra_gym.envs import RandomAccessVectorEnv
from mcra_gym.traces import Trace

SLOTS, PLAIN_EPISODES, KERNEL_EPISODES = 36, 500, 5000

PAPER = {"channels": 6, "load": 0.15, "error_prob": 0.2}
NO_LOAD = {"channels": 6, "error_prob": 0.2}
REDRAWS = {"utilization_range": (0.0, 1.2), "error_prob_range": (0.0, 0.7), "redraw_slots": 12}
OPTIONS: dict[str, dict[str, Any]] = {
    "initial backlog": PAPER | {"initial_backlog": (2, 14)},
    "delay": PAPER | {"feedback_delay": 3},
    "interval": PAPER | {"feedback_interval": 5},
    "loss": PAPER | {"feedback_loss": 0.35},
    "errors as collisions": PAPER | {"errors_as_collisions": True},
    "varying channels": PAPER | {"channel_range": (2, 8), "channel_change_prob": 0.6},
    "hidden load": NO_LOAD | {"utilization_range": (0.0, 1.2), "redraw_slots": 12},
    "hidden errors": {"channels": 6, "load": 0.1, "error_prob_range": (0, 0.9), "redraw_slots": 12},
    "hidden load and errors": {"channels": 6} | REDRAWS,
    "3GPP model 1": NO_LOAD | {"traffic": "uniform", "devices": 30, "duration": 30},
    "3GPP model 2": NO_LOAD | {"traffic": "beta", "devices": 30, "duration": 30},
    "array": NO_LOAD | {"traffic": [4, 0, 0, 1, 7, 0, 2] * 2},
    "function": NO_LOAD | {"traffic": lambda slot: slot / 12, "duration": 24},
    "trace": NO_LOAD | {"traffic": Trace(np.array([1, 11, 12, 29]), np.array([3, 9, 1, 5]), 30)},
    "energy price": PAPER | {"energy_price": 0.5},
    "everything": EVERY_OPTION | {"channels": 7, "channel_change_prob": 0.5},
}

Episodes = dict[str, np.ndarray]  # each quantity, indexed by [episode, slot]


def react(collided: int) -> tuple[float, int]:
    """A rule that feeds on the counts, so that a mistimed announcement changes the backlog."""
    return (1.0, 3) if collided == 0 else (0.9, 2) if collided == 1 else (0.6, 1)


def plain_episodes(keywords: dict[str, Any]) -> Episodes:
    rng, rows = random.Random(0), []
    for _ in range(PLAIN_EPISODES):
        system, collided = PerDeviceSystem(rng, **keywords), 0
        for _ in range(SLOTS):
            rows.append(system.step(*react(collided)))
            collided = rows[-1]["collided"]
    return {name: np.reshape([row[name] for row in rows], (-1, SLOTS)) for name in rows[0]}


def kernel_episodes(keywords: dict[str, Any]) -> Episodes:
    envs, rows = RandomAccessVectorEnv(KERNEL_EPISODES, **keywords), []
    actions = np.array([react(collided) for collided in range(10)])
    counts, info = envs.reset(seed=0)
    for _ in range(SLOTS):
        arrivals = info["arrivals"]
        counts, reward, _, _, info = envs.step(actions[counts[:, 2].astype(int)])
        seen = dict(zip(["idle", "single", "collided", "heard"], counts.T[:4], strict=True))
        rows.append(info | seen | {"arrivals": arrivals, "reward": reward})
    return {name: np.transpose([row[name] for row in rows]) for name in rows[0]}


def statistics(episodes: Episodes, names: list[str]) -> dict[str, np.ndarray]:
    """For each episode: its totals in three stretches, and how its hidden processes move."""
    found = {
        f"{name}, third {third}": stretch.sum(axis=1, dtype=float)
        for name in names
        for third, stretch in enumerate(np.split(episodes[name], 3, axis=1))
    }
    channels = episodes["idle"] + episodes["single"] + episodes["collided"]
    return found | {
        "channel moves": np.abs(np.diff(channels)).sum(axis=1),
        "spread of arrivals": np.abs(episodes["arrivals"].sum(axis=1) - 28),
        "spread of errors": np.abs((episodes["single"] - 2 * episodes["heard"]).sum(axis=1)),
    }


def disagreements(plain: Episodes, kernel: Episodes) -> dict[str, float]:
    first, second = statistics(plain, list(plain)), statistics(kernel, list(plain))
    gaps = {name: errors_apart(first[name], second[name]) for name in first}
    return {name: gap for name, gap in gaps.items() if gap > ERRORS}


@pytest.fixture(scope="module")
def paper_model() -> Episodes:
    return kernel_episodes(PAPER)


def test_the_papers_model_agrees(paper_model: Episodes) -> None:
    assert disagreements(plain_episodes(PAPER), paper_model) == {}


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.slow
def test_an_option_agrees_and_would_be_missed(option: str, paper_model: Episodes) -> None:
    plain = plain_episodes(OPTIONS[option])
    assert disagreements(plain, kernel_episodes(OPTIONS[option])) == {}
    assert disagreements(plain, paper_model) != {}
