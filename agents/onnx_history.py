"""`History` as a part of an ONNX graph. Its state is two counts of slots and its three arrays."""

from typing import Any

import numpy as np

from . import history
from .history import AVERAGED, CROWD_SPANS, REPLICA_CLASSES, SPANS, TALLY_WEIGHTS
from .recurrent import LOG_P_GAIN

_CLASSES, _TALLIED = len(REPLICA_CLASSES), len(TALLY_WEIGHTS)
STATE_SIZES = {
    "slot": 1,
    "silence": 1,
    "averages": len(SPANS) * AVERAGED,
    "tallies": _CLASSES * _TALLIED,
    "crowds": len(CROWD_SPANS),
}

GRAPH = """
    # `History._averaged`
    nearly_applied_k = Exp (applied_log_k)
    applied_k = Round (nearly_applied_k)
    delivered_replicas = Mul (delivered, applied_k)
    averaged_counts = Concat <axis = 1> (single, collided, delivered, delivered_replicas)
    averaged_shares = Div (averaged_counts, last_channels)
    averaged_p = Mul (applied_log_p, log_p_gain)
    usual_share = Gather <axis = 1> (averages, usual_deliveries)
    usual = Mul (usual_share, last_channels)
    unusual = Sub (delivered, usual)
    variance = Add (usual, one)
    deviation = Sqrt (variance)
    unlimited_surprise = Div (unusual, deviation)
    surprise = Clip (unlimited_surprise, minus_three, three)
    recent_p = Gather <axis = 1> (averages, recent_log_p)
    scaled_move = Sub (averaged_p, recent_p)
    unlimited_move = Div (scaled_move, log_p_gain)
    move = Clip (unlimited_move, minus_one, one)
    unscaled_response = Mul (move, surprise)
    response = Mul (unscaled_response, response_gain)
    move_size = Abs (move)
    newest_values = Concat <axis = 1> (
        averaged_shares, applied_log_k, averaged_p, response, move_size)
    for_each_span = Tile (newest_values, span_copies)
    played = Clip (slot, one, longest_span)
    next_slot = Add (slot, one)
    lengths = Min (played, spans)
    gaps = Sub (for_each_span, averages)
    steps = Div (gaps, lengths)
    next_averages = Add (averages, steps)
    raised = Add (next_averages, least_share)
    logs = Log (raised)
    shifted_logs = Add (logs, two)
    shown_averages = Where (is_share, shifted_logs, next_averages)

    # `History._tallied`
    over_singles = Sub (delivered, single)
    beyond_singles = Relu (over_singles)
    tallied = Concat <axis = 1> (single, collided, delivered_replicas, beyond_singles)
    for_each_class = Tile (tallied, class_copies)
    replica_class = Min (applied_k, last_class)
    is_used = Equal (replica_class, replica_classes)
    added = Where (is_used, for_each_class, zero)
    forgotten = Div (tallies, longest_span)
    tally_steps = Sub (added, forgotten)
    next_tallies = Add (tallies, tally_steps)
    tallies_plus_one = Add (next_tallies, one)
    log_tallies = Log (tallies_plus_one)
    shown_tallies = MatMul (log_tallies, tally_weights)

    # `History._offered`
    spread = Add (last_channels, half)
    some_idle = Add (idle, half)
    idle_share = Div (some_idle, spread)
    log_idle_share = Log (idle_share)
    unpicked = Sub (spread, applied_k)
    unpicked_share = Div (unpicked, spread)
    log_unpicked_share = Log (unpicked_share)
    senders = Div (log_idle_share, log_unpicked_share)
    applied_p = Exp (applied_log_p)
    all_waiting = Div (senders, applied_p)
    waiting = Div (all_waiting, last_channels)
    crowd_gaps = Sub (waiting, crowds)
    crowd_steps = Div (crowd_gaps, crowd_spans)
    corrected_crowds = Add (crowds, crowd_steps)
    delivered_share = Div (delivered, last_channels)
    unlimited_left = Sub (corrected_crowds, delivered_share)
    left = Relu (unlimited_left)
    arriving = Gather <axis = 1> (next_averages, usual_deliveries)
    next_crowds = Add (left, arriving)
    announced_p = Exp (announced_log_p)
    unlimited_offered = Mul (next_crowds, announced_p)
    offered = Min (unlimited_offered, most_offered)
    raised_offered = Add (offered, least_offered)
    log_offered = Log (raised_offered)
    shown_offered = Add (log_offered, one)
    unlimited_offered_left = Mul (left, announced_p)
    offered_left = Min (unlimited_offered_left, one)
    shown_left = Mul (offered_left, left_gain)

    log_played = Log (played)
    measures = Concat <axis = 1> (log_last_channels, log_played)
    told = Gemm (measures, told_weight, told_bias)
    inputs = Concat <axis = 1> (
        slot_inputs, told, shown_averages, shown_tallies, shown_offered, shown_left)

    # `UniversalPolicy.act`
    is_silent = Equal (idle, last_channels)
    longer_silence = Add (silence, one)
    whole_silence = Where (is_silent, longer_silence, zero)
    next_silence = Mod <fmod = 1> (whole_silence, silence_period)
    is_probe = GreaterOrEqual (next_silence, first_probe)
    lowest_log_p = Where (is_probe, zero, least_log_p)
"""


def history_constants(delay: int, interval: int) -> dict[str, Any]:
    reals: dict[str, Any] = {
        "log_p_gain": LOG_P_GAIN,
        "spans": np.repeat(SPANS, AVERAGED),
        "longest_span": SPANS[-1],
        "least_share": history.LEAST_SHARE,
        "response_gain": history.RESPONSE_GAIN,
        "replica_classes": np.repeat(REPLICA_CLASSES, _TALLIED),
        "last_class": REPLICA_CLASSES[-1],
        "tally_weights": np.kron(np.eye(_CLASSES), TALLY_WEIGHTS.T),
        "crowd_spans": CROWD_SPANS,
        "least_offered": history.LEAST_OFFERED,
        "most_offered": history.MOST_OFFERED,
        "left_gain": history.LEFT_GAIN,
        "silence_period": history.LONGEST_SILENCE * interval,
        "first_probe": (history.LONGEST_SILENCE - 1) * interval,
        "told_weight": [[1, 0, 0, 0], [0, 0, 0, 0.5]],
        "told_bias": np.log([1 / 16, 1 + delay, interval, SPANS[-1] ** -0.5]),
    }
    reals |= {"minus_three": -3, "minus_one": -1, "half": 0.5, "two": 2, "three": 3}
    places = np.arange(STATE_SIZES["averages"]).reshape(len(SPANS), AVERAGED)
    indices = {
        "span_copies": [1, len(SPANS)],
        "class_copies": [1, _CLASSES],
        "usual_deliveries": [places[history.USUAL_DELIVERIES]],
        "recent_log_p": [places[history.RECENT_LOG_P]],
    }
    constants: dict[str, Any] = {"is_share": places.ravel() % AVERAGED < history.SHARES}
    constants |= {name: np.array(each, np.float32) for name, each in reals.items()}
    return constants | {name: np.array(each, np.int64) for name, each in indices.items()}
