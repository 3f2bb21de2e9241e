"""`History` as a part of an ONNX graph. Its state is two counts of slots and its arrays."""

from typing import Any

import numpy as np

from . import history
from .history import AVERAGED, CROWD_SPANS, REPLICA_CLASSES, SIGN_SPANS, SIGNS, SPANS, TALLY_WEIGHTS
from .recurrent import LOG_P_GAIN

_CLASSES, _TALLIED = len(REPLICA_CLASSES), len(TALLY_WEIGHTS)
STATE_SIZES = {
    "slot": 1,
    "silence": 1,
    "averages": len(SPANS) * AVERAGED,
    "tallies": _CLASSES * _TALLIED,
    "crowds": len(CROWD_SPANS),
    "signs": len(SIGN_SPANS) * SIGNS,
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

    # `History._rare_signs`
    nearly_all = Sub (last_channels, half)
    picked = Min (applied_k, nearly_all)
    picked_share = Div (picked, last_channels)
    free_share = Sub (one, picked_share)
    log_free_share = Log (free_share)
    raised_idle = Max (idle, half)
    raised_idle_share = Div (raised_idle, last_channels)
    log_raised_idle_share = Log (raised_idle_share)
    guessed_senders = Div (log_raised_idle_share, log_free_share)
    likely_senders = Max (guessed_senders, delivered)
    whole_senders = Round (likely_senders)
    likely_lost = Sub (whole_senders, delivered)
    fewest_replicas = Sum (single, collided, collided)
    fewest_senders = Div (fewest_replicas, applied_k)
    unheard = Sub (fewest_senders, delivered)
    surely_lost = Relu (unheard)
    has_no_collision = Equal (collided, zero)
    lost_alone = Where (has_no_collision, surely_lost, zero)
    sent = Mul (likely_senders, applied_k)
    raised_sent = Max (sent, one)
    single_share = Div (single, raised_sent)
    unlimited_shared = Sub (one, single_share)
    shared = Relu (unlimited_shared)
    all_shared = Pow (shared, applied_k)
    without_single = Mul (likely_senders, all_shared)
    delivered_shares = Gather <axis = 1> (next_averages, recent_and_lasting)
    deliveries = Mul (delivered_shares, last_channels)
    recent, lasting = Split <axis = 1> (deliveries)
    change = Sub (recent, lasting)
    squared_change = Mul (change, change)
    raised_lasting = Add (lasting, least_usual)
    swing = Div (squared_change, raised_lasting)
    newest_signs = Concat <axis = 1> (
        likely_lost, surely_lost, lost_alone, without_single, beyond_singles, swing)
    for_each_sign_span = Tile (newest_signs, sign_copies)
    sign_lengths = Min (played, sign_spans)
    sign_gaps = Sub (for_each_sign_span, signs)
    sign_steps = Div (sign_gaps, sign_lengths)
    next_signs = Add (signs, sign_steps)
    least_signs = Div (unseen_signs, sign_lengths)
    raised_signs = Add (next_signs, least_signs)
    log_signs = Log (raised_signs)
    scaled_signs = Mul (log_signs, sign_gain)
    shown_signs = Add (scaled_signs, one)

    log_played = Log (played)
    measures = Concat <axis = 1> (log_last_channels, log_played)
    told = Gemm (measures, told_weight, told_bias)
    all_inputs = Concat <axis = 1> (
        slot_inputs, told, shown_averages, shown_tallies, shown_offered, shown_left, shown_signs)
    inputs = Gather <axis = 1> (all_inputs, read_inputs)

    # `UniversalPolicy.act`
    is_silent = Equal (idle, last_channels)
    longer_silence = Add (silence, one)
    whole_silence = Where (is_silent, longer_silence, zero)
    next_silence = Mod <fmod = 1> (whole_silence, silence_period)
    is_probe = GreaterOrEqual (next_silence, first_probe)
    lowest_log_p = Where (is_probe, zero, least_log_p)
"""


def history_constants(inputs: int, delay: int, interval: int) -> dict[str, Any]:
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
        "sign_spans": np.repeat(SIGN_SPANS, SIGNS),
        "sign_gain": history.SIGN_GAIN,
        "unseen_signs": history.UNSEEN_SIGNS,
        "least_usual": history.LEAST_USUAL,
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
        "sign_copies": [1, len(SIGN_SPANS)],
        "read_inputs": range(inputs),
        "recent_and_lasting": places[[0, -1], history.USUAL_DELIVERIES[1]],
        "usual_deliveries": [places[history.USUAL_DELIVERIES]],
        "recent_log_p": [places[history.RECENT_LOG_P]],
    }
    constants: dict[str, Any] = {"is_share": places.ravel() % AVERAGED < history.SHARES}
    constants |= {name: np.array(each, np.float32) for name, each in reals.items()}
    return constants | {name: np.array(each, np.int64) for name, each in indices.items()}
