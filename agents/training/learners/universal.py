"""The counterfactual learner for a network that is told nothing, with a system in each lane."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from mcra_gym.control import View
from mcra_gym.control.loading import load_controller
from mcra_gym.scenario import Scenario
from mcra_gym.support.checks import InputError

from ...history import UNIVERSAL_INPUTS, History
from ...network import UNIVERSAL, Array
from ...universal import UniversalPolicy
from ..counterfactual.actions import universal_actions
from ..counterfactual.probing import Doubts, doubts_of, worth_of_news
from ..counterfactual.trials import TERMS, Trials
from ..practice_lanes import DrawnLanes, PracticeLanes
from ..recipes import Recipe
from .counterfactual import LEAST_WEIGHT, Counterfactual, Doubles, Flags, Integers, Tried

# The probe is a linear layer that reads so many hidden quantities off the last hidden layer.
_PROBED, _PROBE_WEIGHT, _PROBE_RATE = 5, 1.0, 0.003
_WEIGHT_DECAY = 0.05
_TRIED_GAIN, _LEAST_TRIED = 1.4, 0.015  # about ten actions are tried at first, and later three
_LEVEL_SLOTS = 500  # over which a lane's mean backlog is taken
_FIRST_LEVEL, _FIRST_SLOTS = 0.1, 30  # a guess at it, in slots of service, and its weight
_LOWEST_LEVEL = 0.002  # devices. Below it, losses are too rare to learn from
_HIGHEST_LEVEL = 10  # slots of service. The trials scale down the costs of a longer queue
_FAILING_SHARE = 0.3  # of a full slot's deliveries: the variance that a change of action adds


class UniversalLearner(Counterfactual):
    """Learns each cost as a share of its lane's mean backlog, since scores are ratios too.

    A light system then counts as much as a heavy one, although its backlog is a thousand times
    smaller.

    A sampled cost is noisy. So the last hidden layer must also tell the lane's true load and
    physics, which are exact targets. The agent keeps no part of that.
    """

    inputs = UNIVERSAL_INPUTS

    def __init__(self, recipe: Recipe, seed: int, **hyperparameters: Any) -> None:
        super().__init__(recipe, seed, **hyperparameters)
        self._probe = torch.nn.Linear(self.layers()[-1][0].shape[0], _PROBED)
        self._probe_adam = torch.optim.Adam(self._probe.parameters(), _PROBE_RATE)
        # The update gate's bias, for memories of 1 to 50 slots from the start.
        update_bias = self._gru.get_parameter("bias_hh_l0").data.view(3, -1)[1]
        update_bias += torch.linspace(0, 4, len(update_bias))
        if recipe.start_from:
            self._start_from(recipe.start_from)

    def _start_from(self, source: str) -> None:
        agent = load_controller(source)
        if not isinstance(agent, UniversalPolicy):
            raise InputError(f"start_from takes Universal or a network of its kind, got {source}")
        gru, layers, self._actions = agent.network
        arrays = [gru.input_weight, gru.state_weight, gru.input_bias, gru.state_bias]
        arrays += [array for weight, bias, _ in layers for array in (weight, bias)]
        if [array.T.shape for array in arrays] != [each.shape for each in self._parameters]:
            widths = [len(bias) for _, bias, _ in layers[:-1]]
            raise InputError(
                f"to start from {source}, set the hyperparameters units={len(gru.state_weight)} "
                f"and net_arch={widths}"
            )
        for parameter, array in zip(self._parameters, arrays, strict=True):
            parameter.data.copy_(torch.from_numpy(array.T.copy()))

    def _fit_to(self, scenario: Scenario) -> None:
        self._actions = universal_actions()

    def _new_env(self) -> tuple[PracticeLanes, Trials]:
        count = self.recipe.lanes
        self._env = (
            DrawnLanes(self.recipe, self._random),
            Trials(np.zeros(count, TERMS), self._random),
        )
        self._history = History(count)
        self._levels, self._level_slots, self._totals = np.zeros((3, count))
        self._fit_lanes(np.arange(count))
        env: tuple[PracticeLanes, Trials] = self._env
        return env

    def _fit_lanes(self, started: Integers) -> None:
        lanes, trials = self._env
        for lane in started:
            trials.terms[lane] = self._terms_of(lanes.simulator.scenarios[lane])
        self._totals[started] = 0
        self._forget_levels(started)

    def _forget_levels(self, lanes: Any) -> None:
        self._levels[lanes] = _FIRST_LEVEL * self._env[1].terms["crowd"]["served"][lanes]
        self._level_slots[lanes] = _FIRST_SLOTS

    def _restart_some(self, played_slots: int) -> None:
        lanes = self._env[0]
        hidden = lanes.simulator.state.hidden
        self._level_slots = np.minimum(
            self._level_slots + played_slots, _LEVEL_SLOTS + played_slots
        )
        waited = hidden["total_backlog"] - self._totals
        self._levels += (waited - played_slots * self._levels) / self._level_slots
        self._totals = hidden["total_backlog"].copy()
        has_cleared = lanes.is_crowded & (hidden["backlog"] == 0)
        lanes.is_crowded[has_cleared] = False
        self._forget_levels(has_cleared)
        self._fit_lanes(lanes.restart_some(played_slots))
        self._state[lanes.simulator.state.seen["slot"] == 0] = 0

    def improve(self) -> None:
        self._truths: list[Array] = []
        self._doubts: list[Doubts] = []
        self._probe.zero_grad()
        super().improve()
        self._probe_adam.step()
        self._muon.decay(_WEIGHT_DECAY * self._adam.param_groups[0]["lr"])

    def _inputs(self, view: View) -> Array:
        lanes, trials = self._env
        feedback = lanes.rule("feedback_delay"), lanes.rule("feedback_interval")
        inputs = self._history.inputs(view, *feedback)
        self._truths.append(self._truth(view))
        crowd = trials.terms["crowd"]
        self._doubts.append(doubts_of(lanes.simulator.state, view, crowd, self._history))
        return inputs

    def _truth(self, view: View) -> Array:
        """What each lane's announcement should rest on, by [lane, quantity]."""
        hidden, crowd = self._env[0].simulator.state.hidden, self._env[1].terms["crowd"]
        rate, best = hidden["arrival_rate"], crowd["transmitters"]
        offered = view.announced_p * (hidden["backlog"] + rate) / best
        logs = np.log([offered + 0.05, rate / crowd["served"] + 0.02, best / view.channels])
        quantities = [2 * logs[0].clip(max=3), *logs[1:], 4 * hidden["error_prob"]]
        quantities.append(np.log(crowd["replicas"]))
        return np.array(quantities, np.float32).T

    def _losses(self, features: torch.Tensor, tried: Tried) -> torch.Tensor:
        truths = torch.from_numpy(np.array(self._truths)[tried.slots, tried.lanes])
        misses = torch.nn.functional.huber_loss(self._probe(features), truths, reduction="none")
        weight = 0.0 if self.recipe.start_from else _PROBE_WEIGHT * (1 - self.progress)
        return super()._losses(features, tried) + weight * misses.sum(dim=1)

    def _trial_weights(self, chances: Array) -> tuple[Doubles, Flags]:
        """Its table is long, so a few actions are drawn, and weighted to stand for the others."""
        shares = np.minimum(_TRIED_GAIN * np.sqrt(chances) + _LEAST_TRIED, 1)
        is_tried = self._random.random(chances.shape, np.float32) < shares
        return is_tried * (chances + LEAST_WEIGHT) / shares, np.zeros(chances.shape[:-1], bool)

    def _targets(self, tried: Tried) -> tuple[Doubles, Doubles]:
        lanes, trials = self._env
        terms, is_crowded = trials.terms[tried.lanes], lanes.is_crowded[tried.lanes]
        served = terms["crowd"]["served"]
        levels = np.minimum(self._levels[tried.lanes] + _LOWEST_LEVEL, _HIGHEST_LEVEL * served)
        levels[is_crowded] = _HIGHEST_LEVEL * served[is_crowded]
        costs = tried.regrets() / (levels * terms["hold"])[:, None]
        price = terms["first_price"][:, 0] + terms["price_rise"][:, 0] * levels
        window = map(np.array, zip(*self._doubts, strict=True))
        doubts = Doubts(*(each[tried.slots, tried.lanes] for each in window))
        costs -= worth_of_news(doubts, self._actions) * (served * price / levels)[:, None]
        # An action that was given up may cost a thousand times the level, which no score need show.
        floor_share = LEAST_WEIGHT / (tried.chances + LEAST_WEIGHT)
        costs += floor_share * (costs.clip(-1, 1) - costs)
        # Each lane adds about as much noise to the gradient as any other.
        noise = price * np.sqrt(np.minimum(levels, _FAILING_SHARE * served)) / levels
        importance = lanes.rule("feedback_interval")[tried.lanes] / np.maximum(noise, 1)
        return costs, importance * np.where(is_crowded, self._crowded_weight, 1.0)

    def controller(self) -> UniversalPolicy:
        return UniversalPolicy(self.network())

    def write(self, path: Path, description: dict[str, Any]) -> None:
        del description["max_channels"]
        self.network().write(path, description | {"network": UNIVERSAL})
