"""A recurrent policy that learns from what every action would have cost, on copies of its lane."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from mcra_gym.control import Announcement, View
from mcra_gym.control.announcement import ClassLimits, Limits
from mcra_gym.scenario import Scenario
from mcra_gym.support.checks import real_number, whole_number

from ...network import RECURRENT, Array, Layer
from ...recurrent import (
    GRU,
    INPUTS,
    OPEN,
    REPLICAS,
    RecurrentNetwork,
    RecurrentPolicy,
    action_p,
    class_inputs,
    network_inputs,
    owners_of,
)
from ..counterfactual.actions import fitted_actions
from ..counterfactual.capacity import crowd_of
from ..counterfactual.trials import TERMS, Actions, Terms, Trials, fitted_terms
from ..practice_lanes import PracticeLanes
from ..recipes import Recipe
from . import perceptron
from .base import Learner
from .muon import Muon

_WARMUP = 0.02  # the share of the steps over which the learning rate rises
_SCORE_UNIT = 0.1  # the cost that one point of score stands for
_PLAUSIBLE = 0.01  # times the best action's weight. One with less is played only in a full trial
_FULL_SHARE = 0.125  # of the trials, which play all actions
LEAST_WEIGHT = 0.001  # so that an action which was given up can come back
_UNIT_MEMORY = 0.9  # the share of past windows' tallies that each window keeps
_LONGEST_HELD_DELAY = 64  # of a longer delay, only this much lengthens a trial
_COSTLY_DELAY = 16  # a trial first plays through the delay, so beyond this one fewer are made
_FEWEST_ANNOUNCEMENTS = 3  # in a window, since the first has no slots before it to learn from
_BATCH_LANES = 256  # in one update. With twice as many lanes, a window makes two updates

Doubles = NDArray[np.float64]
Reals = NDArray[np.floating[Any]]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]


class Tried(NamedTuple):
    """Announcements whose actions were tried, a row for each and each class."""

    slots: Integers  # within the window
    lanes: Integers
    costs: Reals  # [announcement, action], as are the next two
    weights: Reals  # zero for an action that was not tried
    chances: Array  # of the softmax
    is_full: Flags
    owners: Integers  # the class

    def of(self, is_kept: Flags) -> "Tried":
        rows = np.flatnonzero(is_kept)
        return Tried._make(each[rows] for each in self)

    def regrets(self) -> Reals:
        """Each cost, less the weighted mean of its row. Zero for an action that was not tried."""
        means = (self.weights * self.costs).sum(axis=1) / self.weights.sum(axis=1)
        return np.where(self.weights > 0, self.costs - means[:, None], 0)


class Counterfactual(Learner):
    """Regresses each action's score on minus its cost, weighted by a softmax of the scores.

    As the softmax cools, the network spends itself on the actions that may be the best. A policy
    gradient on the same costs does worse, since it cannot take up an action that it has dropped.

    Each action is held for an interval on a copy of the lane, and the copies share their random
    numbers. Its cost is that of those slots, plus a fluid queue's price for the devices left.

    Args:
        units: of the GRU; `net_arch` has the widths of the ReLU layers after it.
        window: the slots of one update, through which its gradient goes back.
        extra_hold: further slots for which an action is held. Raise it if today's load changes
            later slots, as under a reactive jammer.
        learning_rate: Muon's, at first.
        first_temperature: of the softmax, as a share of the usual spread of the costs. It falls
            to `last_temperature`.
        crowded_weight: of an episode that starts crowded.
    """

    inputs = INPUTS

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
        self._extra_hold = whole_number("extra_hold", extra_hold, 0, 1000)
        self._fit_to(scenario)
        units = whole_number("units", units, 1, 1024)
        inputs = self.inputs * len(scenario.members)

        torch.manual_seed(seed)
        self._gru = nn.GRU(inputs, units)
        self._linears = perceptron.new_linears(units + inputs, net_arch, len(self._actions))
        self._parameters = [*self._gru.parameters(), *self._linears.parameters()]
        self._muon = Muon([each for each in self._parameters if each.ndim == 2])
        biases = [each for each in self._parameters if each.ndim == 1]
        self._adam = torch.optim.Adam(biases, betas=(0.9, 0.99))
        # [each class's usual and crowded lanes, (sum of the costs' variances, trials)]
        self._tallies = np.zeros((2 * len(scenario.members), 2))

    def _fit_to(self, scenario: Scenario) -> None:
        self._terms = self._terms_of(scenario)
        self._actions = fitted_actions(scenario, self._terms.crowd)

    def _terms_of(self, scenario: Scenario) -> Terms:
        # Under a delay a mistake cannot be mended at once, so an action counts as held longer.
        delay = min(scenario.feedback_delay, _LONGEST_HELD_DELAY)
        hold = scenario.feedback_interval + math.ceil(self.recipe.delay_hold * delay)
        return fitted_terms(scenario, crowd_of(scenario), hold + self._extra_hold)

    def connect(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)
        self._state = self.network().new_state(self.recipe.lanes)
        self._env = self._new_env()

    def _new_env(self) -> tuple[PracticeLanes, Trials]:
        terms = np.array([self._terms], TERMS)
        return PracticeLanes(self.recipe, self._random), Trials(terms, self._random)

    def improve(self) -> None:
        first_state, lanes = self._state, self.recipe.lanes
        inputs, tried = self._play()
        for batch in np.array_split(np.arange(lanes), max(lanes // _BATCH_LANES, 1)):
            own = tried.of((batch[0] <= tried.lanes) & (tried.lanes <= batch[-1]))
            rate = self._learning_rate * min(self.progress / _WARMUP + 0.1, 1)
            if self.recipe.decay_learning_rate:
                rate *= 1 - self.progress
            self._descend(self._loss(first_state, inputs, batch, own), rate)
            self.num_timesteps += self._announcements * len(batch)
        self._restart_some(len(inputs))

    def _descend(self, loss: torch.Tensor, rate: float) -> None:
        for parameter in self._parameters:
            parameter.grad = None
        loss.backward()  # type: ignore[no-untyped-call]
        nn.utils.clip_grad_norm_(self._parameters, 1.0)
        perceptron.descend(self._muon, self._adam, rate)

    def _restart_some(self, played_slots: int) -> None:
        self._state[self._env[0].restart_some(played_slots)] = 0

    def _inputs(self, view: View) -> Array:
        return (class_inputs if view.classes else network_inputs)(view, self._channels)

    def _play(self) -> tuple[Array, Tried]:
        """Play whole intervals. Returns the inputs by [slot, lane], and the trials."""
        network, lanes, inputs, trials = self.network(), self._env[0], [], []
        for slot in range(self._announcements * self._interval):
            view = lanes.simulator.view()
            inputs.append(self._inputs(view))
            self._state = network.gru.step(inputs[-1], self._state)
            members = view.classes or {"": view}
            controls = np.array(
                [
                    [m.announced_p, m.announced_replicas, m.announced_channels]
                    for m in members.values()
                ]
            )
            if len(due := np.flatnonzero(view.slot % lanes.rule("feedback_interval") == 0)):
                scores = network.scores(inputs[-1][due], self._state[due])
                last_p = controls[:, 0, due].T
                controls[:, :, due], tried = self._announce(view, last_p, slot, due, scores)
                trials.append(tried)
            by_class = {k: Announcement(*own) for k, own in zip(members, controls, strict=True)}
            lanes.simulator.play(by_class.get("", by_class))
        return np.array(inputs), Tried(*map(np.concatenate, zip(*trials, strict=True)))

    def _announce(
        self, view: View, last_p: Doubles, slot: int, due: Integers, scores: Array
    ) -> tuple[Any, Tried]:
        """Try actions on copies, and choose one: a draw from the softmax, and later the best.

        Each class chooses among its own. Returns the controls by [class, field, lane].
        """
        (lanes, trials), random, owners = self._env, self._random, owners_of(self._actions)
        p = action_p(self._actions, last_p[:, owners])
        replicas = np.minimum(self._actions[:, REPLICAS], view.channels[due, None], dtype=float)
        sets_channels = self._actions.shape[1] > OPEN
        opened = self._actions[:, OPEN] if sets_channels else lanes.simulator.limits.max_channels
        controls = np.array(np.broadcast_arrays(p, replicas, opened))
        is_own = owners == np.arange(last_p.shape[1])[:, None]
        # By [lane, class, action], as are the chances and the weights.
        logits, chances = self._softmax(np.where(is_own, scores[:, None], -np.inf))
        is_full = random.random(chances.shape[:-1]) < _FULL_SHARE
        is_plausible = chances > _PLAUSIBLE * chances.max(axis=-1, keepdims=True)
        weights = np.where(is_plausible | is_full[..., None], chances + LEAST_WEIGHT, 0.0)
        is_due = (random.random(len(due)) < self._trial_share) & ~lanes.hides_crowd()[due]
        weights *= is_own
        is_made = is_due[:, None] & (np.count_nonzero(weights, axis=2) > 1)
        made, is_tried = np.flatnonzero(is_made.any(axis=1)), (weights > 0) & is_made[..., None]
        actions = Actions(
            controls.take(made, axis=1), is_tried[made].any(axis=1), owners, logits[made].argmax(2)
        )
        costs = trials.costs(lanes.simulator.state, due[made], actions)

        noise = random.gumbel(size=scores.shape) * (1 - self.progress)
        chosen = (logits + noise[:, None]).argmax(axis=2)
        trial, owner = np.nonzero(is_made[made])
        rows = made[trial], owner
        slots, at = np.full(len(trial), slot), due[made[trial]]
        tried = Tried(slots, at, costs[trial], weights[rows], chances[rows], is_full[rows], owner)
        return controls[:, np.arange(len(due)), chosen.T].swapaxes(0, 1), tried

    def _softmax(self, scores: Array) -> tuple[Array, Array]:
        """The logits and the chances at the present temperature."""
        cooling = self._last_temperature / self._first_temperature
        logits = scores * (_SCORE_UNIT / (self._first_temperature * cooling**self.progress))
        chances = np.exp(logits - logits.max(axis=-1, keepdims=True))
        return logits, chances / chances.sum(axis=-1, keepdims=True)

    def _loss(
        self, first_state: Array, all_inputs: Array, batch: Integers, tried: Tried
    ) -> torch.Tensor:
        inputs = torch.from_numpy(all_inputs[: tried.slots.max(initial=0) + 1].take(batch, axis=1))
        states, _ = self._gru(inputs, torch.from_numpy(first_state[batch])[None])
        rows = torch.from_numpy(tried.slots * len(batch) + tried.lanes - batch[0])
        features = torch.cat([states, inputs], dim=2).flatten(0, 1).index_select(0, rows)
        losses = self._losses(perceptron.features(self._linears, features), tried)
        return losses.sum() / (self._announcements * len(batch))

    def _losses(self, features: torch.Tensor, tried: Tried) -> torch.Tensor:
        """The weighted variance of score + cost over the actions: zero for exact scores."""
        shares = tried.weights / tried.weights.sum(axis=1, keepdims=True)
        costs, importance = self._targets(tried)

        weights = torch.from_numpy(shares).float()
        errors = self._linears[-1](features) + torch.from_numpy(costs / _SCORE_UNIT).float()
        errors = errors - (weights * errors).sum(dim=1, keepdim=True)
        losses: torch.Tensor = torch.from_numpy(importance).float() * (
            weights * errors.square()
        ).sum(dim=1)
        return _SCORE_UNIT * losses

    def _targets(self, tried: Tried) -> tuple[Reals, Reals]:
        """The costs in the unit that the scores learn, and how much each announcement counts."""
        is_crowded = self._env[0].is_crowded[tried.lanes]
        # Each group of lanes has its own unit of cost, or the crowds would drown the usual states.
        groups = 2 * tried.owners + is_crowded
        for group, tally in enumerate(self._tallies):
            rows = tried.is_full & (groups == group)
            variances = tried.costs[rows].var(axis=1, where=tried.weights[rows] > 0)
            tally[:] = _UNIT_MEMORY * tally + (variances.sum(), len(variances))
        units = np.sqrt((self._tallies[:, 0] + 1e-9) / (self._tallies[:, 1] + 1e-9))
        costs = tried.regrets() / units[groups, None]
        return costs, np.where(is_crowded, self._crowded_weight, 1.0)

    def network(self) -> RecurrentNetwork:
        input_weight, state_weight, input_bias, state_bias = (
            each.detach().numpy().T.copy() for each in self._gru.parameters()
        )
        gru = GRU(input_weight, input_bias, state_weight, state_bias)
        return RecurrentNetwork(gru, self.layers(), self._actions)

    def layers(self) -> list[Layer]:
        """Those that follow the GRU."""
        return perceptron.plain_layers(self._linears)

    def controller(self) -> RecurrentPolicy:
        return RecurrentPolicy(self.network(), self._channels, self._classes)

    @property
    def _classes(self) -> tuple[ClassLimits, ...]:
        return Limits.of(self.recipe.scenario()).classes

    def write(self, path: Path, description: dict[str, Any]) -> None:
        classes = {"classes": self._classes} if self._classes else {}
        self.network().write(path, description | {"network": RECURRENT} | classes)
