"""Learns from a controller by DAgger (Ross, Gordon and Bagnell, 2011).

The network plays, and learns what its teacher would have announced after the same counts. So it
also learns the way out of the states into which its own mistakes lead.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from mcra_gym.control import Setting, View
from mcra_gym.control.announcement import as_announcement
from mcra_gym.control.loading import is_oracle, load_controller, sees_scenario
from mcra_gym.modes.decoding import LOG_P_RANGE
from mcra_gym.scenario import Scenario
from mcra_gym.support.checks import InputError, real_number, whole_number

from ...network import Array, Layer
from ..recipes import Recipe
from . import perceptron
from .base import ENTRY_NAMES, Learner
from .episodes import EpisodePlayer, Transcript
from .muon import Muon

# The network gives log p and roughly log K, since equal errors in these cost about the same.
_TO_ACTION = np.array([1 / LOG_P_RANGE, 1 / 3], np.float32)
_EXAMPLES = 48  # drawn from each episode, so that short and long ones weigh alike
_BUSY_SLOTS = 128  # over which deliveries are averaged, to find the busy part of an episode
_QUIET_WEIGHT = 0.06  # of an example from an idle cell, against about 1 for the busiest
_KEPT_EPISODES = 32_768  # so that rare kinds of system are not forgotten
# Entries that are 0 throughout training keep their first weights, and should hardly matter later.
_FIRST_WEIGHTS_SCALE = 0.1
_SMALL_P = 0.02  # an error of p counts relative to p plus this
_MARGIN = 0.1  # by which log p should exceed 0 where the teacher holds no device back
_CAUTION = 3  # the weight of too high a p or K, where one announcement can start a jam for good
_P_PULL, _REPLICAS_PULL = 0.4, 0.15  # the largest gradients
# The errors of log p from which they pull no harder. Under barring a wide one aims at the mean p,
# which admits as many devices as a teacher does who switches between 0 and 1. Elsewhere a narrow
# one aims at the median, since holding a queue back halfway is worse than either choice.
_BARRING_KNEE, _KNEE = 0.5, 0.15
_REPLICAS_SCALE = 0.02  # of the logistic noise that the output for K is taken to have
# Traffic that ends is played on for at most so many times its duration, and so many sleeps.
_MOST_DURATIONS, _MOST_SLEEPS = 6, 25


class Imitation(Learner):
    """DAgger: the network plays, and learns what `teacher` would have announced.

    Each new episode is followed by `batches` updates on `lanes` examples. K is learned by ordinal
    regression. `net_arch` has the widths of the layers.
    """

    def __init__(
        self,
        recipe: Recipe,
        seed: int,
        *,
        teacher: str,
        net_arch: Sequence[int],
        learning_rate: float,
        batches: int,
    ) -> None:
        super().__init__(recipe)
        controller = load_controller(teacher)
        if is_oracle(controller) or sees_scenario(controller):
            raise InputError(
                f"the teacher {teacher} must act on what a base station knows: it can be neither "
                "an oracle nor a controller that tunes itself"
            )
        self._teacher_name = teacher
        self._learning_rate = real_number("learning_rate", learning_rate, 0)
        self._batches = whole_number("batches", batches, 1, 10_000)
        self._inputs = len(ENTRY_NAMES[recipe.obs_mode])
        torch.manual_seed(seed)
        self._linears = perceptron.new_linears(self._inputs, net_arch, 2)
        self._linears[0].get_parameter("weight").data *= _FIRST_WEIGHTS_SCALE
        weights, biases = (list(self._linears.parameters())[first::2] for first in (0, 1))
        adam = torch.optim.Adam([weights[-1], *biases], betas=(0.9, 0.995))
        self._optimizers = Muon(weights[:-1]), adam

    def connect(self, seed: int) -> None:
        self._env, self._random = EpisodePlayer(self.recipe.obs_mode), np.random.default_rng(seed)
        self._teacher = load_controller(self._teacher_name)
        # Each row has an observation, and then the arguments of `_errors`.
        self._examples = np.zeros((_KEPT_EPISODES, _EXAMPLES, self._inputs + 5), np.float32)
        self._taught_episodes = 0

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_teacher": None, "_examples": None}

    def layers(self) -> list[Layer]:
        return perceptron.plain_layers(self._linears, _TO_ACTION)

    def improve(self) -> None:
        self._ask_teacher()
        for _ in range(self._batches):
            self._imitate()

    def _draw_episode(self) -> Scenario:
        scenario = self.recipe.draw(self._random)
        slots = self.recipe.episode_steps * scenario.feedback_interval
        if scenario.schedule:
            slots = _MOST_DURATIONS * scenario.schedule.duration
            slots += _MOST_SLEEPS * scenario.longest_sleep
        elif scenario.feedback_interval > 1:  # fewer announcements, as each takes longer to play
            slots = round(slots / math.sqrt(scenario.feedback_interval))
        self._env.prepare(scenario, int(self._random.integers(2**62)), slots)
        return scenario

    def _ask_teacher(self) -> None:
        """Play an episode, and keep examples of what the teacher would have announced in it."""
        scenario = self._draw_episode()
        transcript = self._env.transcript(self.layers())
        advice = self._advice(scenario, transcript)
        caution = _CAUTION if _can_jam_at_once(scenario) else 1
        knee = _BARRING_KNEE if scenario.barring_slots else _KNEE
        loss = np.full((len(advice), 2), (knee, caution))
        rows = np.column_stack([transcript.observations, advice, loss])
        chances = _example_chances(transcript.seen["delivered"], scenario.feedback_interval)
        chosen = self._random.choice(len(rows), _EXAMPLES, p=chances)
        self._examples[self._taught_episodes % _KEPT_EPISODES] = rows[chosen]
        self._taught_episodes += 1
        self.num_timesteps += len(rows)

    def _advice(self, scenario: Scenario, transcript: Transcript) -> NDArray[np.float64]:
        """The teacher's p at each announcement, and the range of outputs that round to its K."""
        teacher, seen, interval = self._teacher, transcript.seen, scenario.feedback_interval
        if hasattr(teacher, "reset"):
            teacher.reset(Setting.of(scenario), 1)
        views = map(View, seen[:, None], transcript.queues[:, None])
        controls = [as_announcement(teacher.act(view))[:2] for view in views][::interval]
        if any(isinstance(replicas, Mapping) for _, replicas in controls):
            raise InputError(f"the teacher {self._teacher_name} must announce one K, not a law")
        p, replicas = (np.hstack(column) for column in zip(*controls, strict=True))
        channels = seen["channels"][::interval]
        scale = np.log(np.maximum(channels, 2)) * _TO_ACTION[1]
        lowest = np.where(replicas > 1, np.log(replicas - 0.5) / scale, -math.inf)
        highest = np.where(replicas < channels, np.log(replicas + 0.5) / scale, math.inf)
        return np.column_stack([p, lowest, highest])

    def _imitate(self) -> None:
        kept = self._examples[: self._taught_episodes].reshape(-1, self._examples.shape[2])
        batch = kept[self._random.integers(len(kept), size=self.recipe.lanes)]
        features = perceptron.features(self._linears, torch.from_numpy(batch[:, : self._inputs]))
        outputs = self._linears[-1](features)
        errors = _errors(outputs.detach().numpy(), *batch[:, self._inputs :].T)
        self._linears.zero_grad()
        torch.autograd.backward(outputs, torch.from_numpy(errors / len(batch)))
        decay = 1 - self.progress * self.recipe.decay_learning_rate
        perceptron.descend(*self._optimizers, self._learning_rate * decay)


def _can_jam_at_once(scenario: Scenario) -> bool:
    """Whether admitted devices never give up, and retry several times between announcements."""
    retries = scenario.feedback_interval > max(scenario.backoff or (1,))
    return bool(scenario.barring_slots and not scenario.can_drop and retries)


def _example_chances(delivered: NDArray[np.int32], interval: int) -> NDArray[np.float64]:
    """Of each announcement. They favour the busy part of a burst, where nearly all its cost is."""
    busy = uniform_filter1d(delivered.astype(float), _BUSY_SLOTS)[::interval] ** 3
    weights = busy + _QUIET_WEIGHT * busy.max() + 1e-9
    return np.asarray(weights / weights.sum())


def _errors(
    outputs: Array, p: Array, lowest: Array, highest: Array, knee: Array, caution: Array
) -> Array:
    """The gradient of the loss in the outputs. Those beyond p = 1 or K = 1 may stay there.

    K is learned by ordinal regression, so that a smooth output can match each of its steps.
    """
    own_p = np.exp(np.minimum(outputs[:, 0], 1))
    p_error = np.where(
        p < 1, (own_p - p) / (own_p + _SMALL_P), np.minimum(outputs[:, 0] - _MARGIN, 0)
    )
    too_many = expit((outputs[:, 1] - highest) / _REPLICAS_SCALE)
    too_few = expit((lowest - outputs[:, 1]) / _REPLICAS_SCALE)
    errors = np.column_stack(
        [_P_PULL * (p_error / knee).clip(-1, 1), _REPLICAS_PULL * (too_many - too_few)]
    )
    return np.where(errors > 0, caution[:, None] * errors, errors)
