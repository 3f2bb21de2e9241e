"""Peeling: an item that is alone in one of its places is taken away, which may free others.

Item i has the edges i·degree … (i + 1)·degree − 1. An edge holds twice its place, plus one if
being alone there does not count. `work` has three rows, long enough for the places and the items.
"""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support.jit import inline, kernel

Integers = NDArray[np.int64]

_LOAD, _EDGE_SUM, GONE = range(3)


@kernel
def peel(edges: Integers, degree: int, places: int, work: Integers, taken: Integers) -> int:
    """List in `taken` the items that peel off, and return how many they are."""
    for place in range(places):
        work[_LOAD, place] = work[_EDGE_SUM, place] = 0
    for item in range(len(edges) // degree):
        work[GONE, item] = 0
    for edge in range(len(edges)):
        work[_LOAD, edges[edge] >> 1] += 1
        work[_EDGE_SUM, edges[edge] >> 1] += edge
    count = 0
    for place in range(places):
        item = _free_item(edges, degree, work, place)
        if item >= 0:
            count = take(edges, degree, work, item, taken, count)
    return count


@kernel
def take(
    edges: Integers, degree: int, work: Integers, item: int, taken: Integers, count: int
) -> int:
    """Add `item` to `taken[:count]`, and all that its going frees. Returns the new count."""
    work[GONE, item], taken[count], end = 1, item, count + 1
    while count < end:
        for edge in range(taken[count] * degree, (taken[count] + 1) * degree):
            place = edges[edge] >> 1
            work[_LOAD, place] -= 1
            work[_EDGE_SUM, place] -= edge
            freed = _free_item(edges, degree, work, place)
            if freed >= 0:
                work[GONE, freed], taken[end], end = 1, freed, end + 1
        count += 1
    return end


@inline
def _free_item(edges: Integers, degree: int, work: Integers, place: int) -> int:
    if work[_LOAD, place] != 1 or edges[work[_EDGE_SUM, place]] & 1:
        return -1
    item = work[_EDGE_SUM, place] // degree
    return -1 if work[GONE, item] else int(item)
