"""The agents that come with the package, under the names `Learned` and `PPO`.

A network's name is the algorithm and the recipe that made it.
"""

from functools import cache
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from mcra_gym.control import Setting, View
from mcra_gym.control.model_based import ModelBased, Scope
from mcra_gym.scenario import capacity
from mcra_gym.scenario.coverage import facts_of
from mcra_gym.scenario.random_systems import LAWS

from .network import Agent

WEIGHTS = Path(__file__).with_name("weights")


class OutsideTrainingWarning(UserWarning):
    """A shipped agent was asked to run in a system that it was not trained for."""


class ShippedAgent(ModelBased):
    """`PPO`: the networks that Stable-Baselines3's PPO trained."""

    label = "PPO"

    def network_for(self, setting: Setting) -> str:
        return "ppo-cancellation" if setting.cancellation else "ppo-anywhere"

    def reset(self, setting: Setting, lanes: int) -> None:
        self.name = self.network_for(setting)
        self._agent = Agent(WEIGHTS / f"{self.name}.json")
        self._scope(setting).warn(training_facts(setting))
        self._agent.reset(setting, lanes)

    def _scope(self, setting: Setting) -> Scope:
        name = self.network_for(setting)
        return Scope(
            LAWS[_training_law(name)].coverage,
            f"{self.label} was not trained for this system, and may do badly. Its network "
            f"{name!r} knows {{gaps}}. `mcra train` makes one that fits.",
            OutsideTrainingWarning,
        )

    def fingerprint(self) -> bytes:
        """What decides its actions, for a benchmark to tell whether stored results still apply."""
        return b"".join(path.read_bytes() for path in sorted(WEIGHTS.glob("*.json")))

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        return self._agent.act(view)


class LearnedAgent(ShippedAgent):
    """`Learned`: the best networks that ship, whatever trained them."""

    label = "Learned"

    def network_for(self, setting: Setting) -> str:
        if setting.barring_slots:  # then p means something else
            return "evolution-cells"
        return "mirrored-cancellation" if setting.cancellation else "ppo-anywhere"


@cache
def _training_law(network: str) -> str:
    return str(Agent(WEIGHTS / f"{network}.json").description["recipe"]["systems"])


def training_facts(setting: Setting) -> dict[str, Any]:
    """The keywords of `setting`, with its load as the share of capacity that it uses."""
    facts = facts_of(setting)
    facts["utilization"] = facts.pop("load")
    if setting.load is not None:
        mean_channels = sum(setting.channel_range) / 2
        limit = capacity(setting.error_prob or 0.0, round(mean_channels), setting.cancellation)
        served = limit * mean_channels * (1 - setting.feedback_loss)
        facts["utilization"] *= setting.channels / served
    return facts
