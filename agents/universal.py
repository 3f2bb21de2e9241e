"""A recurrent policy for any system, which is told only what a base station sets itself.

A light load or a rare jammer shows only over hundreds of slots, which is longer than a GRU learns
to remember. So it also sees running averages of the counts and of its own announcements.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting, View

from .network import UNIVERSAL, Array
from .recurrent import (
    INPUTS,
    LOG_P_GAIN,
    RecurrentNetwork,
    RecurrentPolicy,
    floored_log_p,
    network_inputs,
    read_network,
    weights_fingerprint,
)

SPANS = np.array([16, 128, 1024], np.float32)  # the slots over which an average forgets
SHARES, AVERAGED = 4, 6  # of the averaged values, the first are shares of M
LEAST_SHARE = 0.002
UNIVERSAL_INPUTS = INPUTS + 4 + len(SPANS) * AVERAGED


class History:
    """The running averages of a batch of lanes."""

    def __init__(self, lanes: int) -> None:
        self.averages = np.zeros((lanes, len(SPANS), AVERAGED), np.float32)

    def inputs(self, view: View, delay: NDArray[np.int64], interval: NDArray[np.int64]) -> Array:
        """Take in the last slot. The delay and the interval are those of each lane."""
        channels, replicas = view.channels.astype(np.float32), view.replicas.astype(np.float32)
        counts = [view.single, view.collided, view.delivered, view.delivered * replicas]
        controls = [np.log(replicas), LOG_P_GAIN * floored_log_p(view.p)]
        latest = np.concatenate([counts / channels, controls], dtype=np.float32).T
        # At first each is the plain mean. The counts of slot 0 are made up, and leave no trace.
        played = view.slot.clip(1, SPANS[-1]).astype(np.float32)
        weights = 1 / np.minimum(played[:, None], SPANS)
        self.averages += weights[..., None] * (latest[:, None] - self.averages)
        shown = self.averages.copy()
        shown[..., :SHARES] = np.log(shown[..., :SHARES] + LEAST_SHARE) + 2
        told = np.log([channels / 16, 1 + delay, interval, np.sqrt(played / SPANS[-1])]).T
        parts = network_inputs(view, channels), told, shown.reshape(len(view), -1)
        return np.concatenate(parts, axis=1, dtype=np.float32)


class UniversalPolicy(RecurrentPolicy):
    """Of its setting it reads only the feedback delay and interval."""

    def __init__(self, network: RecurrentNetwork) -> None:
        self.network = network

    def reset(self, setting: Setting, lanes: int) -> None:
        super().reset(setting, lanes)
        self._history = History(lanes)
        self._delay = np.full(lanes, setting.feedback_delay)
        self._interval = np.full(lanes, setting.feedback_interval)

    def _inputs(self, view: View) -> Array:
        return self._history.inputs(view, self._delay, self._interval)


class UniversalAgent(UniversalPolicy):
    """Such a policy from an agent file. `description` holds the file's JSON."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.description, network = read_network(self.path, UNIVERSAL, UNIVERSAL_INPUTS)
        super().__init__(network)

    def fingerprint(self) -> bytes:
        return weights_fingerprint(self.description)
