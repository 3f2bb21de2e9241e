"""Work to be timed, and how two kinds of it are timed against each other."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

# Does some work, and returns the number of steps or slots that it was.
Workload = Callable[[], int]


def compared_rates(ours: Workload, peer: Workload, rounds: int) -> list[str]:
    """Both rates and their ratio, as medians. The two take turns, as a machine's speed drifts."""

    def rate(workload: Workload) -> float:
        started = time.perf_counter()
        return workload() / (time.perf_counter() - started)

    rate(ours), rate(peer)  # compiles, and fills the caches
    pairs = [(rate(ours), rate(peer)) for _ in range(rounds)]
    rates = [f"{statistics.median(side) / 1e6:.3g}M" for side in zip(*pairs, strict=True)]
    ratio = statistics.median(first / second for first, second in pairs)
    return [*rates, f"{ratio:.2f}" if ratio >= 0.01 else f"{ratio:.1g}"]


def _spec(env_id: str) -> EnvSpec:
    """Made by its id, MCRA-Train-v0 would warn that there is a v1. Here both are meant."""
    return gymnasium.spec(env_id)


def single_steps(env_id: str, action: Any, steps: int = 3000, **keywords: Any) -> Workload:
    env = gymnasium.make(_spec(env_id), **keywords)
    env.reset(seed=0)
    action = np.array(action, np.float32) if isinstance(action, tuple) else action

    def run() -> int:
        for _ in range(steps):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return run


def vector_steps(
    env_id: str, action: Any, lanes: int, steps: int = 200, **keywords: Any
) -> Workload:
    envs = gymnasium.make_vec(_spec(env_id), lanes, "vector_entry_point", **keywords)
    envs.reset(seed=0)
    actions = np.array([action] * lanes, envs.action_space.dtype)

    def run() -> int:
        for _ in range(steps):
            envs.step(actions)
        return steps * lanes

    return run
