"""What a network that is told nothing remembers beside its GRU: running sums of the counts.

A light load or a rare jammer shows only over hundreds of slots, which is longer than a GRU learns
to remember.
"""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import View

from .network import Array
from .recurrent import INPUTS, LOG_P_GAIN, floored_log_p, network_inputs

SPANS = np.array([16, 128, 1024], np.float32)  # the slots over which an average forgets
SHARES, AVERAGED = 4, 8  # of the averaged values, the first are shares of M
USUAL_DELIVERIES, RECENT_LOG_P = (1, 2), (0, 5)  # [span, value] among the averages
LEAST_SHARE, RESPONSE_GAIN = 0.002, 4.0

REPLICA_CLASSES = np.array([1, 2, 3, 4], np.float32)  # the last stands for any larger K too
# The inputs from a class's tallies, a row each, as sums of their logarithms.
TALLY_WEIGHTS = np.array(
    [[0.2, 0, 0, 0], [-0.5, 0.5, 0, 0], [-2, 0, 2, 0], [0, 0, 0, 0.3]], np.float32
)

CROWD_SPANS = np.array([1, 3, 9], np.float32)
LEAST_OFFERED, MOST_OFFERED, LEFT_GAIN = 0.01, 4.0, 3.0

SIGNS, SIGN_SPANS = 6, SPANS[1:]
SIGN_GAIN, UNSEEN_SIGNS, LEAST_USUAL = 0.4, 0.3, 0.05

LONGEST_SILENCE = 64  # announcements, after which p = 1 is tried

_SIZES = len(SPANS) * AVERAGED, len(REPLICA_CLASSES) * len(TALLY_WEIGHTS), 2 * len(CROWD_SPANS)
UNIVERSAL_INPUTS = INPUTS + 4 + sum(_SIZES) + len(SIGN_SPANS) * SIGNS


class History:
    """Of a batch of lanes, which are the last axis of each array.

    A network reads as many inputs as it has weights for, so new ones must come last.
    """

    def __init__(self, lanes: int) -> None:
        self.averages = np.zeros((len(SPANS), AVERAGED, lanes), np.float32)
        self.tallies = np.zeros((len(REPLICA_CLASSES), len(TALLY_WEIGHTS), lanes), np.float32)
        self.crowds = np.zeros((len(CROWD_SPANS), lanes), np.float32)
        self.signs = np.zeros((len(SIGN_SPANS), SIGNS, lanes), np.float32)

    def __setstate__(self, arrays: dict[str, Array]) -> None:
        """A stored one may be older than some of the arrays."""
        vars(self).update(vars(History(arrays["crowds"].shape[-1])) | arrays)

    def inputs(self, view: View, delay: NDArray[np.int64], interval: NDArray[np.int64]) -> Array:
        """Take in the last slot. The delay and the interval are those of each lane."""
        if (is_new := view.slot == 0).any():
            for array in vars(self).values():
                array[..., is_new] = 0
        channels = (view.idle + view.single + view.collided).astype(np.float32)
        played = view.slot.clip(1, SPANS[-1]).astype(np.float32)
        rows = [np.log([channels / 16, 1 + delay, interval, np.sqrt(played / SPANS[-1])])]
        rows.extend(self._averaged(view, channels, played))
        rows.extend(self._tallied(view))
        rows.extend(self._offered(view, channels))
        rows.extend(self._rare_signs(view, channels, played))
        return np.concatenate([network_inputs(view, channels).T, *rows], dtype=np.float32).T

    def _averaged(self, view: View, channels: Array, played: Array) -> Array:
        """The counts, the announcements, and how the deliveries answered a move of p.

        Where collisions are not heard, only that answer tells too high a p from too low a one.
        """
        replicas, log_p = view.replicas.astype(np.float32), floored_log_p(view.p)
        counts = [view.single, view.collided, view.delivered, view.delivered * replicas]
        usual = self.averages[USUAL_DELIVERIES] * channels
        surprise = ((view.delivered - usual) / np.sqrt(usual + 1)).clip(-3, 3)
        move = (log_p - self.averages[RECENT_LOG_P] / LOG_P_GAIN).clip(-1, 1)
        controls = [np.log(replicas), LOG_P_GAIN * log_p]
        response = [RESPONSE_GAIN * move * surprise, np.abs(move)]
        latest = np.concatenate([counts / channels, controls, response], dtype=np.float32)
        # At first each is the plain mean. The counts of slot 0 are made up, and leave no trace.
        self.averages += (latest - self.averages) / np.minimum(played, SPANS[:, None, None])
        shown = self.averages.copy()
        shown[:, :SHARES] = np.log(shown[:, :SHARES] + LEAST_SHARE) + 2
        return shown

    def _tallied(self, view: View) -> Array:
        """The counts at each K apart. Their ratios last long after that K was used.

        At one K many receivers look alike, so a network that forgot the others would stay there.
        """
        beyond_singles = np.maximum(view.delivered - view.single, 0)
        counts = [view.single, view.collided, view.delivered * view.replicas, beyond_singles]
        replicas = view.replicas.astype(np.float32)
        is_used = np.minimum(replicas, REPLICA_CLASSES[-1]) == REPLICA_CLASSES[:, None, None]
        self.tallies += is_used * np.array(counts, np.float32) - self.tallies / SPANS[-1]
        shown: Array = TALLY_WEIGHTS @ np.log1p(self.tallies)
        return shown

    def _offered(self, view: View, channels: Array) -> tuple[Array, Array]:
        """The devices per channel that the announced p lets send: all, and those left over.

        The idle channels tell how many sent, whatever the receiver makes of the others.
        """
        counts = np.array([view.idle, view.replicas, view.delivered, view.announced_p], np.float32)
        (idle, replicas, delivered, announced_p), spread = counts, channels + 0.5
        senders = np.log((idle + 0.5) / spread) / np.log1p(-replicas / spread)
        waiting = senders / np.exp(floored_log_p(view.p)) / channels
        self.crowds += (waiting - self.crowds) / CROWD_SPANS[:, None]
        left = np.maximum(self.crowds - delivered / channels, 0)
        self.crowds[:] = left + self.averages[USUAL_DELIVERIES]  # as many arrive as usually leave
        offered = np.minimum(self.crowds * announced_p, MOST_OFFERED)
        shown = np.log(offered + LEAST_OFFERED) + 1
        shown_left = LEFT_GAIN * np.minimum(left * announced_p, 1)
        return shown, shown_left

    def _rare_signs(self, view: View, channels: Array, played: Array) -> Array:
        """Rare signs of what decides K at a light load, where nearly every device is heard.

        Losses without a collision tell of errors. Devices that are heard without a single channel
        tell of a strong receiver. A load that swings may also jump, and jam a large K.
        """
        counts = [view.idle, view.single, view.collided, view.delivered, view.replicas]
        idle, single, collided, delivered, replicas = np.array(counts, np.float32)
        unpicked = 1 - np.minimum(replicas, channels - 0.5) / channels
        senders = np.maximum(np.log(np.maximum(idle, 0.5) / channels) / np.log(unpicked), delivered)
        likely_lost = np.rint(senders) - delivered
        surely_lost = np.maximum((single + 2 * collided) / replicas - delivered, 0)
        shared = np.maximum(1 - single / np.maximum(senders * replicas, 1), 0)
        without_single = senders * shared**replicas
        beyond_singles = np.maximum(delivered - single, 0)
        recent, _, usual = self.averages[:, USUAL_DELIVERIES[1]] * channels
        swing = (recent - usual) ** 2 / (usual + LEAST_USUAL)
        lost = [likely_lost, surely_lost, surely_lost * (collided == 0)]
        lengths = np.minimum(played, SIGN_SPANS[:, None, None])
        self.signs += ([*lost, without_single, beyond_singles, swing] - self.signs) / lengths
        return np.asarray(SIGN_GAIN * np.log(self.signs + UNSEEN_SIGNS / lengths) + 1, np.float32)
