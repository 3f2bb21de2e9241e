"""Evolves a small network by CMA-ES, on the cost of whole episodes.

It suits systems where an action shows its worth only hundreds of slots later, as under barring.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mcra_gym.modes.decoding import LOG_P_RANGE
from mcra_gym.modes.system_observation import SYSTEM_NAMES
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError, real_number, whole_number

from ...network import Layer
from ..recipes import Recipe
from .base import ENTRY_NAMES, Learner, float32_layer
from .episodes import EpisodePlayer

_LINEAR = 0.1  # tanh is nearly linear for an input that is first multiplied by this
# The search moves all weights by steps of one size. A hidden unit needs larger ones than the output
# does, or it would never leave the linear range of tanh.
_INNER_GAIN = 8.0


class Evolution(Learner):
    """The network gives what is added to the `anchors`, which are entries of the observation.

    The first anchor is a log p, by default the last one announced. A second is a log K. Each
    addition is a linear function of `inputs` plus one of a few tanh units, and starts at zero.
    `lanes` is the number of candidates, which all meet the same episodes.

    Noisy costs keep the search wandering, so the result is its mean over about the last
    `averaging` generations.

    A rise of log p is cut at `max_rise`. Where collisions look idle, a network may mistake a jam
    for silence and raise p further. CMA-ES only ranks its candidates, so such a rare jam weighs
    too little for the limit to be learned. A `drop_weight` above 1 teaches caution too, since the
    many episodes that come near to a jam drop some devices. No episode starts in a crowd unless
    the recipe has a `crowded_share`, so a short training may never learn to leave a jam.

    Args:
        learns_replicas: if not, K = 1.
        first_episodes: that each candidate meets at first; at the end it is `last_episodes`.
        first_noise: the first spread of the candidates.
        cost_floor: an episode's costs are divided by its lowest plus this.
        replicas_gain: the scale of the output for K.
    """

    # What older checkpoints lack.
    _anchors: Sequence[int] = (SYSTEM_NAMES.index("announced_log_p"),)
    _replicas_gain = _averaging = _drop_weight = 1.0
    _lag: NDArray[np.float64] | float = 0.0  # from the search's mean to the running mean of that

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
        anchors: Sequence[str] = ("announced_log_p",),
        replicas_gain: float = 1.0,
        averaging: float = 1.0,
        drop_weight: float = 1.0,
    ) -> None:
        super().__init__(recipe)
        names = ENTRY_NAMES[recipe.obs_mode]
        self._inputs = [names.index(checks.one_of("inputs", name, names)) for name in inputs]
        self._anchors = [names.index(checks.one_of("anchors", name, names)) for name in anchors]
        self._units = whole_number("units", units, 0, 32)
        self._outputs = 1 + checks.flag("learns_replicas", learns_replicas)
        if not 1 <= len(anchors) <= self._outputs:
            raise InputError(
                "anchors must name an entry for log p, and may name one for log K if "
                f"learns_replicas is on, got {anchors!r}"
            )
        self._replicas_gain = real_number("replicas_gain", replicas_gain, 1e-6, 10)
        self._averaging = real_number("averaging", averaging, 1)
        self._drop_weight = real_number("drop_weight", drop_weight, 0)
        self._first_episodes = whole_number("first_episodes", first_episodes, 1, 10_000)
        self._last_episodes = whole_number("last_episodes", last_episodes, 1, 10_000)
        self._cost_floor = real_number("cost_floor", cost_floor, 1e-12)
        self._max_rise = real_number("max_rise", max_rise, 1e-6, LOG_P_RANGE) / LOG_P_RANGE
        size = (len(inputs) + 1) * (self._units + self._outputs) + self._units * self._outputs
        self._search = checks.optional_module("cmaes", "train").CMA(
            np.zeros(size),
            real_number("first_noise", first_noise, 1e-6, 10),
            population_size=whole_number("lanes for evolution", recipe.lanes, 4, 10_000),
        )

    def connect(self, seed: int) -> None:
        self._env = EpisodePlayer(self.recipe.obs_mode)
        self._random = np.random.default_rng(seed)
        self._search.reseed_rng(seed)

    def improve(self) -> None:
        candidates = [self._search.ask() for _ in range(self.recipe.lanes)]
        networks, losses = [self._layers_of(each) for each in candidates], np.zeros(len(candidates))
        growth = (self._last_episodes / self._first_episodes) ** self.progress
        for _ in range(round(self._first_episodes * growth)):
            scenario, seed = self.recipe.draw(self._random), int(self._random.integers(2**62))
            self._env.prepare(
                scenario, seed, self.recipe.episode_steps * scenario.feedback_interval
            )
            costs = np.array([self._cost(layers) for layers in networks])
            # Relative to the best candidate, so that light and heavy episodes weigh alike.
            losses += costs / (costs.min() + self._cost_floor)
        average = self._search.mean + self._lag
        self._search.tell(list(zip(candidates, losses, strict=True)))
        self._lag = (average - self._search.mean) * (1 - 1 / self._averaging)

    def _cost(self, layers: list[Layer]) -> float:
        cost: float = self._env.cost(layers, self._drop_weight)
        self.num_timesteps += self._env.announcements
        return cost

    def layers(self) -> list[Layer]:
        return self._layers_of(self._search.mean + self._lag)

    def _layers_of(self, genes: NDArray[np.float64]) -> list[Layer]:
        """The network of `genes`, as the three plain layers that an agent file can hold.

        The tanh layer has the hidden units, and nearly linear ones that carry the linear term of
        each output and the anchor of log p. The ReLU layer gives how far the change of log p stays
        below `max_rise`, log K, and 1 minus that anchor. The linear layer adds up the action.
        """
        units, outputs, rows = self._units, self._outputs, [*self._inputs, -1]
        inner, outer = np.split(genes, [len(rows) * (units + outputs)])
        to_action = np.array([1 / LOG_P_RANGE, self._replicas_gain])[:outputs]
        gains = [_INNER_GAIN] * units + [*(_LINEAR * to_action)]
        entries = len(ENTRY_NAMES[self.recipe.obs_mode])
        first = np.zeros((entries + 1, units + outputs + 1))  # its last row is the bias
        first[rows, :-1] = inner.reshape(len(rows), -1) * gains
        for anchor, carrier in zip(self._anchors, (-1, units + 1), strict=False):
            first[anchor, carrier] += _LINEAR
        second = np.zeros((units + outputs + 1, 3))
        second[:units, :outputs] = outer.reshape(units, outputs) * to_action
        second[units:-1, :outputs] = np.eye(outputs) / _LINEAR
        second[-1, 2] = 1 / _LINEAR
        return [
            float32_layer(first[:-1], first[-1], "tanh"),
            float32_layer(second * [-1, 1, -1], [self._max_rise, 0, 1], "relu"),
            float32_layer([[-1, 0], [0, 1], [-1, 0]], [self._max_rise + 1, 0], "identity"),
        ]
