"""A cell's books of the devices that it has barred, and of when they will be back.

A barred device draws again after 0.7 to 1.3 times `barring_slots`. So a cell that knows how many
devices drew in each slot, and with what p, can foresee most of the coming load. The books hold
expected numbers, in bins of a few slots, so that their size does not depend on the barring time.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control.interface import Setting
from mcra_gym.support.jit import Record, inline, kernel, record_type

_BINS = 128

BOOKS = record_type(
    barred="f8",  # devices that are still to come back
    slot="i8",  # the coming one
    unbooked="f8",  # barred in the slots of the present bin, and not yet in `returns`
    bin_slots="i8",
    returns=f"({_BINS},)f8",  # by bin, modulo their number: the devices that return in each slot
    shares=f"({_BINS},)f8",  # the share of one bin's barred devices that return so many bins later
)


def new_books(setting: Setting, lanes: int) -> NDArray[np.void]:
    """Empty books. They leave out devices whose lifetime ends during the barring time."""
    books, mean_wait = np.zeros(lanes, BOOKS), setting.barring_slots or 0
    books["bin_slots"] = bin_slots = max(math.ceil(1.3 * mean_wait / (_BINS - 2)), 1)
    if mean_wait:
        waits = np.arange(math.ceil(1.3 * mean_wait) + 1)
        chances = np.diff(np.clip((waits / mean_wait - 0.7) / 0.6, 0, 1), prepend=0)
        chances[waits >= (setting.lifetime or math.inf)] = 0
        bins, beyond = np.divmod(waits, bin_slots)
        spills = chances * beyond / bin_slots  # from late in their own bin into the next but one
        books["shares"] = np.bincount(bins, chances - spills, _BINS)
        books["shares"] += np.bincount(bins + 1, spills, _BINS)
    return books


@kernel
def clear_books(books: Record) -> None:
    """For a new episode."""
    books.barred = books.unbooked = 0.0
    books.slot = 0
    for position in range(_BINS):
        books.returns[position] = 0.0


@kernel
def scale_books(books: Record, factor: float) -> None:
    """For when more or fewer come back than were foreseen."""
    books.barred *= factor
    for position in range(_BINS):
        books.returns[position] *= factor


@inline
def returning(books: Record, slots_ahead: int) -> float:
    """How many of those barred so far draw again in the slot that lies so far past the coming."""
    first, wanted = books.slot // books.bin_slots, (books.slot + slots_ahead) // books.bin_slots
    return float(books.returns[wanted % _BINS]) if wanted - first < _BINS else 0.0


@kernel
def book_slot(books: Record, drew: float, p: float) -> None:
    """Close a slot in which about `drew` devices, new or returning, drew against p.

    A cell that keeps up with those it admits can take the mean of N_s over p for `drew`.
    """
    books.barred = max(books.barred - returning(books, 0), 0.0)
    books.unbooked += (1 - p) * drew
    books.slot += 1
    if books.slot % books.bin_slots == 0:
        closed = books.slot // books.bin_slots - 1
        books.returns[closed % _BINS] = 0.0
        for later in range(1, _BINS if books.unbooked > 0 else 0):
            count = books.unbooked * books.shares[later]
            books.returns[(closed + later) % _BINS] += count / books.bin_slots
            books.barred += count
        books.unbooked = 0.0
