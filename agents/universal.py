"""A recurrent policy for any system, which is told only what a base station sets itself."""

from pathlib import Path

import numpy as np

from mcra_gym.control import Setting, View

from .history import UNIVERSAL_INPUTS, History
from .network import UNIVERSAL, Array
from .recurrent import RecurrentNetwork, RecurrentPolicy, read_network, weights_fingerprint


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
