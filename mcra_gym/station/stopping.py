"""Saves a station however its process is told to stop, and never in the middle of a slot."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from mcra_gym.station.base_station import BaseStation, HalfDecidedError

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if name in vars(signal)
]


def run_and_save(run: Callable[[], None], station: BaseStation, path: str) -> None:
    """Save `station` before `run`, so that a bad path fails early, and after it however it ends."""
    stop, observe = _Stop(), station.observe

    def observe_whole_slot(*counts: int) -> Any:
        stop.may_raise = False
        announcement = observe(*counts)
        stop.allow()
        return announcement

    vars(station)["observe"] = observe_whole_slot
    with _handled_by(stop.request):
        station.save(path)
        try:
            # Two levels, since a signal may raise at any point up to the end of the inner one.
            try:
                stop.allow()
                run()
            finally:
                stop.may_raise = False
        finally:
            with contextlib.suppress(HalfDecidedError):  # the earlier file then stays
                station.save(path)


class _Stop:
    """Turns a signal into an exception: at once if it may, and otherwise when it next may."""

    may_raise = False
    _signal: int | None = None

    def request(self, number: int, frame: Any) -> None:
        self._signal = number
        if self.may_raise:
            self.allow()

    def allow(self) -> None:
        self.may_raise = True
        if self._signal is not None:
            self.may_raise = False  # so that a second signal does not interrupt the saving
            is_interrupt = self._signal == signal.SIGINT
            raise KeyboardInterrupt if is_interrupt else SystemExit(128 + self._signal)


@contextlib.contextmanager
def _handled_by(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """A signal that is ignored, as under `nohup`, stays so. Only the main thread gets any."""
    with contextlib.ExitStack() as earlier:
        for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                earlier.callback(signal.signal, number, signal.signal(number, handler))
        yield
