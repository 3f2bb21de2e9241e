"""From whatever names a receiver to the receiver."""

from typing import Any

from mcra_gym import receivers
from mcra_gym.slot.receiver import Receiver
from mcra_gym.support import checks
from mcra_gym.support.calls import Call, imported, parse_call
from mcra_gym.support.checks import InputError


def as_receiver(value: Any) -> Receiver:
    """A snapshot of a receiver, a plain function, or a name or `module:name` with any arguments."""
    if not isinstance(value := checks.plain(value), str):
        return (value if isinstance(value, Receiver) else Receiver(value)).snapshot()
    call = parse_call(value) or Call(value.strip(), (), {})
    if ":" in call.name:
        found = imported(call.name)
    else:
        found = getattr(receivers, checks.one_of("receiver", call.name, receivers.__all__))
    if not (
        isinstance(found, Receiver) or (isinstance(found, type) and issubclass(found, Receiver))
    ):
        found = Receiver(found)
    try:
        return as_receiver(found(*call.positional, **call.keywords))
    except TypeError as error:
        raise InputError(f"cannot make the receiver {call}: {error}") from error


def check_cancellation(receiver: Receiver | None, cancellation: bool) -> None:
    if receiver and cancellation and not receiver.can_cancel:
        raise InputError(
            f"cancellation has no meaning with the receiver {receiver!r}, which does its own "
            "cancelling. If its function has a parameter named cancellation, it is told the keyword"
        )
