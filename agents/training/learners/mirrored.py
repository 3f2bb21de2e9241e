"""A policy gradient from mirrored noise: mean + noise against mean − noise, in the same state."""

from collections.abc import Sequence

import numpy as np
import torch

from mcra_gym.modes.system_observation import SYSTEM_NAMES
from mcra_gym.support.checks import real_number

from ...network import Array, Layer
from ..paired_env import TwinVecEnv
from ..recipes import Recipe
from . import perceptron
from .base import Learner
from .perceptron import TO_ACTION

_WARMUP = 0.01  # the share of the steps over which the learning rate rises
_PULL = 0.02  # the strength with which outputs are drawn back from where actions are clipped
_KERNEL_WIDTH = 0.25  # of the weight on a comparison of two K, as a share of their distance


class MirroredGradient(Learner):
    def __init__(
        self,
        recipe: Recipe,
        seed: int,
        *,
        net_arch: Sequence[int],
        learning_rate: float,
        first_noise: float,
        last_noise: float,
        coupling: float = 0.0,
    ) -> None:
        super().__init__(recipe)
        self._learning_rate = real_number("learning_rate", learning_rate, 0)
        self._first_noise = real_number("first_noise", first_noise, 1e-3, 10)
        self._last_noise = real_number("last_noise", last_noise, 1e-3, 10)
        self._coupling = real_number("coupling", coupling, 0, 1)
        self._linears = perceptron.new_linears(len(SYSTEM_NAMES), net_arch, seed)
        self._muon, self._adam = perceptron.new_optimizers(self._linears)

    def connect(self, seed: int) -> None:
        self._env, self._random = TwinVecEnv(self.recipe, seed), np.random.default_rng([seed, 1])
        self._observations = self._env.reset()

    def improve(self) -> None:
        lanes, progress = self.recipe.lanes, self.progress
        size = self._first_noise * (self._last_noise / self._first_noise) ** progress
        outputs = perceptron.forward(self._linears, torch.from_numpy(self._observations[:lanes]))
        means = outputs.detach().numpy()
        first, second, per_advantage = self._probes(means, size)
        tried = (np.concatenate([first, second]) * TO_ACTION).clip(-1, 1)
        self._observations, advantages, *_ = self._env.step(tried)

        slopes = advantages[:lanes, None] * per_advantage - _PULL * _excess(means, size)
        rate = self._learning_rate * min(progress / _WARMUP + 0.01, 1)
        if self.recipe.decay_learning_rate:
            rate *= 1 - progress
        self._linears.zero_grad()
        torch.autograd.backward(outputs, torch.from_numpy(-slopes / lanes))
        perceptron.descend(self._muon, self._adam, rate)
        self.num_timesteps += 2 * lanes

    def _probes(self, means: Array, size: float) -> tuple[Array, Array, Array]:
        """Two outputs to compare in each lane, which differ in p or in K.

        The third array is the gradient for each unit by which the first output proves better.
        """
        first, second, per_advantage = means.copy(), means.copy(), np.zeros_like(means)
        moves_p = self._random.random(len(means)) < np.where(means[:, 0] < size, 0.6, 0.2)
        noise = self._random.standard_normal(len(means), np.float32) * moves_p
        first[:, 0] += size * noise
        second[:, 0] -= size * noise
        per_advantage[:, 0] = noise / (2 * size)

        # K is a whole number, so it is compared with the next nearest one. The comparison weighs
        # most where the output lies near the point at which rounding switches between the two.
        channels = np.maximum(self._env.engine.state.seen["channels"], 2)
        per_log = 1 / (np.log(channels) * TO_ACTION[1])
        wanted = np.exp(np.minimum(means[:, 1] / per_log, np.log(channels)))
        lower = np.floor(wanted).clip(1, channels - 1)
        beyond = np.log(wanted / (lower + 0.5))
        is_upper, width = beyond >= 0, _KERNEL_WIDTH * np.log1p(1 / lower)
        second[~moves_p, 1] = (np.log(lower + ~is_upper) * per_log)[~moves_p]
        # With cancellation, fewer replicas pay only if more devices send, so p moves against K.
        log_step = np.where(is_upper, -1, 1) * np.log1p(1 / lower)
        second[:, 0] -= self._coupling * log_step * (~moves_p & (means[:, 0] < 0))
        nearness = 1 / (np.pi * width * (1 + (beyond / width) ** 2) * per_log)
        per_advantage[:, 1] = np.where(is_upper, nearness, -nearness) * ~moves_p
        return first, second, per_advantage

    def layers(self) -> list[Layer]:
        return perceptron.plain_layers(self._linears)


def _excess(means: Array, size: float) -> Array:
    """How far `means` lie inside the range where actions are clipped, and have no gradient."""
    highest = np.array([3 * size, 1 / TO_ACTION[1]], np.float32)
    lowest = np.array([-1 / TO_ACTION[0], -0.2], np.float32)
    return np.asarray(means - means.clip(lowest, highest))
