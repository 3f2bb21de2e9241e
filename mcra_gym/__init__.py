"""Multi-channel random access with replicas, as a Gymnasium environment and a benchmark.

Importing the package registers the environment ids. Everything else loads on first use.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mcra_gym.registration import register_environments

if TYPE_CHECKING:
    from mcra_gym import theory as theory
    from mcra_gym.benchmarking import benchmark as benchmark
    from mcra_gym.benchmarking import tune as tune
    from mcra_gym.checks import InputError as InputError
    from mcra_gym.checks import InputWarning as InputWarning
    from mcra_gym.control import Controller as Controller
    from mcra_gym.control import Range as Range
    from mcra_gym.control import Setting as Setting
    from mcra_gym.control import View as View
    from mcra_gym.evaluation import Result as Result
    from mcra_gym.evaluation import evaluate as evaluate
    from mcra_gym.loading import load_controller as load_controller
    from mcra_gym.policy import EnvPolicy as EnvPolicy
    from mcra_gym.random_traffic import RandomTraffic as RandomTraffic
    from mcra_gym.random_traffic import markov_traffic as markov_traffic
    from mcra_gym.scenario import Scenario as Scenario
    from mcra_gym.scenario import make_scenario as make_scenario
    from mcra_gym.traces import read_trace as read_trace

__version__ = "1.0.0"

_HOMES = {
    "Controller": "control",
    "EnvPolicy": "policy",
    "InputError": "checks",
    "Range": "control",
    "InputWarning": "checks",
    "RandomTraffic": "random_traffic",
    "Result": "evaluation",
    "Scenario": "scenario",
    "Setting": "control",
    "View": "control",
    "benchmark": "benchmarking",
    "evaluate": "evaluation",
    "load_controller": "loading",
    "make_scenario": "scenario",
    "markov_traffic": "random_traffic",
    "read_trace": "traces",
    "tune": "benchmarking",
}
_SUBPACKAGES = ("agents", "baselines", "theory")

# In a checkout, baselines/ and agents/ lie beside this package instead of inside it.
_parent = Path(__file__).parent.parent
if (_parent / "pyproject.toml").exists() and not (Path(__file__).parent / "baselines").exists():
    __path__.append(str(_parent))

register_environments()


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"mcra_gym.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"mcra_gym.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'mcra_gym' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBPACKAGES, "__version__"])
