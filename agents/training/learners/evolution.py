"""Evolves a small network by CMA-ES, on the cost of whole episodes.

It suits systems where an action shows its worth only hundreds of slots later, as under barring.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mcra_gym.envs.engine import Engine
from mcra_gym.envs.stepping import EngineArrays
from mcra_gym.modes.actions import LOG_P_RANGE
from mcra_gym.modes.system_observation import SYSTEM_NAMES
from mcra_gym.scenario import Scenario
from mcra_gym.support import checks
from mcra_gym.support.checks import real_number, whole_number
from mcra_gym.support.jit import kernel

from ...network import Layer
from ..announcement_step import play_interval
from ..recipes import Recipe
from .base import Learner, float32_layer

Array = NDArray[np.float32]

_LINEAR = 0.1  # tanh is nearly linear for an input that is first multiplied by this
# The search moves all weights by steps of one size. A hidden unit needs larger ones than the output
# does, or it would never leave the linear range of tanh.
_INNER_GAIN = 8.0
_TO_ACTION = np.array([1 / LOG_P_RANGE, 1.0])
_ANNOUNCED_LOG_P = SYSTEM_NAMES.index("announced_log_p")


class Evolution(Learner):
    """The network gives the change of log p since the last announcement, and K.

    Each is a linear function of `inputs` plus one of a few tanh units. It starts by changing
    nothing. `lanes` is the number of candidates, which all meet the same episodes.

    A rise of log p is cut at `max_rise`. Where collisions look idle, a network may mistake a jam
    for silence and raise p further. CMA-ES only ranks its candidates, so such a rare jam weighs
    too little for the limit to be learned.
    """

    def __init__(
        self,
        recipe: Recipe,
        seed: int,
        *,
        inputs: Sequence[str],
        units: int,
        learns_replicas: bool,
        first_episodes: int,
        last_episodes: int,
        first_noise: float,
        cost_floor: float,
        max_rise: float = LOG_P_RANGE,
    ) -> None:
        super().__init__(recipe)
        names = [checks.one_of("inputs", name, SYSTEM_NAMES) for name in inputs]
        self._inputs = [SYSTEM_NAMES.index(name) for name in names]
        self._units = whole_number("units", units, 0, 32)
        self._outputs = 1 + checks.flag("learns_replicas", learns_replicas)
        self._first_episodes = whole_number("first_episodes", first_episodes, 1, 10_000)
        self._last_episodes = whole_number("last_episodes", last_episodes, 1, 10_000)
        self._cost_floor = real_number("cost_floor", cost_floor, 1e-12)
        self._max_rise = real_number("max_rise", max_rise, 1e-6, LOG_P_RANGE) / LOG_P_RANGE
        size = (len(names) + 1) * (self._units + self._outputs) + self._units * self._outputs
        self._search = checks.optional_module("cmaes", "train").CMA(
            np.zeros(size),
            real_number("first_noise", first_noise, 1e-6, 10),
            population_size=whole_number("lanes for evolution", recipe.lanes, 4, 10_000),
        )

    def connect(self, seed: int) -> None:
        self._env = Engine(1, obs_mode="system", action_mode="normalized")
        self._random = np.random.default_rng(seed)
        self._search.reseed_rng(seed)

    def improve(self) -> None:
        candidates = [self._search.ask() for _ in range(self.recipe.lanes)]
        networks, losses = [self._layers_of(each) for each in candidates], np.zeros(len(candidates))
        growth = (self._last_episodes / self._first_episodes) ** self.progress
        for _ in range(round(self._first_episodes * growth)):
            scenario, seed = self.recipe.draw(self._random), int(self._random.integers(2**62))
            self._env.next_episode.assign({0: scenario})
            costs = np.array([self._cost(scenario, seed, layers) for layers in networks])
            # Relative to the best candidate, so that light and heavy episodes weigh alike.
            losses += costs / (costs.min() + self._cost_floor)
        self._search.tell(list(zip(candidates, losses, strict=True)))

    def _cost(self, scenario: Scenario, seed: int, layers: list[Layer]) -> float:
        engine, observations = self._env, self._env.new_observations()
        engine.seed({0: seed})
        engine.start(np.ones(1, bool), observations)
        slots = self.recipe.episode_steps * scenario.feedback_interval
        duration = scenario.schedule.duration if scenario.schedule else slots
        weights = tuple(array for layer in layers for array in layer[:2])
        values = np.zeros((3, self._units + 3))
        while not _play(engine.arrays, weights, duration, slots, observations[0], values):
            engine.keep_up()
        hidden, seen = engine.state.hidden[0], engine.state.seen[0]
        self.num_timesteps += int(seen["slot"]) // scenario.feedback_interval
        lost = hidden["total_dropped"] + hidden["backlog"] * bool(scenario.schedule)
        cost = hidden["total_backlog"] + scenario.drop_penalty * lost
        return float(cost / (duration * scenario.channels))

    def layers(self) -> list[Layer]:
        return self._layers_of(self._search.mean)

    def _layers_of(self, genes: NDArray[np.float64]) -> list[Layer]:
        """The network of `genes`, as the three plain layers that an agent file can hold.

        The tanh layer has the hidden units, and nearly linear ones that carry the linear term of
        each output and the last log p. The ReLU layer gives how far the change of log p stays below
        `max_rise`, log K, and the last −log p. The linear layer adds these up to the action.
        """
        units, outputs, rows = self._units, self._outputs, [*self._inputs, -1]
        inner, outer = np.split(genes, [len(rows) * (units + outputs)])
        gains = [_INNER_GAIN] * units + [*(_LINEAR * _TO_ACTION[:outputs])]
        first = np.zeros((len(SYSTEM_NAMES) + 1, units + outputs + 1))  # its last row is the bias
        first[rows, :-1] = inner.reshape(len(rows), -1) * gains
        first[_ANNOUNCED_LOG_P, -1] = _LINEAR
        second = np.zeros((units + outputs + 1, 3))
        second[:units, :outputs] = outer.reshape(units, outputs) * _TO_ACTION[:outputs]
        second[units:-1, :outputs] = np.eye(outputs) / _LINEAR
        second[-1, 2] = 1 / _LINEAR
        return [
            float32_layer(first[:-1], first[-1], "tanh"),
            float32_layer(second * [-1, 1, -1], [self._max_rise, 0, 0], "relu"),
            float32_layer([[-1, 0], [0, 1], [-1, 0]], [self._max_rise, 0], "identity"),
        ]


@kernel
def _play(
    arrays: EngineArrays,
    weights: tuple[Array, ...],
    duration: int,
    slots: int,
    observation: Array,
    values: NDArray[np.float64],
) -> bool:
    """Play until the traffic is served or the slots are up. Returns False if device rows run out.

    `values` has a row for the outputs of each layer.
    """
    hidden, seen = arrays.state.hidden[0], arrays.state.seen[0]
    units, parts, action = values[0], values[1], values[2]
    while seen.slot < slots and (seen.slot < duration or hidden.backlog > 0):
        for unit in range(len(weights[1])):
            units[unit] = math.tanh(_weighted(observation, weights[0], unit) + weights[1][unit])
        for part in range(3):
            parts[part] = max(_weighted(units, weights[2], part) + weights[3][part], 0.0)
        for part in range(2):
            action[part] = _weighted(parts, weights[4], part) + weights[5][part]
        unread_reward = action[2:]
        if not play_interval(arrays, 0, action[0], action[1], observation, unread_reward):
            return False
    return True


@kernel
def _weighted(values: NDArray[np.floating], weight: Array, column: int) -> float:
    total = 0.0
    for row in range(len(weight)):
        total += values[row] * weight[row, column]
    return total
