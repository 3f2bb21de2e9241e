"""AK and Bayes, told no more than `Universal` is: M, and the feedback's delay and interval."""

import math
from typing import Any

from mcra_gym.control import Controller, Setting, View

from .ak import AK
from .bayes import Bayes


class _Blind(Controller):
    """Hides the load, γ and the physics from the controller that follows it among the bases."""

    def reset(self, setting: Setting, lanes: int) -> None:
        super().reset(_what_it_sets(setting), lanes)

    def act(self, view: View) -> Any:
        records = view.records.copy()
        records["arrival_rate"] = records["error_prob"] = math.nan
        return super().act(View(records, view.queue))


class BlindAK(_Blind, AK):
    """AK on running estimates of the load and γ, as if on the collision channel."""


class BlindBayes(_Blind, Bayes):
    """Bayes on running estimates of the load and γ, as if on the collision channel."""


def _what_it_sets(setting: Setting) -> Setting:
    names = ("channels", "channel_range", "feedback_delay", "feedback_interval", "barring_factors")
    told = {name: getattr(setting, name) for name in (*names, "controls")}
    return Setting(load=None, error_prob=None, **told)
