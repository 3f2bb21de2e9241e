"""Turns a receiver into the two addresses that a kernel calls: machine code, and Python."""

import ctypes
import re
import threading
import traceback
import warnings
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot import own_receiver as call
from mcra_gym.slot.frozen_function import Function
from mcra_gym.slot.function_digest import digest_of
from mcra_gym.slot.jitted_function import jitted_with_callees
from mcra_gym.slot.python_receiver import PythonReceiver, global_generator_refusal, try_out
from mcra_gym.slot.receiver import Receiver, ReceiverError, Slot
from mcra_gym.slot.scratch import CERTAIN_JAM, ROWS, Scratch
from mcra_gym.slot.stages import MAX_REPLICAS
from mcra_gym.support import checks
from mcra_gym.support.waiting import waiting

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
_LOCK = threading.RLock()  # an address must outlive its users, so no entry is ever made twice
_DISPATCHERS: dict[str, Any] = {}  # by digest, so that a sweep of parameters compiles once
# Compiled code reaches Numba's own versions of the global generators through these symbols.
_GLOBAL_GENERATORS = re.compile(r"numba_get_(np|py)_random_state")


class SlowReceiverWarning(checks.InputWarning):
    """A receiver runs as Python, because Numba cannot compile it."""


class _Code(NamedTuple):
    compiled: Any  # None if Numba failed
    reason: str
    callback: Any


def receiving_record(
    receiver: Receiver | None,
    cancellation: bool,
    channels: int,
    lists_heard: bool = False,
) -> NDArray[np.void]:
    """A record of type RECEIVING. Its addresses hold in this process only."""
    record = np.zeros(1, call.RECEIVING)
    record["cancellation"], record["lists_heard"] = cancellation, lists_heard
    record["jams_at"] = receiver.jams_at if receiver else CERTAIN_JAM
    if receiver:
        with _LOCK:
            try_out(receiver, cancellation, channels)
            code = _code_of(receiver.in_population(0), cancellation)
        if code.reason:
            checks.warn(
                f"the receiver {receiver!r} runs as Python, which makes even a simple one about a "
                f"hundred times slower, because Numba cannot compile it: {code.reason}",
                SlowReceiverWarning,
            )
        record["has_function"], record["memory_size"] = True, receiver.memory
        record["population"] = receiver.population
        record["compiled"] = code.compiled.address if code.compiled else 0
        record["interpreted"] = ctypes.cast(code.callback, ctypes.c_void_p).value
    return record


@cache
def _code_of(receiver: Receiver, cancellation: bool) -> _Code:
    values, compiled, reason = receiver.values(cancellation), None, ""
    try:
        with waiting(f"compiling the receiver {receiver!r}"), warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            if not numba.config.DISABLE_JIT:  # with which a debugger can step through it
                compiled = _compile(receiver.function, tuple(values.values()))
    except Exception as error:  # Numba raises many kinds for what it does not support
        reason = _summary(error)
    if compiled and _GLOBAL_GENERATORS.search(compiled.inspect_llvm()):
        raise global_generator_refusal(receiver)
    return _Code(compiled, reason, _CALLBACK(_callback(receiver, cancellation)))


def _callback(receiver: Receiver, cancellation: bool) -> Function:
    in_python = PythonReceiver(receiver, cancellation)

    def run(address: int, width: int) -> int:
        try:
            words = (ctypes.c_int64 * (ROWS * width)).from_address(address)
            _run_in_python(receiver, in_python, np.ctypeslib.as_array(words).reshape(ROWS, width))
        except BaseException as error:  # none can pass through machine code, not even Ctrl-C
            vars(threading.current_thread())[call.FAILURE] = error
            return 0
        return 1

    return run


def _run_in_python(receiver: Receiver, in_python: PythonReceiver, scratch: Scratch) -> None:
    header = scratch[call.HEADER]
    channels, devices, placed, memory_size, is_too_crowded = header[: call.STREAM].tolist()
    if is_too_crowded:
        raise ReceiverError(
            f"the receiver {receiver!r} met {placed:,} replicas in one slot. The limits are "
            f"{MAX_REPLICAS:,} replicas and {scratch.shape[1]:,} devices heard. If it decodes "
            "nothing in such a jam, say so with mcra_gym.receiver(jams_at=...)"
        )
    device, channel, intact = scratch[call.DEVICE : call.INTACT + 1, :placed]
    slot = Slot(channels, devices, device, channel, intact != 0)
    memory = scratch[call.MEMORY, :memory_size].view(np.float64)
    words = header[call.STREAM : call.STREAM + 5]
    looks, decoded, memory, stream = in_python.play(slot, memory, words.tobytes())
    words[:] = np.frombuffer(stream, np.int64)
    scratch[call.MEMORY, :memory_size] = memory.view(np.int64)
    scratch[call.LOOKS, :channels], scratch[call.DECODED, :placed] = np.minimum(looks, 2), decoded


def _compile(function: Function, values: tuple[Any, ...]) -> Any:
    if not hasattr(function, "__code__") or hasattr(function, "__self__"):
        raise TypeError("it is not a plain function")
    jitted = _DISPATCHERS.setdefault(digest_of(function), jitted_with_callees(function))

    def run(address: Any, width: int) -> int:
        scratch = numba.carray(address, (ROWS, width))
        arguments = _arguments(scratch)
        slot, everything = arguments[0], arguments + values  # Numba takes only a lone *argument
        try:
            looks, decoded = jitted(*everything)
        except Exception:
            return 0
        return int(_store(looks, decoded, slot.channels, len(slot.channel), scratch))

    return numba.cfunc(numba.int64(numba.types.CPointer(numba.int64), numba.int64))(run)


def _generator_on(context: Any, state: Any) -> Any:
    """A NumPy generator for compiled code, whose SFC64 state lies at the address `state`."""
    kind = numba.typeof(np.random.default_rng(0))
    functions = np.random.SFC64(0).ctypes

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        from numba.core.cgutils import create_struct_proxy

        bits = create_struct_proxy(numba.typeof(np.random.SFC64(0)))(context, builder)
        bits.state = bits.state_address = values[0]
        for name in ("next_uint64", "next_uint32", "next_double"):
            address = ctypes.cast(getattr(functions, name), ctypes.c_void_p).value
            setattr(bits, f"fnptr_{name}", context.get_constant(numba.uintp, address))
        generator = create_struct_proxy(kind)(context, builder)
        generator.bit_generator = bits._getvalue()
        return generator._getvalue()

    return kind(numba.uintp), generate


_generator = numba.extending.intrinsic(_generator_on)


@numba.extending.register_jitable(forceinline=True)  # type: ignore[untyped-decorator]
def _arguments(scratch: Scratch) -> tuple[Slot, NDArray[np.float64], np.random.Generator]:
    header = scratch[call.HEADER]
    placed, intact = header[call.PLACED], scratch[call.INTACT].view(np.bool_)
    for position in range(placed):  # from words to bytes, in place
        intact[position] = scratch[call.INTACT, position] != 0
    device, channel = scratch[call.DEVICE, :placed], scratch[call.CHANNEL, :placed]
    slot = Slot(header[call.CHANNELS], header[call.DEVICES], device, channel, intact[:placed])
    memory = scratch[call.MEMORY].view(np.float64)[: header[call.MEMORY_SIZE]]
    return slot, memory, _generator(header[call.STREAM :].ctypes.data)


@numba.extending.register_jitable(forceinline=True)  # type: ignore[untyped-decorator]
def _store(looks: Any, decoded: Any, channels: int, placed: int, scratch: Scratch) -> int:
    """Returns 0 for anything that `python_receiver` would refuse, which then words the error."""
    if len(looks) != channels or len(decoded) != placed:
        return 0
    for channel in range(channels):
        look = looks[channel]
        if not (0 <= look < 1e18 and look == int(look)):
            return 0
        scratch[call.LOOKS, channel] = min(int(look), 2)
    for position in range(placed):
        if not isinstance(decoded[position], bool):
            return 0
        scratch[call.DECODED, position] = decoded[position]
    return 1


def _summary(error: Exception) -> str:
    """Numba's cause, and the line of the user's that it points to."""
    text = re.sub(r"\x1b\[[\d;]*m", "", "".join(traceback.format_exception_only(error)))
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    causes = [line for line in lines if "Failed in nopython mode" not in line]
    if unsupported := re.search(r">>> (.+)", text):  # Numba's first line is then only a heading
        causes = [f"it has no version of {unsupported[1]}"]
    place = re.search(r'File "([^"]*)", line (\d+)', text)
    return f"{(causes or lines)[0]:.200}" + (f" ({place[1]}, line {place[2]})" if place else "")
