"""Multi-channel random access with replicas, as a Gymnasium environment and a benchmark.

Importing the package registers the environment ids. Everything else loads on first use.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from mcra_gym.registration import register_environments
from mcra_gym.support import lazy

if TYPE_CHECKING:
    from mcra_gym import receivers as receivers
    from mcra_gym import theory as theory
    from mcra_gym.benchmarking import benchmark as benchmark
    from mcra_gym.benchmarking import grid as grid
    from mcra_gym.benchmarking import load_benchmark as load_benchmark
    from mcra_gym.benchmarking import tune as tune
    from mcra_gym.control import Announcement as Announcement
    from mcra_gym.control import Controller as Controller
    from mcra_gym.control import Range as Range
    from mcra_gym.control import Setting as Setting
    from mcra_gym.control import View as View
    from mcra_gym.control.devices import DevicePolicy as DevicePolicy
    from mcra_gym.control.devices import DeviceView as DeviceView
    from mcra_gym.control.loading import load_controller as load_controller
    from mcra_gym.control.mixed import MixedPolicy as MixedPolicy
    from mcra_gym.envs import EnvPolicy as EnvPolicy
    from mcra_gym.envs import as_policy as as_policy
    from mcra_gym.envs.devices import DeviceVectorEnv as DeviceVectorEnv
    from mcra_gym.envs.parallel import parallel_env as parallel_env
    from mcra_gym.evaluation import Result as Result
    from mcra_gym.evaluation import evaluate as evaluate
    from mcra_gym.modes.shared_policy import SharedPolicy as SharedPolicy
    from mcra_gym.reports.recording import record as record
    from mcra_gym.scenario import RandomTraffic as RandomTraffic
    from mcra_gym.scenario import Scenario as Scenario
    from mcra_gym.scenario import make_scenario as make_scenario
    from mcra_gym.scenario import markov_traffic as markov_traffic
    from mcra_gym.slot.receiver import receiver as receiver
    from mcra_gym.station import BaseStation as BaseStation
    from mcra_gym.support.checks import InputError as InputError
    from mcra_gym.support.checks import InputWarning as InputWarning
    from mcra_gym.traces import Trace as Trace
    from mcra_gym.traces import read_trace as read_trace

__version__ = "2.0.0"

_NAMES = {
    ".benchmarking": "benchmark grid load_benchmark tune",
    ".control": "Announcement Controller Range Setting View",
    ".control.devices": "DevicePolicy DeviceView",
    ".control.loading": "load_controller",
    ".control.mixed": "MixedPolicy",
    ".envs": "EnvPolicy as_policy",
    ".envs.devices": "DeviceVectorEnv",
    ".envs.parallel": "parallel_env",
    ".evaluation": "Result evaluate",
    ".modes.shared_policy": "SharedPolicy",
    ".reports.recording": "record",
    ".scenario": "RandomTraffic Scenario make_scenario markov_traffic",
    ".slot.receiver": "receiver",
    ".station": "BaseStation",
    ".support.checks": "InputError InputWarning",
    ".traces": "Trace read_trace",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}
__getattr__ = lazy.exports(__name__, _HOMES)
__all__ = [*_HOMES, "receivers", "theory"]

# In a checkout, baselines/ and agents/ lie beside this package instead of inside it.
_parent = Path(__file__).parent.parent
if (_parent / "pyproject.toml").exists() and not (Path(__file__).parent / "baselines").exists():
    __path__.append(str(_parent))

register_environments()


def __dir__() -> list[str]:
    return sorted([*__all__, "agents", "baselines", "__version__"])
