"""What an action is worth for what it reveals, which no trial of a few slots shows.

Without it a wrong belief can last for good, as the action that suits it brings no news against it.
The worth is a share of what the lane truly wastes, so a network expects it only while in doubt.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.state import State
from mcra_gym.control import View

from ...history import REPLICA_CLASSES, History
from ...network import Array
from ...recurrent import REPLICAS, action_p

Doubles = NDArray[np.float64]

_MOVE_WORTH, _TELLING_MOVE = 1.5, 0.45  # for each unit of log p, up to a move of that size
_UNTRIED_WORTH, _TELLING_SINGLES = 0.2, 30  # of a K, until it has had so many single channels


class Doubts(NamedTuple):
    """Where a lane is going wrong, a row each."""

    p: Doubles
    unheard_waste: Doubles  # the share of a full slot that p loses where collisions are not heard
    has_wrong_replicas: NDArray[np.bool_]  # for a crowd
    singles: Array  # [lane, class of K]


def doubts_of(state: State, view: View, crowd: NDArray[np.void], history: History) -> Doubts:
    waiting = (state.hidden["backlog"] + state.hidden["arrival_rate"]) / crowd["transmitters"]
    loads = np.array([np.minimum(waiting, 1), view.announced_p * waiting])
    best, served = loads * np.exp(1 - loads)  # the collision channel's curve will do for any
    return Doubts(
        view.announced_p,
        (best - served) * state.rules["collisions_as_idle"],
        (waiting > 1) & (view.announced_replicas != crowd["replicas"]),
        history.tallies[:, 0].T.copy(),
    )


def worth_of_news(doubts: Doubts, actions: Array) -> Doubles:
    """By [lane, action], as a share of a full slot's deliveries."""
    p = doubts.p[:, None]
    moves = np.minimum(np.abs(np.log(action_p(actions, p) / p)), _TELLING_MOVE)
    classes = np.searchsorted(REPLICA_CLASSES[:-1], actions[:, REPLICAS])
    novelty = doubts.has_wrong_replicas[:, None] / np.sqrt(1 + doubts.singles / _TELLING_SINGLES)
    worth: Doubles = _MOVE_WORTH * doubts.unheard_waste[:, None] * moves
    return worth + _UNTRIED_WORTH * novelty[:, classes]
