"""Whole episodes of a small network, played in compiled code."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.simulator import rows_for_slot
from mcra_gym.channel.state import SEEN
from mcra_gym.control.announcement import CONTROL
from mcra_gym.envs.engine import Engine
from mcra_gym.envs.stepping import EngineArrays, decision_of, observe_lane, play_lane, take_in
from mcra_gym.scenario import Scenario
from mcra_gym.support.jit import kernel, outline

from ...network import Array, Layer

_ACTIVATIONS = ("identity", "relu", "tanh")
_RELU, _TANH = 1, 2
_HOPELESS_LOAD = 16  # transmitters on a channel; without drops, such a jam is slow to play


class _Network(NamedTuple):
    """Layers in arrays whose types do not depend on their number, so that one kernel serves."""

    parameters: Array  # each layer's bias and then its weights, end to end
    shapes: NDArray[np.int64]  # each layer's inputs, outputs and activation
    values: Array  # room for the observation and each layer's outputs, a row each


class Transcript(NamedTuple):
    seen: NDArray[np.void]  # what the base station saw before each slot
    queues: NDArray[np.void]  # likewise
    observations: Array  # before each announcement


class EpisodePlayer:
    """Plays networks with normalized actions. Equal seeds give them equal traffic."""

    def __init__(self, obs_mode: str) -> None:
        self._engine = Engine(1, obs_mode=obs_mode, action_mode="normalized")

    def prepare(self, scenario: Scenario, seed: int, slots: int) -> None:
        """Set the coming episodes. They last `slots`, or until traffic that ends is served."""
        self._engine.next_episode.assign({0: scenario})
        self._scenario, self._seed, self._slots = scenario, seed, slots
        self._duration = scenario.schedule.duration if scenario.schedule else slots

    @property
    def announcements(self) -> int:
        """How many the last episode had."""
        slots = int(self._engine.state.seen["slot"][0])
        return math.ceil(slots / self._scenario.feedback_interval)

    def cost(self, layers: list[Layer], drop_weight: float = 1.0) -> float:
        """That of one episode, with `drop_weight` times the scenario's price of a drop.

        Devices that are left when it ends early are charged for the remaining slots. Those of a
        burst that are left at the end count as dropped.
        """
        self._play(layers, self._blank_transcript(0))
        scenario, hidden = self._scenario, self._engine.state.hidden[0]
        slots_left = self._slots - self._engine.state.seen["slot"][0]
        lost = hidden["total_dropped"] + hidden["backlog"] * bool(scenario.schedule)
        cost = hidden["total_backlog"] + hidden["backlog"] * slots_left
        cost += drop_weight * scenario.drop_penalty * lost
        cost += scenario.energy_price * hidden["total_replicas"]
        cost += scenario.channel_price * hidden["total_open"]
        return float(cost / (self._duration * scenario.channels))

    def transcript(self, layers: list[Layer]) -> Transcript:
        seen, queues, observations = transcript = self._blank_transcript(self._slots)
        self._play(layers, transcript)
        slots = self._engine.state.seen["slot"][0]
        return Transcript(seen[:slots], queues[:slots], observations[: self.announcements])

    def _blank_transcript(self, slots: int) -> Transcript:
        shape = (slots, *self._engine.observation_space.shape)
        queues = np.empty((slots, self._scenario.feedback_delay), CONTROL)
        return Transcript(np.empty(slots, SEEN), queues, np.empty(shape, np.float32))

    def _play(self, layers: list[Layer], transcript: Transcript) -> None:
        engine, network = self._engine, _packed(layers)
        engine.seed({0: self._seed})
        engine.start(np.ones(1, bool))
        hopeless_load = math.inf if self._scenario.can_drop else float(_HOPELESS_LOAD)
        limits = self._duration, self._slots, hopeless_load
        while not _play_on(engine.arrays, network, *limits, transcript):
            engine.keep_up()


def _packed(layers: list[Layer]) -> _Network:
    parts = [part for weight, bias, _ in layers for part in (bias, weight.ravel())]
    shapes = np.array([(*weight.shape, _ACTIVATIONS.index(name)) for weight, _, name in layers])
    values = np.zeros((len(layers) + 1, shapes[:, :2].max()), np.float32)
    return _Network(np.concatenate(parts), shapes, values)


@kernel
def _play_on(
    arrays: EngineArrays,
    network: _Network,
    duration: int,
    slots: int,
    hopeless_load: float,
    transcript: Transcript,
) -> bool:
    """Play lane 0 to the end of its episode. Returns False if device rows run out first."""
    state, observation, action = arrays.state, network.values[0], network.values[-1]
    rules, hidden, seen = state.rules[0], state.hidden[0], state.seen[0]
    while seen.slot < slots and (seen.slot < duration or hidden.backlog > 0):
        if hidden.replicas_sent > hopeless_load * seen.channels * seen.replicas:
            break
        if rows_for_slot(rules, hidden, seen) > state.devices.shape[1]:
            return False
        if seen.slot % rules.feedback_interval == 0:
            observe_lane(arrays, 0, observation)
            _run_network(network)
        if len(transcript.seen) > 0:
            transcript.seen[seen.slot] = seen
            for position in range(rules.feedback_delay):
                transcript.queues[seen.slot, position] = state.queue[0, position]
            row = transcript.observations[seen.slot // rules.feedback_interval]
            for position in range(len(row)):
                row[position] = observation[position]
        numbers: Any = np.float64(action[0]), np.float64(action[1])
        play_lane(arrays, 0, decision_of(arrays, 0, numbers))
        take_in(arrays, 0)
    return True


@outline
def _run_network(network: _Network) -> None:
    """From the first row of `network.values` to the last."""
    start = 0
    for layer in range(len(network.shapes)):
        inputs, width = network.values[layer], network.shapes[layer, 1]
        outputs, activation = network.values[layer + 1, :width], network.shapes[layer, 2]
        for unit in range(width):
            outputs[unit] = network.parameters[start + unit]
        start += width
        for position in range(network.shapes[layer, 0]):
            value, weights = inputs[position], network.parameters[start : start + width]
            for unit in range(width):
                outputs[unit] += value * weights[unit]
            start += width
        if activation == _RELU:
            for unit in range(width):
                outputs[unit] = max(outputs[unit], np.float32(0))
        elif activation == _TANH:
            for unit in range(width):
                outputs[unit] = math.tanh(outputs[unit])
