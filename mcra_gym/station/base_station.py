"""A controller at work on counts that the user supplies."""

import base64
import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from mcra_gym.scenario import Scenario
from mcra_gym.scenario.keywords import check_keywords
from mcra_gym.station import controller_memory, version_1
from mcra_gym.station.announcer import Announcer
from mcra_gym.station.counts import checked_channels, checked_counts, checked_deliveries
from mcra_gym.station.keywords import controller_and_setting
from mcra_gym.station.unpickling import Unpickler, UntrustedError, Version1Unpickler
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import InputError

FORMAT_VERSION = 2  # which has traffic classes, and announcements of channels and a backoff
_KEYS = ("announcements", "controller", "sha256", "versions")


class HalfDecidedError(InputError):
    """The controller stopped in the middle of a decision, so its memory cannot be trusted."""


class BaseStation:
    """Runs a controller on the counts of a testbed, a log or another simulator.

    On the same counts, it announces exactly what the controller would in the simulator. The page
    docs/station.md has the rules.

    Args:
        controller: anything that `load_controller` takes, except an oracle. The station runs a
            copy of it, unless it cannot be copied.
        scenario: a name, a `Scenario` or a dict of keywords. By default it is the system of a
            training folder. The controller is told only its public part, but a `-tuned` one tunes
            itself on all of it.
        first_channels: M of slot 0 under a `channel_range`; by default `channels`.
        **keywords: the public ones of `Scenario`, which change `scenario`. A `load` or `error_prob`
            is unknown if it is None, or if no keyword, scenario or training folder gives it.

    Attributes:
        controller: the controller that it runs.
        setting: what that controller was told.

    Examples:
        >>> station = mcra_gym.BaseStation("A1", channels=10)
        >>> station.announcement
        (1.0, 1)
        >>> p, replicas = station.observe(idle=0, single=1, collided=9, delivered=1)
        >>> round(p, 2)
        0.81
    """

    def __init__(
        self,
        controller: Any,
        *,
        scenario: str | Scenario | dict[str, Any] | None = None,
        first_channels: int | None = None,
        **keywords: Any,
    ) -> None:
        check_keywords(keywords, ["scenario", "first_channels"])
        self.controller, self.setting = controller_and_setting(controller, scenario, keywords)
        channels = self.setting.channels
        if first_channels is not None:
            channels = checked_channels(self.setting, "first_channels", first_channels)
        self._announcer = Announcer(self.setting, channels)
        if hasattr(self.controller, "reset"):
            self.controller.reset(self.setting, 1)
        self._decide()

    @property
    def slot(self) -> int:
        """The number of the coming slot, which is also how many have been observed."""
        return self._announcer.slot

    @property
    def announcement(self) -> Any:
        """The (p, K) to broadcast for the coming slot. It applies `feedback_delay` slots later.

        K is a dict of chances if the controller announces a law of K. Where the channels or the
        backoff are controls, it is a whole `Announcement`. With traffic classes, it is a dict with
        that of each.
        """
        return self._announcer.announced()

    @property
    def in_force(self) -> Any:
        """What devices obey in the coming slot, in the same form. K is cut to its open channels."""
        return self._announcer.in_force()

    def observe(
        self,
        idle: int,
        single: int,
        collided: int,
        delivered: int,
        *further: int,
        channels: int | None = None,
        classes: Mapping[str, int] | None = None,
    ) -> Any:
        """Take in a slot's counts, and return the `announcement` for the next.

        Impossible counts raise an `InputError`, and change nothing.

        Args:
            idle: i, the open channels without a replica.
            single: s, those with one.
            collided: c, those with more.
            delivered: N_s, the devices that were heard and granted.
            *further: each class's deliveries in turn, and then perhaps `channels`.
            channels: M of the next slot under a `channel_range`; by default it stays.
            classes: each class's deliveries by its name, in the place of those in turn.
        """
        self._refuse_if_half_decided()
        played, coming = self._announcer.open_channels, self._announcer.channels
        counts = checked_counts(self.setting, played, idle, single, collided, delivered)
        of_classes, rest = checked_deliveries(self.setting, counts, further, classes)
        if len(rest) + (channels is not None) > 1:
            raise InputError(f"only the next M may follow the counts, and only once, got {rest}")
        if (channels := rest[0] if rest else channels) is not None:
            coming = checked_channels(self.setting, "channels", channels)
        self._is_deciding = True  # and it stays so if the controller raises
        self._announcer.end_slot(counts, of_classes, coming)
        self._decide()
        return self.announcement

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the station to one file. An older file is replaced only by a whole new one."""
        storage.write_document(Path(path), "station", FORMAT_VERSION, self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, trusted: bool = False) -> Self:
        """The station that `save` wrote, at the same slot.

        Args:
            path: its file. That of a shipped controller or an agent file opens as data.
            trusted: whether the file may run code, as any other controller or receiver needs.
        """
        trusted = checks.flag("trusted", trusted)
        saved = storage.read_document(Path(path), "station", FORMAT_VERSION, _KEYS)
        if saved["sha256"] != _checksum(saved):
            raise InputError(f"{path} is damaged: it does not match its checksum")
        station = cls.__new__(cls)
        try:
            station._restore(saved, trusted)
        except UntrustedError as error:
            raise InputError(
                f"{path} holds {error}, which is no part of a shipped controller, so opening it "
                "could run any code. If you trust the file, pass --trusted (trusted=True in Python)"
            ) from None
        except Exception as error:  # unpickling may raise anything
            raise InputError(
                f"cannot restore the controller in {path}: {error}. "
                f"It needs the code that it was saved with, and had {saved['versions']}"
            ) from error
        return station

    def _decide(self) -> None:
        self._announcer.propose(self.controller.act(self._announcer.view()))
        self._is_deciding = False

    def _refuse_if_half_decided(self) -> None:
        if self._is_deciding:
            raise HalfDecidedError(
                f"the controller failed while deciding for slot {self.slot}: "
                "make a new station, or load a saved one"
            )

    def __getstate__(self) -> dict[str, Any]:
        self._refuse_if_half_decided()
        try:
            packed = controller_memory.pack(self.controller, self.setting)
        except Exception as error:
            name = type(self.controller).__name__
            raise InputError(f"cannot save {name}, which does not pickle: {error}") from error
        saved = {
            "versions": storage.versions(),
            "announcements": self._announcer.to_dict(),
            "controller": base64.b64encode(packed).decode(),
        }
        return saved | {"sha256": _checksum(saved)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._restore(saved, trusted=True)  # it is part of a pickle that is already being run

    def _restore(self, saved: dict[str, Any], trusted: bool) -> None:
        packed, python = base64.b64decode(saved["controller"]), saved["versions"]["python"]
        announcements, is_version_1 = saved["announcements"], saved.get("format_version") == 1
        reader = Version1Unpickler if is_version_1 else Unpickler
        self.controller, self.setting = controller_memory.unpack(packed, python, trusted, reader)
        if is_version_1:
            announcements = version_1.announcements(announcements, self.setting)
        self._announcer = Announcer(self.setting, self.setting.channels)
        self._announcer.restore(announcements)
        self._is_deciding = False


def _checksum(saved: dict[str, Any]) -> str:
    text = storage.to_json([saved["announcements"], saved["controller"]])
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
