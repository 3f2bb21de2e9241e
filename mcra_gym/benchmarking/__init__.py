"""From a list of controllers to a publishable comparison."""

from mcra_gym.benchmarking.comparison import Comparison
from mcra_gym.benchmarking.runner import benchmark, load_benchmark
from mcra_gym.benchmarking.suites import SUITES, grid
from mcra_gym.benchmarking.tuning import tune

__all__ = ["SUITES", "Comparison", "benchmark", "grid", "load_benchmark", "tune"]
