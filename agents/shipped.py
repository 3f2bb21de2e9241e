"""The agents that come with the package, under the names `Learned` and `PPO`.

A network's name is the algorithm and the recipe that made it.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcra_gym.control import Controller, Setting, View
from mcra_gym.scenario import capacity
from mcra_gym.scenario.laws import LAWS, Span
from mcra_gym.scenario.options import OPTIONS

from .network import Agent

WEIGHTS = Path(__file__).with_name("weights")

_ROUNDING = 1e-3


class OutsideTrainingWarning(UserWarning):
    """A shipped agent was asked to run in a system that it was not trained for."""


class ShippedAgent(Controller):
    """`PPO`: the networks that Stable-Baselines3's PPO trained."""

    label = "PPO"

    def network_for(self, setting: Setting) -> str:
        return "ppo-cancellation" if setting.cancellation else "ppo-anywhere"

    def reset(self, setting: Setting, lanes: int) -> None:
        self.name = self.network_for(setting)
        self._agent = Agent(WEIGHTS / f"{self.name}.json")
        if gaps := gaps_of(setting, self._agent.description["recipe"]["systems"]):
            warnings.warn(
                f"{self.label} was not trained for this system, and may do badly. Its network "
                f"{self.name!r} knows {'; '.join(gaps)}. `mcra train` makes one that fits.",
                OutsideTrainingWarning,
                stacklevel=2,
            )
        self._agent.reset(setting, lanes)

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


def gaps_of(setting: Setting, law: str) -> list[str]:
    """How `setting` lies outside the draws of a law."""
    gaps = []
    for name, value in _facts(setting).items():
        if (span := LAWS[law].spans.get(name)) is None:
            default = OPTIONS[name].default
            span = Span(or_none=True) if default is None else Span(default, default)
        if not _holds(span, value):
            known = dict.fromkeys(span[:2] if span.low <= span.high else [None])
            spanned = " to ".join(_text(name, end) for end in known)
            gaps.append(f"{name} {spanned}, not {_text(name, value)}")
    return gaps


def _facts(setting: Setting) -> dict[str, Any]:
    facts = dict(vars(setting))
    facts["channel_range"] = setting.channel_range if setting.channels_vary else None
    facts["utilization"] = facts.pop("load")
    if setting.load is not None:
        mean_channels = sum(setting.channel_range) / 2
        limit = capacity(setting.error_prob or 0.0, round(mean_channels), setting.cancellation)
        served = limit * mean_channels * (1 - setting.feedback_loss)
        facts["utilization"] *= setting.channels / served
    return facts


def _holds(span: Span, value: Any) -> bool:
    if value is None:
        return span.or_none
    return bool(span.low - _ROUNDING <= np.min(value) and np.max(value) <= span.high + _ROUNDING)


def _text(name: str, value: Any) -> str:
    if value is None:
        return "hidden" if name in ("utilization", "error_prob") else "off"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
