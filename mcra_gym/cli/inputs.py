"""What the commands take from the files and folders that they are given."""

from typing import Any

from mcra_gym.cli.options import scenario_keywords
from mcra_gym.scenario.options import KEYWORDS


def system_keywords(controllers: Any, options: dict[str, Any]) -> dict[str, Any]:
    """`scenario_keywords`, with a log fitted to the channels that a training folder brings."""
    from mcra_gym.control.trained_system import system_for

    if "trace" in options:
        given = scenario_keywords({name: options[name] for name in KEYWORDS if name in options})
        system = system_for(controllers, options.get("scenario"), {"traffic": "poisson"} | given)
        options = options | {"scenario": system}
    return scenario_keywords(options)
