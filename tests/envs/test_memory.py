import gc
import tracemalloc
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
import pytest

import mcra_gym  # noqa: F401  (registers the ids)


@pytest.fixture(autouse=True)
def tracing() -> Iterator[None]:
    for env in (gymnasium.make("MCRA-Train-v0"), gymnasium.make_vec("MCRA-Train-v0")):
        env.reset(seed=0)  # load the kernels first: their memory is not the environment's
        env.step(np.zeros(env.action_space.shape, np.float32))
    tracemalloc.start()
    yield
    tracemalloc.stop()


@pytest.mark.parametrize("env_id", ["MCRA-v0", "MCRA-Delayed-v0"])
def test_100_000_lanes_take_under_200_megabytes(env_id: str) -> None:
    envs = gymnasium.make_vec(env_id, num_envs=100_000)
    envs.reset(seed=0)
    envs.step(np.ones((100_000, 2)))
    assert envs.engine.state.hidden.nbytes < tracemalloc.get_traced_memory()[1] < 200e6


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_memory_does_not_grow_with_slots_or_backlog(make: Any) -> None:
    env = make("MCRA-Train-v0", max_episode_steps=-1)
    env.reset(seed=0)
    jam, held = np.ones(env.action_space.shape, np.float32), []
    for steps in (200, 4000):
        for _ in range(steps):
            env.step(jam)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    assert held[1] - held[0] < 4000  # under a byte a slot
