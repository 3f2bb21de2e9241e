"""The agents that come with the package, under the name `PPO`."""

import warnings
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from mcra_gym.control import Controller, Setting, View
from mcra_gym.scenario import capacity, make_scenario
from mcra_gym.scenario.options import PROCEDURE_KEYWORDS

from .network import Agent

WEIGHTS = Path(__file__).with_name("weights")


class OutsideTrainingWarning(UserWarning):
    """A shipped agent was asked to run in a system that it was not trained for."""


class ShippedAgent(Controller):
    """Picks the shipped agent that was trained for the setting, from public knowledge alone."""

    def reset(self, setting: Setting, lanes: int) -> None:
        self.name = fitting_agent(setting)
        self._agent = Agent(WEIGHTS / f"{self.name}.json")
        if gaps := _gaps(setting, self._agent.description["recipe"]):
            warnings.warn(
                f"PPO was not trained for this system, and may do badly. Its nearest agent, "
                f"{self.name!r}, knows {'; '.join(gaps)}. `mcra train` makes one that fits.",
                OutsideTrainingWarning,
                stacklevel=2,
            )
        self._agent.reset(setting, lanes)

    def fingerprint(self) -> bytes:
        """What decides its actions, for a benchmark to tell whether stored results still apply."""
        return b"".join(path.read_bytes() for path in sorted(WEIGHTS.glob("*.json")))

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        return self._agent.act(view)


def fitting_agent(setting: Setting) -> str:
    """The first that applies, so the option that changes control most decides."""
    candidates = {
        "periodic": setting.feedback_interval > 1,
        "delayed": setting.feedback_delay > 0,
        "blind": setting.error_prob is None,
        "burst": setting.load is None,
        "varying": setting.channels_vary,
        "lossy": setting.feedback_loss > 0 or setting.errors_as_collisions,
        "generalist": True,
    }
    return next(name for name, applies in candidates.items() if applies)


def _gaps(setting: Setting, recipe: dict[str, Any]) -> list[str]:
    """How `setting` lies outside what `recipe` trained on."""
    trained = _facts(
        Setting.of(make_scenario(make_scenario(**recipe["system"]), **recipe["practice"]))
    )
    gaps = []
    for name, value in _facts(setting).items():
        known = trained[name]
        ends = recipe.get(f"over_{name}")
        if ends is None and isinstance(known, float):
            ends = known, known
        if ends is None or not isinstance(value, int | float):
            if value != known:
                gaps.append(f"{name} {_text(known)}, not {_text(value)}")
        elif not ends[0] - 1e-3 <= value <= ends[1] + 1e-3:
            span = _text(ends[0]) if ends[0] == ends[1] else f"{_text(ends[0])} to {_text(ends[1])}"
            gaps.append(f"{name} {span}, not {_text(value)}")
    return gaps


def _facts(setting: Setting) -> dict[str, Any]:
    facts = dict(vars(setting))
    facts |= {name: "off" for name in PROCEDURE_KEYWORDS if not facts[name]}
    load, error_prob = facts.pop("load"), setting.error_prob or 0.0
    facts["channel_range"] = setting.channel_range if setting.channels_vary else "fixed"
    return facts | {"utilization": None if load is None else load / capacity(error_prob)}


def _text(value: Any) -> str:
    return "hidden" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)
