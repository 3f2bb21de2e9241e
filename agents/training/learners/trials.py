"""Finds by the cost of whole episodes which way a network's outputs should move.

In a trial, two copies of the network meet the same traffic, and their last layers differ by
opposite noise. That shows what no single slot does, such as that a queue is dropped in the end.
"""

import math

import numpy as np

from mcra_gym.scenario import Scenario

from ...network import Array, Layer
from .base import float32_layer
from .episodes import EpisodePlayer
from .perceptron import TO_ACTION

_EXAMPLES = 32  # from each trial, half from either copy
_KEPT_TRIALS = 4096  # few, since their targets hold only near the network that played
_P_SHARE = 0.7  # of the trials; the others vary K
_NOISE = 0.3  # of log K, and of log p under barring
_QUEUE_NOISE = 0.45  # of log p without barring, where a device that is held back loses little
_COST_FLOOR = 1000.0  # of a whole episode, so that the luck of a few drops counts for little
_STEP = 2.0  # from an output to its target, for a slope of 1 in the logarithm of the cost


class Trials:
    """Keeps examples of an observation and its two targets. A target that was not tried is NaN."""

    def __init__(self, player: EpisodePlayer, inputs: int, random: np.random.Generator) -> None:
        self._player, self._random = player, random
        self._examples = np.zeros((_KEPT_TRIALS, _EXAMPLES, inputs + 2), np.float32)
        self._count = 0

    @property
    def fullness(self) -> float:
        return min(self._count / _KEPT_TRIALS, 1.0)

    def sample(self, size: int) -> tuple[Array, Array]:
        """Observations and their targets, or none before the first trial."""
        kept = self._examples[: self._count].reshape(-1, self._examples.shape[2])
        batch = kept[self._random.integers(len(kept), size=size)] if self._count else kept
        return batch[:, :-2], batch[:, -2:]

    def play(self, scenario: Scenario, layers: list[Layer], typical: Array) -> None:
        """Try the episode that the player has ready. `typical` observations scale the noise."""
        *hidden, (weight, bias, _) = layers
        output = int(self._random.random() > _P_SHARE)
        size = noise_size = _NOISE if output or scenario.barring_slots else _QUEUE_NOISE
        if output:
            size /= TO_ACTION[1] * math.log(max(scenario.channels, 2))
        size /= math.sqrt(np.square(_features(hidden, typical)).sum(axis=1).mean()) + 1e-9
        noise = np.zeros_like(weight)
        noise[:, output] = size * self._random.standard_normal(len(weight))

        costs, met = [], []
        for sign in (1, -1):
            last = float32_layer(weight + sign * noise * TO_ACTION, bias, "identity")
            transcript = self._player.transcript([*hidden, last])
            costs.append(self._player.total_cost())
            if costs[0] < _COST_FLOOR / 4:  # too light to tell anything
                return
            met.append(transcript.observations[transcript.choose(_EXAMPLES // 2, self._random)])
        gain = np.clip((costs[1] - costs[0]) / (min(costs) + _COST_FLOOR), -1, 1) / 2

        observations = np.concatenate(met)
        features = _features(hidden, observations)
        means, shifts = (features @ weight + bias) / TO_ACTION, features @ noise
        targets = means + _STEP * gain * shifts / noise_size**2
        # Beyond p = 1 or K = 1 both copies did the same.
        targets[(shifts == 0) | (means * (1, -1) > abs(shifts))] = math.nan
        self._examples[self._count % _KEPT_TRIALS] = np.column_stack([observations, targets])
        self._count += 1


def _features(hidden: list[Layer], values: Array) -> Array:
    for weight, bias, _ in hidden:
        values = np.maximum(values @ weight + bias, 0)
    return values
