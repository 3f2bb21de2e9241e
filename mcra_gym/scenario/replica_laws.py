"""A law of K as a controller gives it: a dict from each number of replicas to its chance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

_ROUNDING = 1e-6


def law_table(law: Mapping[Any, Any], most: int, lanes: int = 1) -> NDArray[np.float64]:
    """[lane, K]: the chance of each K, up to the largest. A chance may be an array, one a lane."""
    if not law:
        raise InputError("a law of K needs a chance for at least one K, such as {2: 0.5, 3: 0.5}")
    replicas = [checks.whole_number("each K of a law", each, 1, most) for each in law]
    table = np.zeros((lanes, max(replicas) + 1))
    try:
        for count, chance in zip(replicas, law.values(), strict=True):
            table[:, count] += chance
    except (TypeError, ValueError):
        raise InputError(
            f"each chance in a law of K must be one number or have shape ({lanes},), got {law!r}"
        ) from None
    totals = table.sum(axis=1, keepdims=True)
    if not ((table >= 0).all() and (abs(totals - 1) <= _ROUNDING).all()):
        raise InputError(f"the chances in a law of K must be at least 0 and sum to 1, got {law!r}")
    chances: NDArray[np.float64] = table / totals
    return chances
