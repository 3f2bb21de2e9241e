"""Policy iteration for a controller that is told the backlog before every slot."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.theory.chains import Array, BacklogChain, sender_laws

# While some channels are closed, to open one more does better than to go past these.
_LEAST_P_WITH_CLOSED, _MOST_REPLICAS_WITH_CLOSED = 0.2, 12


class _Action(NamedTuple):
    channels: int  # that are open
    replicas: int
    p: float
    first: int  # it is tried for the backlogs first … stop − 1
    stop: int


def least_backlog(chain: BacklogChain, states: int) -> float:
    """The least mean backlog of the chain cut at `states`, with the price of the open channels."""
    actions = sorted(_actions(chain, states), key=lambda action: action[:2])
    # With these values the first policy maximizes deliveries, whatever the channels cost.
    values: Array = np.arange(states, dtype=float) * (1 + 1e6 * chain.channel_price)
    best = math.inf
    while True:
        mean, values = _evaluate(chain, actions, _greedy(chain, actions, values))
        if mean >= best * (1 - 1e-9):
            return min(mean, best)
        best = mean


def _actions(chain: BacklogChain, states: int) -> Iterator[_Action]:
    """Every action, with the backlogs for which it loads the channels anywhere near sensibly."""
    rate, choices = chain.rate, range(chain.fewest_open, chain.channels + 1)
    for channels, (p, replicas) in itertools.product(choices, chain.controls(states)):
        is_extreme = p < _LEAST_P_WITH_CLOSED or replicas > min(
            channels, _MOST_REPLICAS_WITH_CLOSED
        )
        if channels < chain.channels and is_extreme:
            continue
        width = 1.1 + chain.fineness + 4 * p
        lightest, heaviest = (0, 2) if p == 1 or replicas > 1 else (1 / width, width)
        first = max(math.ceil(lightest * channels / (p * replicas) - rate), 0)
        stop = min(math.floor(heaviest * channels / (p * replicas) - rate) + 3, states)
        if first < stop:
            yield _Action(channels, replicas, p, first, stop)


def _greedy(chain: BacklogChain, actions: list[_Action], values: Array) -> NDArray[np.int64]:
    """The index of the best action for each backlog."""
    channels, reach = chain.channels, len(chain.arrival_law)
    # Past the cut, values go on rising as they do well before it.
    slope = np.diff(values).max()
    extended = np.concatenate(
        [np.zeros(channels), values, values[-1] + slope * np.arange(1, reach)]
    )
    value_after = np.lib.stride_tricks.sliding_window_view(extended, channels + 1)[:, ::-1]
    least, choice = np.full(len(values), np.inf), np.zeros(len(values), np.int64)
    for (opened, replicas), group in itertools.groupby(
        enumerate(actions), lambda pair: pair[1][:2]
    ):
        alike = dict(group)
        laws = chain.heard(replicas, opened)
        # [N, transmitters]: it serves every p, so no law of N_s is needed for each of them.
        by_senders = value_after[: max(a.stop for a in alike.values()) + reach - 1] @ laws.T
        for index, (_, _, p, first, stop) in alike.items():
            senders = sender_laws(first, stop + reach - 1, p, len(laws))
            outcomes = by_senders[first : first + len(senders), : senders.shape[1]]
            cost = np.correlate(
                (senders[:, None] @ outcomes[:, :, None]).ravel(), chain.arrival_law
            )
            cost += chain.channel_price * opened
            better = first + np.flatnonzero(cost < least[first:stop])
            least[better], choice[better] = cost[better - first], index
    return choice


def _evaluate(
    chain: BacklogChain, actions: list[_Action], choice: NDArray[np.int64]
) -> tuple[float, Array]:
    """Neighbours with the same action share their laws of N_s."""
    spare = len(chain.arrival_law) - 1
    moves = np.empty((len(choice), chain.channels + spare + 1))
    firsts = np.flatnonzero(np.diff(choice, prepend=-1)).tolist()
    for first, stop in itertools.pairwise([*firsts, len(choice)]):
        opened, replicas, p, *_ = actions[choice[first]]
        moves[first:stop] = chain.moves(chain.deliveries(first, stop + spare, p, replicas, opened))
    prices = chain.channel_price * np.array([actions[index].channels for index in choice])
    return chain.solve(moves, prices)
