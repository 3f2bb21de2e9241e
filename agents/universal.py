"""A recurrent policy for any system, which is told only what a base station sets itself."""

from pathlib import Path
from typing import Any

import numpy as np

from mcra_gym.control import Setting, View
from mcra_gym.scenario.options import BARRING_FACTORS

from .history import LONGEST_SILENCE, UNIVERSAL_INPUTS, History
from .network import UNIVERSAL, Array
from .recurrent import RecurrentNetwork, RecurrentPolicy, read_network, weights_fingerprint


class UniversalPolicy(RecurrentPolicy):
    """Of its setting it reads only the feedback delay and interval, and `barring_factors`.

    The network may take silence for a jam that it cannot hear, and keep p so low that nobody is
    ever heard. So a long silence brings one announcement of p = 1.
    """

    _silence: Any = 0  # the slots since a channel was busy, or since the last such announcement
    _least_p = 0.0

    def __init__(self, network: RecurrentNetwork) -> None:
        self.network = network

    def reset(self, setting: Setting, lanes: int) -> None:
        super().reset(setting, lanes)
        self._history, self._silence = History(lanes), 0
        self._delay = np.full(lanes, setting.feedback_delay)
        self._interval = np.full(lanes, setting.feedback_interval)
        # A factor on a p that was rounded to 0 would never raise it.
        self._least_p = BARRING_FACTORS[1] * setting.barring_factors

    def act(self, view: View) -> Any:
        p, replicas = super().act(view)
        is_silent, period = view.single + view.collided == 0, LONGEST_SILENCE * self._interval
        self._silence = (self._silence * (view.slot > 0) + 1) * is_silent % period
        is_probe = self._silence >= period - self._interval
        return np.where(is_probe, 1.0, np.maximum(p, self._least_p)), replicas

    def _inputs(self, view: View) -> Array:
        inputs = self._history.inputs(view, self._delay, self._interval)
        return inputs[:, : len(self.network.gru.input_weight)]


class UniversalAgent(UniversalPolicy):
    """Such a policy from an agent file. `description` holds the file's JSON."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.description, network = read_network(self.path, UNIVERSAL, UNIVERSAL_INPUTS)
        super().__init__(network)

    def fingerprint(self) -> bytes:
        return weights_fingerprint(self.description)
