"""Policy iteration for a controller that is told the backlog before every slot."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlog1py, xlogy

from mcra_gym.support.jit import kernel
from mcra_gym.theory.chains import Array, BacklogChain
from mcra_gym.theory.delivered import delivered_laws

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


def _delivered_laws(chain: BacklogChain, action: _Action) -> Array:
    laws = delivered_laws(action.channels, chain.error_prob, action.replicas)
    return np.pad(laws, ((0, 0), (0, chain.channels - action.channels)))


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
    for _, group in itertools.groupby(enumerate(actions), lambda pair: pair[1][:2]):
        alike = dict(group)
        laws = _delivered_laws(chain, next(iter(alike.values())))
        # [N, transmitters]: it serves every p, so no law of N_s is needed for each of them.
        by_senders = value_after[: max(a.stop for a in alike.values()) + reach - 1] @ laws.T
        for index, (opened, _, p, first, stop) in alike.items():
            senders = _sender_laws(first, stop + reach - 1, p, len(laws))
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
        action = actions[choice[first]]
        laws = _delivered_laws(chain, action)
        senders = _sender_laws(first, stop + spare, action.p, len(laws))
        moves[first:stop] = chain.moves(senders @ laws[: senders.shape[1]])
    opened = np.array([actions[index].channels for index in choice])
    return chain.solve(moves, chain.channel_price * opened)


def _sender_laws(first: int, stop: int, p: float, most_columns: int) -> Array:
    """The law of the transmitters for each N in range. The last column stands for all beyond."""
    columns = min(math.ceil(p * stop + 10 * math.sqrt(p * stop)) + 16, most_columns)
    laws, senders = np.empty((stop - first, columns)), np.arange(min(first + 1, columns - 1))
    log_ways = gammaln(first + 1) - gammaln(senders + 1) - gammaln(first - senders + 1)
    laws[0] = 0
    laws[0, senders] = np.exp(log_ways + xlogy(senders, p) + xlog1py(first - senders, -p))
    laws[0] /= laws[0].sum()  # no action is tried where a jam is likely, so only rounding is lost
    _add_devices(laws, p)
    return laws


@kernel
def _add_devices(laws: Array, p: float) -> None:
    """Each row from the one before, with one device more."""
    for row in range(1, len(laws)):
        before, law = laws[row - 1], laws[row]
        law[0] = (1 - p) * before[0]
        for senders in range(len(law) - 1):
            law[senders + 1] = (1 - p) * before[senders + 1] + p * before[senders]
        law[-1] += p * before[-1]
