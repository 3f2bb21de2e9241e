"""The law of a tiny slot, by listing everything that can happen in it."""

from collections import Counter, defaultdict
from itertools import chain, combinations, product
from math import comb, prod
from typing import NamedTuple

# (transmitters, channels, error_prob, replicas)
TINY_SLOTS = [
    (1, 3, 0.4, 2),
    (2, 4, 0.0, 2),
    (2, 5, 0.3, 3),
    (3, 4, 0.25, 2),
    (3, 5, 0.5, 2),
    (5, 3, 0.2, 1),
]


class Outcome(NamedTuple):
    single: int
    corrupted: int
    collided: int
    delivered: int


def slot_law(
    transmitters: int, channels: int, error_prob: float, replicas: int
) -> dict[Outcome, float]:
    law: dict[Outcome, float] = defaultdict(float)
    for picks in product(combinations(range(channels), replicas), repeat=transmitters):
        users = Counter(chain(*picks))
        owners = [device for device, own in enumerate(picks) for c in own if users[c] == 1]
        for corrupted in product([False, True], repeat=len(owners)):
            heard = {owner for owner, bad in zip(owners, corrupted, strict=True) if not bad}
            outcome = Outcome(len(owners), sum(corrupted), len(users) - len(owners), len(heard))
            chance = prod(error_prob if bad else 1 - error_prob for bad in corrupted)
            law[outcome] += chance / comb(channels, replicas) ** transmitters
    return law
