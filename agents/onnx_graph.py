"""A recurrent agent as one ONNX graph, from counts and state to p, K and the next state.

The graph does what `RecurrentPolicy` does. It also keeps the announcements under way, which that
reads from the simulator. A row of its state is the GRU's state, the slots since an announcement
was due, and (log p, log K) of the latest feedback_delay + 1 slots, newest first. A universal
agent's goes on with its history. So zeros are the state before slot 0.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from mcra_gym.scenario.options import USUAL_CONTROLS
from mcra_gym.support import checks, storage

from . import onnx_history
from .network import Layer
from .recurrent import (
    FOLLOWS,
    LEAST_LOG_P,
    LOG_P,
    LOG_P_GAIN,
    OPEN,
    REPLICAS,
    RecurrentAgent,
    RecurrentNetwork,
)
from .universal import UniversalAgent

_OPERATORS = {"identity": "Identity", "relu": "Relu", "tanh": "Tanh"}

_GRAPH = """
<ir_version: 7, opset_import: ["" : 13], producer_name: "mcra-gym">
agent (float[batch, 4] counts, float[batch, {state_size}] state {channels_input})
    => (float[batch] p, int64[batch] K, {open_output} float[batch, {state_size}] next_state)
{{
    memory, phase, announcements{history} = Split <axis = 1> (state, state_parts)
    announced = Gather <axis = 1> (announcements, newest)
    applied = Gather <axis = 1> (announcements, oldest)
    announced_log_p, announced_log_k = Split <axis = 1> (announced)
    applied_log_p, unlimited_log_k = Split <axis = 1> (applied)
    idle, single, collided, delivered = Split <axis = 1> (counts)
    last_channels = Sum (idle, single, collided)
    log_last_channels = Log (last_channels)
    applied_log_k = Min (unlimited_log_k, log_last_channels)
    coming_channels = {coming_channels}

    # The inputs, as in `network_inputs`.
    most_channels = Identity ({most_channels})
    shares = Div (counts, most_channels)
    counts_plus_one = Add (counts, one)
    channels_plus_one = Add (most_channels, one)
    log_counts = Log (counts_plus_one)
    log_channels = Log (channels_plus_one)
    log_shares = Div (log_counts, log_channels)
    log_ps = Concat <axis = 1> (applied_log_p, announced_log_p)
    ps = Exp (log_ps)
    coming_share = Div (coming_channels, most_channels)
    raw = Concat <axis = 1> (
        shares, log_shares, ps, log_ps, applied_log_k, announced_log_k, coming_share)
    scaled = Mul (raw, gains)
    slot_inputs = Add (scaled, shifts)
    {inputs}

    # The GRU.
    from_inputs = Gemm (inputs, input_weight, input_bias)
    from_state = Gemm (memory, state_weight, state_bias)
    input_gates, input_candidate = Split <axis = 1> (from_inputs, gru_parts)
    state_gates, state_candidate = Split <axis = 1> (from_state, gru_parts)
    gate_sums = Add (input_gates, state_gates)
    gates = Sigmoid (gate_sums)
    reset, update = Split <axis = 1> (gates)
    recalled = Mul (reset, state_candidate)
    candidate_sum = Add (input_candidate, recalled)
    candidate = Tanh (candidate_sum)
    difference = Sub (memory, candidate)
    kept = Mul (update, difference)
    next_memory = Add (candidate, kept)

    # The action with the highest score.
    values_0 = Concat <axis = 1> (next_memory, inputs)
    {layers}
    best = ArgMax <axis = 1> (values_{depth})
    offset = Gather (action_log_p, best)
    follows = Gather (action_follows, best)
    replicas = Gather (action_replicas, best)
    followed = Mul (follows, announced_log_p)
    unlimited_log_p = Add (offset, followed)
    raised_log_p = Max (unlimited_log_p, {lowest_log_p})
    wanted_log_p = Min (raised_log_p, zero)
    wanted_k = Min (replicas, coming_channels)
    wanted_log_k = Log (wanted_k)
    wanted = Concat <axis = 1> (wanted_log_p, wanted_log_k)

    # Until the next announcement is due, the last one stays.
    is_due = Equal (phase, zero)
    latest = Where (is_due, wanted, announced)
    later_phase = Add (phase, one)
    next_phase = Mod <fmod = 1> (later_phase, interval)
    all_announcements = Concat <axis = 1> (latest, announcements)
    under_way, expired = Split <axis = 1> (all_announcements, queue_parts)
    {opening}
    next_state = Concat <axis = 1> (next_memory, next_phase, under_way{next_history})

    control = Exp (latest)
    p = Gather <axis = 1> (control, first)
    nearly_k = Gather <axis = 1> (control, second)
    whole_k = Round (nearly_k)
    K = Cast <to = 7> (whole_k)
}}
"""
# For a network that sets the channels. The state then ends with their latest announced number.
_OPENING = """
    wanted_open = Gather (action_open, best)
    next_announced_open = Where (is_due, wanted_open, announced_open)
    whole_open = Gather <axis = 1> (next_announced_open, first)
    open_channels = Cast <to = 7> (whole_open)
"""


def write_onnx(agent: RecurrentAgent | UniversalAgent, path: Path, system: dict[str, Any]) -> None:
    """The graph keeps the feedback delay and interval of `system`."""
    onnx = checks.optional_module("onnx", "onnx")
    delay = checks.whole_number("feedback_delay", system.get("feedback_delay", 0), 0, 10**4)
    interval = checks.whole_number("feedback_interval", system.get("feedback_interval", 1), 1)
    network = agent.network.fitted_to(system.get("controls", USUAL_CONTROLS))
    constants, channels_vary = (
        _constants(agent, network, delay, interval),
        "channel_range" in system,
    )
    has_history = isinstance(agent, UniversalAgent)
    history = (
        list(onnx_history.STATE_SIZES) * has_history + ["announced_open"] * network.sets_channels
    )
    # The counts show only the open channels. A maximum gives the constant the shape of the batch.
    coming = (
        "Max (last_channels, max_channels)" if network.sets_channels else "Identity (last_channels)"
    )
    model = onnx.parser.parse_model(
        _GRAPH.format(
            state_size=constants["state_parts"].sum(),
            channels_input=", float[batch, 1] channels" * channels_vary,
            coming_channels="Identity (channels)" if channels_vary else coming,
            open_output="int64[batch] open_channels," * network.sets_channels,
            opening=_OPENING * network.sets_channels,
            most_channels="last_channels" if has_history else "max_channels",
            lowest_log_p="lowest_log_p" if has_history else "least_log_p",
            history="".join(f", {name}" for name in history),
            inputs=onnx_history.GRAPH if has_history else "inputs = Identity (slot_inputs)",
            next_history="".join(f", next_{name}" for name in history),
            layers="".join(_layer(*each) for each in enumerate(network.layers)),
            depth=len(network.layers),
        )
    )
    model.graph.initializer.extend(
        onnx.numpy_helper.from_array(value, name) for name, value in constants.items()
    )
    onnx.helper.set_model_props(model, {"system": json.dumps(system)})
    onnx.checker.check_model(model, full_check=True)
    with storage.atomically(path) as partial:
        partial.write_bytes(model.SerializeToString())


def _layer(index: int, layer: Layer) -> str:
    return f"""
    sums_{index} = Gemm (values_{index}, weight_{index}, bias_{index})
    values_{index + 1} = {_OPERATORS[layer[2]]} (sums_{index})"""


def _constants(
    agent: RecurrentAgent | UniversalAgent, network: RecurrentNetwork, delay: int, interval: int
) -> dict[str, Any]:
    units, queue = len(network.gru.state_weight), 2 * (delay + 1)
    sizes = [4, 4, 2, 2, 2, 1]  # of the groups of inputs, as in `network_inputs`
    gains = [4, 2, 2, LOG_P_GAIN, 1, 1]
    reals: dict[str, Any] = network.gru._asdict() | {
        "gains": np.repeat(gains, sizes),
        "shifts": np.repeat([-1, -1, -1, 0, 0, -1], sizes),
        "action_log_p": network.actions[:, LOG_P],
        "action_follows": network.actions[:, FOLLOWS],
        "action_replicas": network.actions[:, REPLICAS],
        "least_log_p": LEAST_LOG_P,
        "interval": interval,
        "zero": 0,
        "one": 1,
    }
    for index, (weight, bias, _) in enumerate(network.layers):
        reals |= {f"weight_{index}": weight, f"bias_{index}": bias}
    indices: dict[str, Any] = {
        "state_parts": [units, 1, queue],
        "gru_parts": [2 * units, units],
        "queue_parts": [queue, 2],
        "newest": [0, 1],
        "oldest": [queue - 2, queue - 1],
        "first": 0,
        "second": 1,
    }
    constants: dict[str, Any] = {}
    if isinstance(agent, UniversalAgent):
        constants = onnx_history.history_constants(len(network.gru.input_weight), delay, interval)
        indices["state_parts"] += onnx_history.STATE_SIZES.values()
    else:
        reals["max_channels"] = agent.max_channels
    if network.sets_channels:
        reals["action_open"] = network.actions[:, OPEN]
        indices["state_parts"] += [1]
    constants |= {name: np.array(each, np.float32) for name, each in reals.items()}
    return constants | {name: np.array(each, np.int64) for name, each in indices.items()}
