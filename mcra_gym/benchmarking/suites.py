"""A suite is a list of named scenarios."""

import itertools
import random
from collections.abc import Callable, Mapping
from typing import Any

from mcra_gym.benchmarking.axes import ALWAYS_NAMED, axis_values, point_name
from mcra_gym.scenario import Scenario, capacity, make_scenario
from mcra_gym.scenario.system import PROCEDURE, REALISTIC
from mcra_gym.scenario.traffic import BURST_MODELS
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

Suite = dict[str, Scenario]

MAX_SCENARIOS = 10_000


def grid(**keywords: Any) -> Suite:
    """Every combination of the lists given for `scenario` and for the keywords of `Scenario`.

    A keyword with one value holds throughout. Two numbers for a pair such as `channel_range` are
    one value, and so are the counts of `traffic`: list several of those to sweep them.
    """
    axes = {}
    for name in dict.fromkeys([*ALWAYS_NAMED, *keywords]):
        if (values := axis_values(name, keywords.get(name), MAX_SCENARIOS + 1)) is not None:
            axes[name] = [(name, value, place) for place, value in enumerate(values)]
    held = {k: v for k, v in keywords.items() if k not in axes and k not in ALWAYS_NAMED}
    suite = {}
    for point in itertools.islice(itertools.product(*axes.values()), MAX_SCENARIOS + 1):
        scenario = make_scenario(**{name: value for name, value, _ in point}, **held)
        suite[" ".join(itertools.starmap(point_name, point)) or "default"] = scenario
    return suite


def draw_systems(count: int, seed: int) -> Suite:
    """Random systems that mix the keywords. The suite `anywhere` is 48 of them."""
    count = checks.whole_number("count", count, 1, MAX_SCENARIOS)
    # Python promises this stream for all its versions, and NumPy does not.
    chance = random.Random(checks.whole_number("seed", seed, 0)).random
    return {f"draw {number}": _draw_system(chance) for number in range(1, count + 1)}


def _draw_system(chance: Callable[[], float]) -> Scenario:
    def between(low: float, high: float) -> float:
        return round(low + (high - low) * chance(), 3)

    channels, error_prob = round(4 * 16 ** chance()), between(0, 0.5)
    options = {
        "feedback_delay": 1 + int(16 * chance()),
        "feedback_interval": 2 + int(31 * chance()),
        "feedback_loss": between(0, 0.2),
        "errors_as_collisions": True,
    }
    keywords: dict[str, Any] = {name: value for name, value in options.items() if chance() < 0.4}
    utilization = round(between(0.05, 0.9) * (1 - keywords.get("feedback_loss", 0)), 3)
    if (kind := chance()) < 0.45:
        keywords["utilization"] = utilization
    elif kind < 0.65:
        keywords["utilization_range"] = (min(0.05, utilization), utilization)
    elif kind < 0.85:
        rate = 1.2 * utilization * channels * capacity(error_prob)
        keywords |= {"traffic": "beta", "devices": round(rate * BURST_MODELS["beta"][2])}
    else:
        third = round(channels / 3)
        keywords["channel_range"] = (channels - third, min(channels + third, 64))
        keywords["utilization"] = round(0.8 * utilization, 3)
    return Scenario(channels=channels, error_prob=error_prob, **keywords)


_OFF_GRID = [
    (channels, error_prob, utilization)
    for row, channels in enumerate((4, 5, 7, 13, 23, 40, 64))
    for column, utilization in enumerate((0.15, 0.4, 0.6, 0.8, 0.95))
    for error_prob in (
        (0, 0.05, 0.15, 0.3, 0.5)[(row + 2 * column) % 5],
        (0.5, 0)[(row + column) % 2],
    )
]

SUITES: dict[str, Suite] = {
    "paper": grid(channels=10, error_prob=(0, 0.2, 0.4), utilization=(0.1, 0.3, 0.5, 0.7, 0.9)),
    "realistic": {name: make_scenario(name) for name in REALISTIC},
    "procedure": {name: make_scenario(name) for name in PROCEDURE},
    "wide": {
        name: scenario
        for channels, error_prob, utilization in sorted(_OFF_GRID)
        for name, scenario in grid(
            channels=channels, error_prob=error_prob, utilization=utilization
        ).items()
    },
    "anywhere": draw_systems(48, seed=2017),
}


def make_suite(suite: str | Mapping[str, Any]) -> Suite:
    """A named suite, or a mapping from names to scenarios, scenario names or keywords."""
    if not isinstance(suite, Mapping):
        return SUITES[checks.one_of("suite", suite, SUITES)]
    if not 1 <= len(suite) <= MAX_SCENARIOS:
        raise InputError(f"a suite must have from 1 to {MAX_SCENARIOS:,} scenarios")
    return {
        str(name): make_scenario(**value) if isinstance(value, Mapping) else make_scenario(value)
        for name, value in suite.items()
    }
