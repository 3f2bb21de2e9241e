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
from ...recurrent import REPLICAS, action_p, owners_of
from ...universal import UniversalPolicy
from ..counterfactual.actions import ANY_LOG_FACTORS, universal_actions
from ..counterfactual.capacity import Crowd
from ..counterfactual.expected import ExpectedCosts
from ..counterfactual.probing import Doubts, doubts_of, worth_of_news
from ..counterfactual.trials import TERMS, Actions, Trials
from ..practice_lanes import DrawnLanes, PracticeLanes
from ..recipes import Recipe
from .counterfactual import LEAST_WEIGHT, Counterfactual, Doubles, Flags, Integers, Reals, Tried

# The probe is a linear layer that reads so many hidden quantities off the last hidden layer.
_PROBED, _PROBE_WEIGHT, _PROBE_RATE = 5, 1.0, 0.003
_WEIGHT_DECAY = 0.05
_TRIED_GAIN, _LEAST_TRIED = 1.4, 0.015  # about ten actions are tried at first, and later three
_CROWD_WEIGHT = 0.03  # of the action that serves a crowd best, which a wrong belief would never try
_RECENT_SLOTS, _RECENT_SHARE = 8, 0.5  # a lane's level rises with its recent backlog
_LOWEST_LEVEL, _LOWEST_TRIED_LEVEL = 0.0003, 0.002  # devices. Rarer losses are not learned from
_HIGHEST_LEVEL = 10  # slots of service. The trials scale down the costs of a longer queue
_LINEAR_REGRET = 10  # levels. Beyond it a regret counts by its logarithm, as in a geometric mean
_FAILING_SHARE = 0.3  # of a full slot's deliveries: the variance that a change of action adds


class UniversalLearner(Counterfactual):
    """Learns each cost as a share of the least backlog of its system, since scores are ratios too.

    A light system then counts as much as a heavy one, although its backlog is a thousand times
    smaller. Its costs are computed from the laws of a slot, and only crowds and receivers with a
    memory need trials. Every lane plays the best action, so that the network meets the traps that
    chance would take it out of. It needs thousands of lanes, or it learns each by heart.

    The last hidden layer must also tell the lane's true load and physics, which speeds up the
    learning. The agent keeps no part of that.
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
        if [len(array.T) for array in arrays] != [len(each) for each in self._parameters]:
            widths = [len(bias) for _, bias, _ in layers[:-1]]
            raise InputError(
                f"to start from {source}, set the hyperparameters units={len(gru.state_weight)} "
                f"and net_arch={widths}"
            )
        for parameter, array in zip(self._parameters, arrays, strict=True):
            parameter.data.zero_()[..., : len(array)] = torch.from_numpy(array.T.copy())

    def _fit_to(self, scenario: Scenario) -> None:
        self._actions = universal_actions()

    def _new_env(self) -> tuple[PracticeLanes, Trials]:
        count = self.recipe.lanes
        lanes = DrawnLanes(self.recipe, self._random)
        self._env = lanes, Trials(np.zeros(count, TERMS), self._random)
        self._history, self._expected = History(count), ExpectedCosts(count)
        self._recent, self._fitted_rates = np.zeros((2, count))
        self._fit_lanes(np.arange(count))
        env: tuple[PracticeLanes, Trials] = self._env
        return env

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_history": None, "_expected": None}

    def _fit_lanes(self, started: Integers) -> None:
        lanes, trials = self._env
        for lane in started:
            trials.terms[lane] = self._terms_of(lanes.simulator.scenarios[lane])
        self._recent[started] = 0
        self._fit_costs(started)

    def _fit_costs(self, changed: Integers) -> None:
        simulator, crowds = self._env[0].simulator, self._env[1].terms["crowd"]
        self._fitted_rates[changed] = simulator.state.hidden["arrival_rate"][changed]
        for lane in changed:
            scenario, rate = simulator.scenarios[lane], self._fitted_rates[lane]
            self._expected.fit(lane, scenario, Crowd(*crowds[lane].item()), rate)

    def _restart_some(self, played_slots: int) -> None:
        lanes = self._env[0]
        lanes.is_crowded[lanes.simulator.state.hidden["backlog"] == 0] = False
        self._fit_lanes(lanes.restart_some(played_slots))
        self._state[lanes.simulator.state.seen["slot"] == 0] = 0

    def improve(self) -> None:
        self._truths: list[Array] = []
        super().improve()

    def _descend(self, loss: torch.Tensor, rate: float) -> None:
        self._probe.zero_grad()
        super()._descend(loss, rate)
        self._probe_adam.step()
        self._muon.decay(_WEIGHT_DECAY * rate)

    def _inputs(self, view: View) -> Array:
        lanes, hidden = self._env[0], self._env[0].simulator.state.hidden
        has_jumped = hidden["arrival_rate"] != self._fitted_rates
        self._fit_costs(np.flatnonzero(has_jumped & (self._expected.backlogs > 0)))
        self._recent += (hidden["backlog"] - self._recent) / _RECENT_SLOTS
        self._recent = np.maximum(self._recent, lanes.is_crowded * hidden["backlog"])
        self._truths.append(self._truth(view))
        feedback = lanes.rule("feedback_delay"), lanes.rule("feedback_interval")
        return self._history.inputs(view, *feedback)[:, : self._gru.input_size]

    def _truth(self, view: View) -> Array:
        """What each lane's announcement should rest on, by [lane, quantity]."""
        hidden, crowd = self._env[0].simulator.state.hidden, self._env[1].terms["crowd"]
        rate, best = hidden["arrival_rate"], crowd["transmitters"]
        offered = view.announced_p * (hidden["backlog"] + rate) / best
        logs = np.log([offered + 0.05, rate / crowd["served"] + 0.02, best / view.channels])
        quantities = [2 * logs[0].clip(max=3), *logs[1:], 4 * hidden["error_prob"]]
        quantities.append(np.log(crowd["replicas"]))
        return np.array(quantities, np.float32).T

    def _announce(
        self, view: View, last_p: Doubles, slot: int, due: Integers, scores: Array
    ) -> tuple[Any, Tried]:
        _, chances = self._softmax(np.ascontiguousarray(scores))
        p, best = action_p(self._actions, last_p), chances.argmax(axis=1)
        costs, weights, is_expected = self._costs(due, p, chances)
        owners = np.zeros_like(due)
        tried = Tried(np.full_like(due, slot), due, costs, weights, chances, is_expected, owners)
        tried = tried.of((np.count_nonzero(weights, axis=1) > 1) & ~self._env[0].hides_crowd()[due])
        replicas = np.minimum(self._actions[best, REPLICAS], view.channels[due])
        controls = [p[np.arange(len(due)), best], replicas, view.announced_channels[due]]
        return [controls], self._in_levels(view, tried)

    def _costs(self, due: Integers, p: Doubles, chances: Array) -> tuple[Array, Array, Flags]:
        """The costs per slot and their weights by [lane, action], and where they are expected."""
        state, trials = self._env[0].simulator.state, self._env[1]
        crowd, backlog = trials.terms["crowd"][due], state.hidden["backlog"][due]
        log_p, replicas = np.log(p, dtype=np.float32), self._actions[:, REPLICAS]
        costs, weights = np.zeros_like(chances), chances + LEAST_WEIGHT

        rows = np.flatnonzero(backlog > crowd["transmitters"])
        best_log_p = np.log(crowd["transmitters"][rows] / backlog[rows])[:, None]
        fits = replicas == np.minimum(crowd["replicas"][rows, None], max(ANY_LOG_FACTORS))
        nearest = np.where(fits, np.abs(log_p[rows] - best_log_p), np.inf).argmin(axis=1)
        weights[rows, nearest] += _CROWD_WEIGHT

        is_expected = backlog < self._expected.backlogs[due]
        lanes = due[is_expected]
        met = trials.first_backlogs(state, lanes)
        costs[is_expected] = self._expected.of(lanes, met, log_p[is_expected], replicas)
        rows = np.flatnonzero(~is_expected)
        costs[rows], weights[rows] = self._tried_costs(due[rows], p[rows], weights[rows])
        return costs, weights, is_expected

    def _tried_costs(self, lanes: Integers, p: Doubles, weights: Array) -> tuple[Doubles, Array]:
        """The table is long, so a few actions are drawn, and weighted to stand for the others."""
        simulator, trials = self._env[0].simulator, self._env[1]
        shares = np.minimum(_TRIED_GAIN * np.sqrt(weights - LEAST_WEIGHT) + _LEAST_TRIED, 1)
        is_tried = self._random.random(shares.shape, np.float32) < shares
        channels = simulator.state.seen["channels"][lanes, None]
        replicas = np.minimum(self._actions[:, REPLICAS], channels)
        controls = np.array(np.broadcast_arrays(p, replicas, simulator.limits.max_channels))
        usual = weights.argmax(axis=1, keepdims=True)
        actions = Actions(controls, is_tried, owners_of(self._actions), usual)
        costs = trials.costs(simulator.state, lanes, actions) / trials.terms["hold"][lanes, None]
        return costs, is_tried * weights / shares

    def _in_levels(self, view: View, tried: Tried) -> Tried:
        """With the costs that the scores learn, and weights that sum to each row's importance."""
        (practice, trials), lanes, is_expected = self._env, tried.lanes, tried.is_full
        served, recent = trials.terms["crowd"]["served"][lanes], _RECENT_SHARE * self._recent[lanes]
        has_table = self._expected.backlogs[lanes] > 0
        lowest = np.where(has_table, _LOWEST_LEVEL, _LOWEST_TRIED_LEVEL)
        levels = np.minimum(self._expected.levels[lanes] + lowest + recent, _HIGHEST_LEVEL * served)
        price = (
            trials.terms["first_price"][lanes, 0] + trials.terms["price_rise"][lanes, 0] * levels
        )

        costs = tried.costs / levels.astype(np.float32)[:, None]
        doubts = doubts_of(practice.simulator.state, view, trials.terms["crowd"], self._history)
        rows = np.flatnonzero(((doubts.unheard_waste > 0) | doubts.has_wrong_replicas)[lanes])
        worth = worth_of_news(Doubts._make(each[lanes[rows]] for each in doubts), self._actions)
        costs[rows] -= worth * (served * price / levels)[rows, None]
        regrets = costs[is_expected] - costs[is_expected].min(axis=1, keepdims=True)
        costs[is_expected] = _LINEAR_REGRET * np.log1p(regrets / _LINEAR_REGRET)
        costs = tried._replace(costs=costs).regrets()
        # An action that was given up may cost a thousand times the level, which no score need show.
        costs += LEAST_WEIGHT / (tried.chances + LEAST_WEIGHT) * (costs.clip(-1, 1) - costs)

        # Each lane adds about as much noise to the gradient as any other.
        variance = np.minimum(np.where(has_table, recent, levels), _FAILING_SHARE * served)
        noise = np.maximum(price * np.sqrt(variance) / levels, 1)
        importance = practice.rule("feedback_interval")[lanes] / noise
        importance[practice.is_crowded[lanes]] *= self._crowded_weight
        gains = (importance / tried.weights.sum(axis=1)).astype(np.float32)
        return tried._replace(costs=costs, weights=gains[:, None] * tried.weights)

    def _targets(self, tried: Tried) -> tuple[Reals, Reals]:
        return tried.costs, tried.weights.sum(axis=1)

    def _losses(self, features: torch.Tensor, tried: Tried) -> torch.Tensor:
        truths = torch.from_numpy(np.array(self._truths)[tried.slots, tried.lanes])
        misses = torch.nn.functional.huber_loss(self._probe(features), truths, reduction="none")
        weight = 0.0 if self.recipe.start_from else _PROBE_WEIGHT * (1 - self.progress)
        return super()._losses(features, tried) + weight * misses.sum(dim=1)

    def controller(self) -> UniversalPolicy:
        return UniversalPolicy(self.network())

    def write(self, path: Path, description: dict[str, Any]) -> None:
        del description["max_channels"]
        self.network().write(path, description | {"network": UNIVERSAL})
