"""Dynamic allocation of the channels."""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Announcement, Controller, Range, Setting, View
from mcra_gym.filters.tracking import least_p, new_trackers, track
from mcra_gym.support import checks
from mcra_gym.support.jit import kernel


class Proportional(Controller):
    """Opens m = `per_device`·N̂ + `spare` channels, up to M, and announces p = min(1, m/N̂).

    N̂ is the running estimate of the active devices. K is `replicas` while each replica can have a
    channel to itself, and otherwise 1.
    """

    def __init__(self, per_device: float = 2.0, spare: float = 1.0, replicas: int = 1) -> None:
        self.per_device = checks.real_number("per_device", per_device, 0, 1e6)
        self.spare = checks.real_number("spare", spare, 0, checks.MAX_CHANNELS)
        self.replicas = checks.whole_number("replicas", replicas, 1, checks.MAX_CHANNELS)

    @staticmethod
    def ranges(setting: Setting) -> dict[str, Range]:
        return {
            "per_device": Range(0.5, 12.0, log=True),
            "spare": Range(0.0, setting.max_channels / 2),
            "replicas": Range(1, min(setting.max_replicas, 8)),
        }

    def reset(self, setting: Setting, lanes: int) -> None:
        self._trackers, self._least_p = new_trackers(setting, lanes), least_p(setting)
        self._sets_channels = "channels" in setting.controls

    def act(self, view: View) -> Announcement:
        _track_lanes(self._trackers, view.records)
        active, channels = np.maximum(self._trackers["active"], 1e-9), view.channels
        if self._sets_channels:
            channels = np.rint(self.per_device * active + self.spare).clip(1, channels)
        p = (channels / active).clip(self._least_p, 1)
        has_room = self.replicas * np.maximum(active, 1) < channels
        return Announcement(p, np.where(has_room, self.replicas, 1), channels)


@kernel
def _track_lanes(trackers: NDArray[np.void], views: NDArray[np.void]) -> None:
    for lane in range(len(views)):
        track(trackers[lane], views[lane])
