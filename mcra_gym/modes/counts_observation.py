"""The `counts` observation, and `oracle`, which adds N to it."""

from typing import Any

import numpy as np
from gymnasium import spaces

from mcra_gym.channel.state import of_lane
from mcra_gym.control import Setting
from mcra_gym.control.announcement import Queue
from mcra_gym.modes.observer import Floats, Observer
from mcra_gym.slot.scratch import most_heard
from mcra_gym.support.jit import Record, inline, record_type


class CountsObserver(Observer):
    layout_type = record_type(channels_vary="?")

    @classmethod
    def space(cls, setting: Setting) -> spaces.Box:
        high = [setting.max_channels] * (4 + setting.channels_vary) + [2.0**63] * cls.is_oracle
        if setting.receiver:  # it may decode several replicas on one channel
            high[3] = most_heard(setting.max_channels)
        return spaces.Box(np.zeros(len(high), np.float32), np.array(high, np.float32))

    @classmethod
    def layout_of(cls, setting: Setting) -> tuple[Any, ...]:
        return (setting.channels_vary,)

    @staticmethod
    @inline
    def write(
        observer: Observer, lane: int, seen: Record, queue: Queue, active: int, out: Floats
    ) -> None:
        out[0], out[1], out[2], out[3] = seen.idle, seen.single, seen.collided, seen.delivered
        channels_vary = of_lane(observer.layout, lane).channels_vary
        if channels_vary:
            out[4] = seen.channels
        if observer.is_oracle:
            out[4 + channels_vary] = active


class OracleObserver(CountsObserver):
    is_oracle = True
