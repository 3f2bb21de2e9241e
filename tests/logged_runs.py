"""Runs of the simulator, logged slot by slot as a base station would log them."""

from typing import NamedTuple

import mcra_gym
from mcra_gym.control.loading import controller_names, is_oracle
from mcra_gym.evaluation.run import Request, Run

REAL_CONTROLLERS = [
    name for name in controller_names() if not is_oracle(mcra_gym.load_controller(name))
]


class LoggedSlot(NamedTuple):
    announced: tuple[float, int]
    in_force: tuple[float, int]
    counts: tuple[int, ...]  # i, s, c, N_s, and M of the next slot


def logged_run(controller, scenario, slots):
    """M of slot 0, and the slots."""
    request = Request(mcra_gym.make_scenario(scenario), slots, seed=0)
    run = Run(mcra_gym.load_controller(controller), request, lanes=1)
    seen = run.simulator.state.seen[0]
    first_channels, log = int(seen["channels"]), []
    for _ in range(slots):
        run.play(1)
        counts = seen[["idle", "single", "collided", "delivered", "channels"]].item()
        announced = seen[["announced_p", "announced_replicas"]].item()
        log.append(LoggedSlot(announced, seen[["p", "replicas"]].item(), counts))
    return first_channels, log


def assert_repeats(station, log):
    for slot in log:
        assert (station.announcement, station.in_force) == slot[:2], station.slot
        assert station.observe(*slot.counts) == station.announcement
