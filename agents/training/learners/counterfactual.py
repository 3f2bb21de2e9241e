"""A recurrent policy that learns from what every action would have cost, on copies of its lane."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from mcra_gym.control import View
from mcra_gym.support.checks import real_number, whole_number

from ...network import Array, Layer
from ...recurrent import (
    GRU,
    INPUTS,
    REPLICAS,
    RecurrentNetwork,
    RecurrentPolicy,
    action_p,
    network_inputs,
)
from ..counterfactual.actions import fitted_actions
from ..counterfactual.capacity import crowd_of
from ..counterfactual.trials import Trials, fitted_terms
from ..practice_lanes import PracticeLanes
from ..recipes import Recipe
from .base import Learner, float32_layer
from .muon import Muon

_WARMUP = 0.02  # the share of the steps over which the learning rate rises
_SCORE_UNIT = 0.1  # the cost that one point of score stands for
_PLAUSIBLE = 0.01  # times the best action's weight. One with less is played only in a full trial
_FULL_SHARE = 0.125  # of the trials, which play all actions
_LEAST_WEIGHT = 0.001  # so that an action which was given up can come back
_UNIT_MEMORY = 0.9  # the share of past windows' tallies that each window keeps
_LONGEST_HELD_DELAY = 64  # of a longer delay, only this much lengthens a trial
_COSTLY_DELAY = 16  # a trial first plays through the delay, so beyond this one fewer are made
_FEWEST_ANNOUNCEMENTS = 3  # in a window, since the first has no slots before it to learn from

Doubles = NDArray[np.float64]
Flags = NDArray[np.bool_]


class _Window(NamedTuple):
    """Slots that the lanes played, from one announcement to a later one."""

    first_state: Array  # of the GRU
    inputs: Array  # [slot, lane, input]
    costs: Doubles  # [announcement, lane, action], as are the weights
    weights: Doubles  # zero for an action that was not tried
    is_full: Flags  # [announcement, lane]


class Counterfactual(Learner):
    """Regresses each action's score on minus its cost, weighted by a softmax of the scores.

    As the softmax cools, the network spends itself on the actions that may be the best. A policy
    gradient on the same costs does worse, since it cannot take up an action that it has dropped.
    """

    def __init__(
        self,
        recipe: Recipe,
        seed: int,
        *,
        units: int,
        net_arch: Sequence[int],
        window: int,
        extra_hold: int,
        learning_rate: float,
        first_temperature: float,
        last_temperature: float,
        crowded_weight: float,
    ) -> None:
        super().__init__(recipe)
        self._learning_rate = real_number("learning_rate", learning_rate, 0, 1)
        self._first_temperature = real_number("first_temperature", first_temperature, 1e-4, 100)
        self._last_temperature = real_number("last_temperature", last_temperature, 1e-4, 100)
        self._crowded_weight = real_number("crowded_weight", crowded_weight, 0, 1e3)
        scenario = recipe.training_scenario()
        self._channels, self._interval = scenario.max_channels, scenario.feedback_interval
        self._trial_share = min(_COSTLY_DELAY / max(scenario.feedback_delay, 1), 1.0)
        intervals = math.ceil(whole_number("window", window, 1, 1000) / self._interval)
        self._announcements = max(intervals, _FEWEST_ANNOUNCEMENTS)
        # Under a delay a mistake cannot be mended at once, so an action counts as held longer.
        delay = min(scenario.feedback_delay, _LONGEST_HELD_DELAY)
        hold = self._interval + math.ceil(recipe.delay_hold * delay)
        hold += whole_number("extra_hold", extra_hold, 0, 1000)
        units = whole_number("units", units, 1, 1024)
        widths = [units + INPUTS, *(whole_number("net_arch", n, 1, 4096) for n in net_arch)]

        crowd = crowd_of(scenario)
        self._actions = fitted_actions(scenario, crowd)
        self._terms = fitted_terms(scenario, crowd, hold)
        torch.manual_seed(seed)
        self._gru = nn.GRU(INPUTS, units)
        outputs = [*widths[1:], len(self._actions)]
        linears = [nn.Linear(*sizes) for sizes in zip(widths, outputs, strict=True)]
        self._linears = nn.ModuleList(linears)
        self._parameters = [*self._gru.parameters(), *self._linears.parameters()]
        self._muon = Muon([each for each in self._parameters if each.ndim == 2])
        biases = [each for each in self._parameters if each.ndim == 1]
        self._adam = torch.optim.Adam(biases, betas=(0.9, 0.99))
        self._tallies = np.zeros((2, 2))  # [usual or crowded, (sum of costs' variances, trials)]

    def connect(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)
        lanes = PracticeLanes(self.recipe, self._random)
        self._env = lanes, Trials(self._terms, lanes.simulator.state, self._random)
        self._state = self.network().new_state(self.recipe.lanes)

    def improve(self) -> None:
        lanes, _ = self._env
        window, progress = self._play(), self.progress
        for parameter in self._parameters:
            parameter.grad = None
        self._loss(window, lanes.is_crowded).backward()  # type: ignore[no-untyped-call]
        nn.utils.clip_grad_norm_(self._parameters, 1.0)
        rate = self._learning_rate * min(progress / _WARMUP + 0.1, 1)
        if self.recipe.decay_learning_rate:
            rate *= 1 - progress
        self._muon.step(rate)
        self._adam.param_groups[0]["lr"] = rate
        self._adam.step()
        self._state[lanes.restart_some(self._announcements * self._interval)] = 0
        self.num_timesteps += self._announcements * self.recipe.lanes

    def _play(self) -> _Window:
        """Play whole intervals, and try the actions wherever an announcement is due."""
        network, first_state = self.network(), self._state
        simulator, inputs, trials = self._env[0].simulator, [], []
        for slot in range(self._announcements * self._interval):
            view = simulator.view()
            inputs.append(network_inputs(view, self._channels))
            self._state = network.gru.step(inputs[-1], self._state)
            if slot % self._interval:
                simulator.step(view.announced_p, view.announced_replicas)
            else:
                trials.append(self._announce(view, network.scores(inputs[-1], self._state)))
        costs, weights, is_full = map(np.array, zip(*trials, strict=True))
        last_due = len(inputs) - self._interval
        return _Window(first_state, np.array(inputs[: last_due + 1]), costs, weights, is_full)

    def _announce(self, view: View, scores: Array) -> tuple[Doubles, Doubles, Flags]:
        """Try the actions on copies, and play one: a draw from the softmax, and later the best."""
        (lanes, trials), random = self._env, self._random
        p = action_p(self._actions, view.announced_p[:, None])
        replicas = np.minimum(self._actions[:, REPLICAS], view.channels[:, None], dtype=float)
        logits = scores * (_SCORE_UNIT / self._temperature())
        chances = np.exp(logits - logits.max(axis=1, keepdims=True))
        is_made = (random.random(len(view)) < self._trial_share) & ~lanes.hides_crowd()
        is_full = is_made & (random.random(len(view)) < _FULL_SHARE)
        is_tried = ((chances > _PLAUSIBLE) & is_made[:, None]) | is_full[:, None]
        costs = trials.costs(lanes.simulator.state, p, replicas, is_tried)
        weights = is_tried * (chances / chances.sum(axis=1, keepdims=True) + _LEAST_WEIGHT)

        noise = random.gumbel(size=scores.shape) * (1 - self.progress)
        chosen = np.arange(len(view)), (logits + noise).argmax(axis=1)
        lanes.simulator.step(p[chosen], replicas[chosen])
        return costs, weights, is_full

    def _temperature(self) -> float:
        cooling = self._last_temperature / self._first_temperature
        return float(self._first_temperature * cooling**self.progress)

    def _loss(self, window: _Window, is_crowded: Flags) -> torch.Tensor:
        """The weighted variance of score + cost over the actions: zero for exact scores."""
        inputs = torch.from_numpy(window.inputs)
        states, _ = self._gru(inputs, torch.from_numpy(window.first_state)[None])
        scores = torch.cat([states, inputs], dim=2)[:: self._interval]
        *hidden, last = self._linears
        for linear in hidden:
            scores = linear(scores).relu()
        shares = window.weights / (window.weights.sum(axis=2, keepdims=True) + 1e-30)
        costs = window.costs - (shares * window.costs).sum(axis=2, keepdims=True)
        # Each group of lanes has its own unit of cost, or the crowds would drown the usual states.
        for index, group in enumerate((~is_crowded, is_crowded)):
            variances = costs[window.is_full & group].var(axis=1)
            self._tallies[index] *= _UNIT_MEMORY
            self._tallies[index] += variances.sum(), len(variances)
        units = np.sqrt((self._tallies[:, 0] + 1e-9) / (self._tallies[:, 1] + 1e-9))
        costs /= units[is_crowded.astype(int), None]

        weights = torch.from_numpy(shares).float()
        errors = last(scores) + torch.from_numpy(costs / _SCORE_UNIT).float()
        errors = errors - (weights * errors).sum(dim=2, keepdim=True)
        lane_weights = torch.from_numpy(np.where(is_crowded, self._crowded_weight, 1.0)).float()
        loss: torch.Tensor = (lane_weights * (weights * errors.square()).sum(dim=2)).mean()
        return _SCORE_UNIT * loss

    def network(self) -> RecurrentNetwork:
        input_weight, state_weight, input_bias, state_bias = (
            each.detach().numpy().T.copy() for each in self._gru.parameters()
        )
        gru = GRU(input_weight, input_bias, state_weight, state_bias)
        return RecurrentNetwork(gru, self.layers(), self._actions)

    def layers(self) -> list[Layer]:
        """Those that follow the GRU."""
        arrays = [each.detach().numpy() for each in self._linears.parameters()]
        *hidden, (weight, bias) = zip(arrays[::2], arrays[1::2], strict=True)
        last = float32_layer(weight.T, bias, "identity")
        return [*(float32_layer(weight.T, bias, "relu") for weight, bias in hidden), last]

    def controller(self) -> RecurrentPolicy:
        return RecurrentPolicy(self.network(), self._channels)

    def write(self, path: Path, description: dict[str, Any]) -> None:
        self.network().write(path, description)
