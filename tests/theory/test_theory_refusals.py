import math
from typing import Any

import pytest

from mcra_gym import theory
from mcra_gym.support.checks import InputError

STEADY_STATES = [theory.h1_backlog, theory.hk_backlog, theory.feasible_bound]
LIMITS = [theory.h1_limit, theory.hk_limit, theory.hk_limit_replicas]


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (theory.success_probability, (0, 10, 0.2, 1), "devices must be a whole number from 1"),
        (theory.success_probability, (2, 1025, 0.2, 1), "channels .* from 1 to 1,024"),
        (theory.success_probability, (2, 10, 1, 1), r"error_prob .* \[0, 1\)"),
        (theory.success_probability, (2, 10, 0.2, 11), "replicas .* from 1 to 10"),
        (theory.loss_probability, (2, 10, 0.2, 1.5), "replicas must be a whole number"),
        (theory.loss_probability, (2, 10, 0.2, 1, "exakt"), "Did you mean 'exact'"),
        (theory.optimal_replicas, (-1, 10, 0.2), "devices .* at least 0"),
        (theory.optimal_replicas, (2, 10, math.nan), "error_prob"),
        (theory.replica_table, (10, 0.2, "apendix"), "Did you mean 'appendix'"),
        (theory.delivered_law, (2001, 10, 0.2, 1), "transmitters .* from 0 to 2,000"),
        (theory.delivered_law, (2, 65, 0.2, 1), "channels .* from 1 to 64"),
        *((function, (65, 0.1, 0.2), "channels .* from 1 to 64") for function in STEADY_STATES),
        *((function, (10, 0.3678, 0), "load must be at most 0.995") for function in STEADY_STATES),
        *((function, (10, 1 / math.e, 0), "load .* capacity") for function in STEADY_STATES),
        *((function, (0.3, 0.2), r"load .* capacity .* 0\.294") for function in LIMITS),
        *((function, (-0.1, 0.2), r"load must be a number in \[0") for function in LIMITS),
        *((function, (math.nan, 0.2), "load") for function in LIMITS),
    ],
)
def test_bad_arguments_are_named(function: Any, arguments: tuple[Any, ...], message: str) -> None:
    with pytest.raises(InputError, match=message):
        function(*arguments)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"p": 0}, "p must be above 0"),
        ({"p": 1.5}, r"p must be a number in \[0, 1\]"),
        ({"idle": -1}, "idle"),
        ({"delivered": 4}, "delivered .* from 0 to 3"),
        ({"replicas": 11}, "replicas .* from 1 to 10"),
        ({"floor": 0}, "floor"),
    ],
)
def test_the_estimator_refuses_an_impossible_slot(change: dict[str, Any], message: str) -> None:
    slot = {"idle": 5, "single": 3, "collided": 2, "delivered": 2, "p": 1, "replicas": 1}
    with pytest.raises(InputError, match=message):
        theory.estimate_devices(**slot | change, load=0.1)
