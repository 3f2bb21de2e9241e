"""The speed and memory of the devices' native environment."""

import tracemalloc

import numpy as np

from mcra_gym.envs.devices import DeviceVectorEnv
from mcra_gym.reports.workloads import Workload, compared_rates, vector_steps
from mcra_gym.support.terminal import Table

_SIZES = ((1024, 12), (64, 40), (64, 400), (64, 4000))  # lanes and devices
_DEVICE_STEPS = 2_500_000  # of one round


def device_speed(rounds: int) -> Table:
    """Saturated devices on 4 channels, a third of which send in each slot."""
    peer, rows = vector_steps("CartPole-v1", 0, 1024), []
    for lanes, devices in _SIZES:
        rates = compared_rates(_workload(lanes, devices), peer, rounds)
        tracemalloc.start()
        _workload(lanes, devices)()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([f"{lanes:,} lanes of {devices:,} devices", *rates, f"{size / 1e6:.1f}"])
    header = ["case", "device steps/s", "CartPole's", "ratio", "peak MB"]
    return Table("DeviceVectorEnv, against CartPole at 1,024 lanes", header, rows)


def _workload(lanes: int, devices: int) -> Workload:
    envs = DeviceVectorEnv(
        lanes, population=devices, channels=4, load=devices / 4, max_episode_steps=None
    )
    envs.reset(seed=0)
    # Several batches of actions, so that the processor cannot learn its branches by heart.
    draws = np.random.default_rng(0).integers(1, 13, (8, lanes, devices), np.int8)
    actions, steps = draws * (draws <= 4), _DEVICE_STEPS // (lanes * devices)

    def run() -> int:
        for step in range(steps):
            envs.step(actions[step % len(actions)])
        return steps * lanes * devices

    return run
