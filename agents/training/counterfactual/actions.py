"""The table of actions that a network chooses from: fitted to its system, or fit for any."""

import math

import numpy as np

from mcra_gym.control.announcement import rungs
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.options import BARRING_FACTORS

from ...network import Array
from ...recurrent import FOLLOWS, LOG_P, OPEN, OWNER
from .capacity import Crowd

_REPLICAS = (1, 2, 3, 4, 5, 6, 8, 12)  # at p = 1
_COARSEST_RUNG = 0.17  # in log p. Half of it off the best p loses 0.4% on the collision channel
_RUNGS, _NEIGHBOUR_RUNGS = 9, 3
_WITH_CLOSED_CHANNELS = ((-0.25, 1), (0.0, 1), (0.0, 2), (0.0, 3), (0.0, 4))  # log p, and K
_YIELDING_LOG_P = (-2.2, -3.5)  # at which a class leaves the channels to the others
ANY_REPLICAS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 19, 24, 32)
ANY_LOG_FACTORS = {  # by K. Only a receiver that cancels serves a crowd best with replicas
    1: (-1.4, -0.7, -0.42, -0.25, -0.13, -0.04, 0.04, 0.13, 0.25, 0.45, 0.9),
    2: (-0.7, -0.35, -0.16, -0.05, 0.05, 0.16, 0.4),
    3: (-0.7, -0.35, -0.16, -0.05, 0.05, 0.16, 0.4),
    4: (-0.7, -0.35, -0.16, -0.05, 0.05, 0.16),
}


def universal_actions() -> Array:
    """Many K at p = 1, and factors on the last p."""
    rows = [(0.0, 0, replicas) for replicas in ANY_REPLICAS]
    rows += [(each, 1, replicas) for replicas, logs in ANY_LOG_FACTORS.items() for each in logs]
    return np.array(rows, np.float32)


def fitted_actions(scenario: Scenario, crowd: Crowd) -> Array:
    """With traffic classes, the table of each in turn."""
    if not scenario.classes:
        return _own_actions(scenario, crowd)
    tables = []
    for place, member in enumerate(scenario.members):
        table = _own_actions(member, crowd)
        if table.shape[1] == OPEN:
            table = np.insert(table, OPEN, member.max_channels, axis=1)
        yielding = [(log_p, 0, 1, member.max_channels) for log_p in _YIELDING_LOG_P]
        table = np.concatenate([table, yielding], dtype=np.float32)
        is_allowed = ~table[:, [LOG_P, FOLLOWS]].any(axis=1) | ("p" in member.controls)
        tables.append(np.insert(table[is_allowed], OWNER, place, axis=1))
    return np.concatenate(tables)


def _own_actions(scenario: Scenario, crowd: Crowd) -> Array:
    """Several K at p = 1, a ladder of p at the crowd's K, and factors on the last p.

    The factors reach the p of any crowd. The K on either side of the crowd's get a short ladder.
    Where the channels are a control, each smaller number of them gets a few actions.
    """
    # Among many transmitters chance evens out, so the best p is known more closely.
    rung = min(_COARSEST_RUNG, 0.7 / math.sqrt(crowd.transmitters))
    ladder = [-rung * step for step in range(1, _RUNGS + 1)]
    log_factors = [-1.4, -0.7, *(rung * steps for steps in (-1.5, -0.5, 0, 0.5, 1.5)), 0.7]
    if scenario.barring_factors:
        ladder, log_factors = [math.log(p) for p in BARRING_FACTORS[-2:0:-1]], []
    crowd = crowd._replace(replicas=min(crowd.replicas, scenario.max_replicas))
    ladders = {crowd.replicas + side: ladder[:_NEIGHBOUR_RUNGS] for side in (-1, 1)}
    ladders[crowd.replicas] = ladder
    if scenario.energy_price:  # then it may pay to wait, and to send only once
        ladders[1] = ladder
    rows = [(0.0, 0, replicas) for replicas in sorted({*_REPLICAS, *ladders})]
    rows += [(log_p, 0, replicas) for replicas, logs in ladders.items() for log_p in logs]
    for replicas in {crowd.replicas, 1 if scenario.energy_price else crowd.replicas}:
        rows += [(log_factor, 1, replicas) for log_factor in log_factors]
    rows = [row for row in rows if 1 <= row[2] <= scenario.max_replicas]
    if "channels" not in scenario.controls:
        return np.array(rows, np.float32)
    *fewer, most = rungs(1, scenario.max_channels)
    closing = [
        (log_p, 0, replicas, opened)
        for opened in fewer
        for log_p, replicas in _WITH_CLOSED_CHANNELS
        if replicas <= min(scenario.max_replicas, (opened + 1) // 2)
    ]
    return np.array([(*row, most) for row in rows] + closing, np.float32)
