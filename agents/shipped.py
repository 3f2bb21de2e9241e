"""The agents that come with the package, under the names `Universal`, `Learned` and `PPO`.

A network's name is the algorithm and the recipe that made it.
"""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcra_gym.control import Setting, View
from mcra_gym.control.model_based import ModelBased, Scope
from mcra_gym.filters.tracking import least_p
from mcra_gym.scenario import capacity
from mcra_gym.scenario.coverage import Coverage, facts_of
from mcra_gym.scenario.random_systems import LAWS
from mcra_gym.slot.receiver import NoCapacityError

from .folders import open_agent_file
from .network import read_description
from .universal import UniversalAgent

WEIGHTS = Path(__file__).with_name("weights")
_PROCEDURE = "imitation-any-procedure"
_UNIVERSAL = "counterfactual-universal"
# A cell with one of the two kinds of deafness gets the first, and only a deaf one leaves its jams.
_CELLS = ("deaf-standard-cells", "standard-cells", "deaf-lte-cells", "lte-cells")


class OutsideTrainingWarning(UserWarning):
    """A shipped agent was asked to run in a system that it was not trained for."""


class Universal(UniversalAgent):
    """One network for any physics, which is told only M and its feedback's delay and interval."""

    def __init__(self) -> None:
        super().__init__(WEIGHTS / f"{_UNIVERSAL}.json")

    def reset(self, setting: Setting, lanes: int) -> None:
        message = "Universal was not trained for this system, and may do badly. It knows {gaps}"
        told = ("channels", "feedback_delay", "feedback_interval")
        scope = Scope(_coverage_of(_UNIVERSAL), message, OutsideTrainingWarning)
        scope.warn({name: getattr(setting, name) for name in told})
        super().reset(setting, lanes)


class ShippedAgent(ModelBased):
    """`PPO`: the networks that Stable-Baselines3's PPO trained."""

    label = "PPO"

    def network_for(self, setting: Setting) -> str:
        return "ppo-cancellation" if setting.cancellation else "ppo-anywhere"

    def reset(self, setting: Setting, lanes: int) -> None:
        self.name = self.network_for(setting)
        self._agent = open_agent_file(WEIGHTS / f"{self.name}.json")
        self._scope(setting).warn(training_facts(setting))
        self._agent.reset(setting, lanes)
        # A network that was trained with the standard's factors has learned when p = 0 pays.
        knows_factors = "barring_factors" not in _coverage_of(self.name).gaps(setting)
        self._least_p = 0.0 if knows_factors else least_p(setting)

    def _scope(self, setting: Setting) -> Scope:
        name = self.network_for(setting)
        return Scope(
            _coverage_of(name),
            f"{self.label} was not trained for this system, and may do badly. Its network "
            f"{name!r} knows {{gaps}}. `mcra train` makes one that fits.",
            OutsideTrainingWarning,
        )

    def fingerprint(self) -> bytes:
        """What decides its actions, for a benchmark to tell whether stored results still apply."""
        return b"".join(path.read_bytes() for path in sorted(WEIGHTS.glob("*.json")))

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        p, replicas = self._agent.act(view)
        return np.maximum(p, self._least_p), replicas


class LearnedAgent(ShippedAgent):
    """`Learned`: the best networks that ship, whatever trained them."""

    label = "Learned"

    def network_for(self, setting: Setting) -> str:
        """The one whose training left out the fewest keywords of `setting`, or else the first."""
        if setting.barring_slots:  # then p means something else
            networks = [_PROCEDURE, *(f"evolution-{recipe}" for recipe in _CELLS)]
        elif setting.receiver or setting.collisions_as_idle or setting.population:
            return _UNIVERSAL  # the others' estimates assume the paper's counts and arrivals
        else:
            networks = [super().network_for(setting), _PROCEDURE, _UNIVERSAL]
        facts = training_facts(setting)
        return min(networks, key=lambda network: len(_coverage_of(network).gaps(facts)))


@cache
def _coverage_of(network: str) -> Coverage:
    """That of the law on which it was trained."""
    return LAWS[read_description(WEIGHTS / f"{network}.json")["recipe"]["systems"]].coverage


def training_facts(setting: Setting) -> dict[str, Any]:
    """The keywords of `setting`, with its load as the share of capacity that it uses."""
    facts = facts_of(setting)
    facts["utilization"] = facts.pop("load")
    if setting.load is not None:
        mean_channels = sum(setting.channel_range) / 2
        physics = round(mean_channels), setting.cancellation, setting.receiver
        try:
            limit = capacity(setting.error_prob or 0.0, *physics)
        except NoCapacityError:
            return facts | {"utilization": None}
        served = limit * mean_channels * (1 - setting.feedback_loss)
        facts["utilization"] *= setting.channels / served
    return facts
