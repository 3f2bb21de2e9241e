"""A suite is a list of named scenarios."""

import itertools
import math
import random
from collections.abc import Iterator, Mapping
from typing import Any

from mcra_gym.benchmarking.axes import ALWAYS_NAMED, axis_values, point_name
from mcra_gym.scenario import NAMED_SCENARIOS, Scenario, make_scenario
from mcra_gym.scenario.named import PHYSICS, PROCEDURE, REALISTIC, STANDARD_CELLS, WITH_CLASSES
from mcra_gym.scenario.random_systems import LAWS
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

Suite = dict[str, Scenario]

MAX_SCENARIOS = 10_000


def grid(**keywords: Any) -> Suite:
    """Every combination of the lists given for `scenario` and for the keywords of `Scenario`.

    A keyword with one value holds throughout. Two numbers for a pair such as `channel_range` are
    one value, and so are the counts of `traffic`: list several of those to sweep them.

    Args:
        **keywords: for each, one value or a list of them.

    Examples:
        >>> len(mcra_gym.grid(channels=[8, 16], feedback_delay=[0, 2, 4], utilization=0.5))
        6
    """
    axes = {}
    for name in dict.fromkeys([*ALWAYS_NAMED, *keywords]):
        if (values := axis_values(name, keywords.get(name), MAX_SCENARIOS + 1)) is not None:
            axes[name] = [(name, value, place) for place, value in enumerate(values)]
    held = {k: v for k, v in keywords.items() if k not in axes and k not in ALWAYS_NAMED}
    _check_size({name: len(values) for name, values in axes.items()})
    suite: Suite = {}
    for point in itertools.product(*axes.values()):
        scenario = make_scenario(**{name: value for name, value, _ in point}, **held)
        label = " ".join(itertools.starmap(point_name, point)) or "default"
        if suite.setdefault(label, scenario) != scenario:
            raise InputError(f"two points of the grid would both be called {label!r}")
    return suite


def _check_size(lengths: dict[str, int]) -> None:
    for name, length in lengths.items():
        if not 1 <= length <= MAX_SCENARIOS:
            raise InputError(f"the axis {name} must have from 1 to {MAX_SCENARIOS:,} values")
    if (points := math.prod(lengths.values())) > MAX_SCENARIOS:
        factors = " × ".join(f"{length} of {name}" for name, length in lengths.items())
        raise InputError(
            f"a grid may have {MAX_SCENARIOS:,} points at most, and this has {points:,}: {factors}"
        )


def draw_systems(count: int, seed: int, law: str = "anywhere") -> Suite:
    """Random systems that mix the keywords. The suites named `any…` are such.

    Each such law draws M from 4 to 64, uniformly in its logarithm, and γ up to 0.5.

    - `anywhere`: a delay up to 16, an interval up to 32, lost acknowledgements up to 0.2 and
      `errors_as_collisions` each come in 40% of draws. The load is 5% to 90% of the capacity. It
      is steady in 45%, hidden in 20%, a burst in 20%, and on a changing M in 15%.
    - `any-procedure`: `max_attempts`, `backoff` and `power_ramping` each come in half the draws,
      and `lifetime`, `grants` and an interval in 30%. 40% are bursts, half of them with barring.
    - `any-physics`: collisions, `Capture`, `PowerLevels`, `Jammer` and cancellation are equally
      likely, at 5% to 90% of their capacity. The load changes in a quarter. Each kind of deafness
      comes in an eighth, and a delay up to 4 and an interval up to 8 each in a fifth.

    Args:
        count: how many.
        seed: gives the same systems in every release.
        law: the name of the law that draws them, as for an environment's `systems`.

    Examples:
        >>> list(mcra_gym.benchmarking.suites.draw_systems(2, seed=5))
        ['draw 1', 'draw 2']
    """
    count = checks.whole_number("count", count, 1, MAX_SCENARIOS)
    draw = LAWS[checks.one_of("law", law, LAWS)].draw
    # Python promises this stream for all its versions, and NumPy does not.
    chance = random.Random(checks.whole_number("seed", seed, 0)).random
    return {f"draw {number}": Scenario(**draw(chance)) for number in range(1, count + 1)}


_OFF_GRID = [
    (channels, error_prob, utilization)
    for row, channels in enumerate((4, 5, 7, 13, 23, 40, 64))
    for column, utilization in enumerate((0.15, 0.4, 0.6, 0.8, 0.95))
    for error_prob in (
        (0, 0.05, 0.15, 0.3, 0.5)[(row + 2 * column) % 5],
        (0.5, 0)[(row + column) % 2],
    )
]


class _Suites(Mapping[str, Suite]):
    """A suite of draws is made on first use, since it may have capacities to sample."""

    def __init__(self, listed: dict[str, Suite], draws: dict[str, int]) -> None:
        self._made, self._draws = listed, draws

    def __getitem__(self, name: str) -> Suite:
        if name not in self._made:
            self._made[name] = draw_systems(self._draws[name], seed=2017, law=name)
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._made or name in self._draws

    def __iter__(self) -> Iterator[str]:
        return iter(self._made | self._draws)

    def __len__(self) -> int:
        return len(self._made | self._draws)


_LISTED: dict[str, Suite] = {
    "paper": grid(channels=10, error_prob=(0, 0.2, 0.4), utilization=(0.1, 0.3, 0.5, 0.7, 0.9)),
    "realistic": {name: make_scenario(name) for name in REALISTIC},
    "procedure": {name: make_scenario(name) for name in PROCEDURE},
    "3gpp": {name: make_scenario(name) for name in STANDARD_CELLS},
    "physics": {name: make_scenario(name) for name in PHYSICS},
    "classes": {name: make_scenario(name) for name in WITH_CLASSES},
    "devices": grid(population=40, channels=4, load=(0.05, 0.15, 0.25, 0.5, 2, 10)),
    "wide": {
        name: scenario
        for channels, error_prob, utilization in sorted(_OFF_GRID)
        for name, scenario in grid(
            channels=channels, error_prob=error_prob, utilization=utilization
        ).items()
    },
}
SUITES = _Suites(_LISTED, {"anywhere": 48, "any-procedure": 32, "any-physics": 32})


def make_suite(suite: str | Mapping[str, Any]) -> Suite:
    """A named suite, or a mapping from names to scenarios, scenario names or keywords."""
    if not isinstance(suite, Mapping):
        if not isinstance(suite, str) or (suite in NAMED_SCENARIOS and suite not in SUITES):
            raise InputError(
                f"a suite is one of {', '.join(SUITES)}, a grid, or a mapping from labels to "
                "scenarios. For one scenario, write suite={'label': scenario} (--scenario NAME on "
                "the command line)"
            )
        return SUITES[checks.one_of("suite", suite, SUITES)]
    if not 1 <= len(suite) <= MAX_SCENARIOS:
        raise InputError(f"a suite must have from 1 to {MAX_SCENARIOS:,} scenarios")
    return {
        str(name): make_scenario(**value) if isinstance(value, Mapping) else make_scenario(value)
        for name, value in suite.items()
    }


def has_users_draw(description: dict[str, Any]) -> bool:
    """Whether a user's code draws the traffic. The description then covers only a sample of it."""
    systems = description, *description.get("classes", {}).values()
    return any(str(each.get("traffic")).startswith("random:") for each in systems)
