"""The system to simulate: its options, their validation, the named systems, and traffic."""

from mcra_gym.scenario.coverage import ModelWarning
from mcra_gym.scenario.named import NAMED_SCENARIOS
from mcra_gym.scenario.random_traffic import RandomTraffic, markov_traffic
from mcra_gym.scenario.system import (
    OverloadWarning,
    Scenario,
    capacity,
    make_scenario,
)

__all__ = [
    "NAMED_SCENARIOS",
    "ModelWarning",
    "OverloadWarning",
    "RandomTraffic",
    "Scenario",
    "capacity",
    "make_scenario",
    "markov_traffic",
]
