"""Recurrent agents: a GRU on the four counts and the agent's own announcements, run with NumPy.

They need no filter and no formula, so the network is the whole controller.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Announcement, Controller, Setting, View
from mcra_gym.control.announcement import ClassLimits, check_classes, class_limits, shortest_form
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

from .network import (
    RECURRENT,
    UNIVERSAL,
    Array,
    Layer,
    affine,
    layers_in,
    read_arrays,
    read_description,
    reporting_damage,
    run_layers,
    write_agent,
)

INPUTS = 15
LEAST_LOG_P = -20.0  # low enough for the largest crowd, and p can always rise again
LOG_P_GAIN = 0.25
# The columns of a table of actions. An action announces K, and log p = LOG_P + FOLLOWS × the
# log p announced last, so it either sets p or multiplies it. Only a network that sets the
# channels has the column OPEN. One for traffic classes has that, and the class of each action.
LOG_P, FOLLOWS, REPLICAS, OPEN, OWNER = range(5)


class GRU(NamedTuple):
    """The columns are the reset gate's, the update gate's and the candidate's, as in torch."""

    input_weight: Array
    input_bias: Array
    state_weight: Array
    state_bias: Array

    def step(self, inputs: Array, state: Array) -> Array:
        units = state.shape[1]
        from_inputs = affine(inputs, self.input_weight, self.input_bias)
        from_state = affine(state, self.state_weight, self.state_bias)
        # Every step is in place, since new arrays would take longer than the products.
        gates, candidate = from_inputs[:, :-units], from_state[:, -units:]
        gates += from_state[:, :-units]
        gates *= 0.5  # the logistic function, in a form that cannot overflow
        np.tanh(gates, out=gates)
        gates += 1
        gates *= 0.5
        candidate *= gates[:, :units]
        candidate += from_inputs[:, -units:]
        np.tanh(candidate, out=candidate)
        following: Array = state - candidate
        following *= gates[:, units:]
        following += candidate
        return following


class RecurrentNetwork(NamedTuple):
    gru: GRU
    layers: list[Layer]  # from the GRU's state and the inputs to a score for each action
    actions: Array

    def new_state(self, lanes: int) -> Array:
        return np.zeros((lanes, len(self.gru.state_weight)), np.float32, order="F")

    def scores(self, inputs: Array, state: Array) -> Array:
        return run_layers(self.layers, np.concatenate([state.T, inputs.T]).T)

    @property
    def sets_channels(self) -> bool:
        return bool(self.actions.shape[1] > OPEN)

    def fitted_to(self, controls: Sequence[str]) -> Self:
        """Without the actions that need a control which is not among these."""
        if self.actions.shape[1] > OWNER:  # it runs only with the classes of its training
            return self
        kept = (self.actions[:, REPLICAS] == 1) | ("replicas" in controls)
        if self.sets_channels and "channels" not in controls:
            kept &= self.actions[:, OPEN] == self.actions[:, OPEN].max()
        if kept.all():
            return self
        *hidden, (weight, bias, activation) = self.layers
        last = weight[:, kept], bias[kept], activation
        return self._replace(layers=[*hidden, last], actions=self.actions[kept])

    def write(self, path: Path, description: dict[str, Any]) -> None:
        arrays = {f"gru_{name}": array for name, array in self.gru._asdict().items()}
        write_agent(path, self.layers, description, actions=self.actions, **arrays)


def network_inputs(view: View, max_channels: int | Array) -> Array:
    """Each count as a share of M and as a logarithm, then two (p, K), then the coming M.

    The first (p, K) was in force in the last slot, and the second is the latest announcement.
    """
    counts = np.array([view.idle, view.single, view.collided, view.delivered], np.float32)
    log_p = floored_log_p(np.array([view.p, view.announced_p]))
    replicas = np.array([view.replicas, view.announced_replicas], np.float32)
    rows = [
        counts * np.float32(4 / max_channels) - 1,
        np.log1p(counts) * np.float32(2 / np.log1p(max_channels)) - 1,
        2 * np.exp(log_p) - 1,
        LOG_P_GAIN * log_p,
        np.log(replicas),
        [view.channels / max_channels - 1],
    ]
    return np.concatenate(rows, dtype=np.float32).T


def owners_of(actions: Array) -> NDArray[np.int64]:
    """The class of each action. Without classes there is one."""
    has_classes = actions.shape[1] > OWNER
    return (actions[:, OWNER] if has_classes else np.zeros(len(actions))).astype(np.int64)


def class_inputs(view: View, max_channels: int) -> Array:
    """The `network_inputs` of each traffic class in turn."""
    return np.hstack([network_inputs(each, max_channels) for each in view.classes.values()])


def action_p(actions: Array, announced_p: NDArray[np.float64]) -> NDArray[np.float64]:
    """The p that rows of the table of actions announce after `announced_p`."""
    log_p = actions[..., LOG_P] + actions[..., FOLLOWS] * floored_log_p(announced_p)
    p: NDArray[np.float64] = np.exp(log_p.clip(LEAST_LOG_P, 0), dtype=np.float64)
    return p


def floored_log_p(p: NDArray[np.float64]) -> Array:
    log_p: Array = np.log(np.maximum(p, np.exp(LEAST_LOG_P))).astype(np.float32)
    return log_p


class RecurrentPolicy(Controller):
    """Announces the action with the highest score, or with `classes` that of each."""

    classes: tuple[ClassLimits, ...] = ()

    def __init__(
        self, network: RecurrentNetwork, max_channels: int, classes: Sequence[Any] = ()
    ) -> None:
        self.network, self.max_channels = network, max_channels
        self.classes = class_limits(classes)

    def reset(self, setting: Setting, lanes: int) -> None:
        check_classes(self.classes, setting)
        self._network = self.network.fitted_to(setting.controls)
        self._state = self.network.new_state(lanes)

    def act(self, view: View) -> Any:
        network, inputs = self._network, self._inputs(view)
        self._state[view.slot == 0] = 0
        self._state = network.gru.step(inputs, self._state)
        scores = network.scores(inputs, self._state)
        if not self.classes:
            return shortest_form(self._best(network.actions, scores, view))
        owners, announcements = owners_of(network.actions), {}
        for place, (name, own) in enumerate(view.classes.items()):
            is_own = owners == place
            announcements[name] = self._best(network.actions[is_own], scores[:, is_own], own)
        return announcements

    def _best(self, actions: Array, scores: Array, view: View) -> Announcement:
        chosen = actions[scores.argmax(axis=1)]
        replicas = np.minimum(chosen[:, REPLICAS].astype(np.int64), view.channels)
        opened = chosen[:, OPEN] if self._network.sets_channels else None
        return Announcement(action_p(chosen, view.announced_p), replicas, opened)

    def _inputs(self, view: View) -> Array:
        return (class_inputs if self.classes else network_inputs)(view, self.max_channels)


class RecurrentAgent(RecurrentPolicy):
    """A recurrent policy from an agent file. `description` holds the file's JSON.

    Its `.npz` also holds a GRU as torch defines it, with transposed weights. The layers read the
    GRU's new state and then the inputs, and score each row (a, b, K) of `actions`. The best row
    announces K, and log p = a + b × the last log p.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.description, network = read_network(self.path, RECURRENT, INPUTS)
        with reporting_damage(self.path):
            channels = checks.channel_count(self.description["max_channels"])
            super().__init__(network, channels, self.description.get("classes", ()))

    def reset(self, setting: Setting, lanes: int) -> None:
        if setting.max_channels != self.max_channels:
            raise InputError(
                f"the agent {self.path} works only with channels={self.max_channels}, or with a "
                "channel_range that ends there"
            )
        super().reset(setting, lanes)

    def fingerprint(self) -> bytes:
        return weights_fingerprint(self.description)


def weights_fingerprint(description: dict[str, Any]) -> bytes:
    """What decides the actions, for a benchmark to tell whether stored results still apply."""
    keys = ("max_channels", "activations", "weights_sha256")
    return str([description.get(key) for key in keys]).encode()


def read_network(path: Path, kind: str, inputs: int) -> tuple[dict[str, Any], RecurrentNetwork]:
    """The description and the network in an agent file of this kind."""
    description = read_description(path, kind)
    with reporting_damage(path):
        arrays = read_arrays(path, description)
        gru = GRU(*(arrays.pop(f"gru_{name}") for name in GRU._fields))
        actions = arrays.pop("actions")
        network = RecurrentNetwork(gru, layers_in(arrays, description), actions)
        inputs *= len(description.get("classes", ())) or 1
        if kind == UNIVERSAL:  # it may be older than the last inputs
            inputs = min(inputs, len(gru.input_weight))
        _check_network(network, np.zeros((1, inputs), np.float32))
    return description, network


def _check_network(network: RecurrentNetwork, inputs: Array) -> None:
    scores = network.scores(inputs, network.gru.step(inputs, network.new_state(1)))
    if network.actions.shape not in [(scores.shape[1], n) for n in range(OPEN, OWNER + 2)]:
        raise InputError("its scores and its actions differ in number")
    if not (np.isfinite(scores).all() and np.isfinite(network.actions).all()):
        raise InputError("its weights are not finite")
