"""Shortcuts for driving the simulator."""

from typing import Any

from mcra_gym.channel.simulator import Simulator
from mcra_gym.control import Controller, Setting, View
from mcra_gym.scenario import make_scenario

CLASSICAL = ("H1", "HK", "A1", "AK", "AK-plain", "Rivest", "Bayes", "Planner")

EVERY_OPTION = {
    "feedback_delay": 2,
    "feedback_interval": 3,
    "feedback_loss": 0.1,
    "errors_as_collisions": True,
    "channel_range": (6, 9),
    "utilization_range": (0.1, 0.4),
    "error_prob_range": (0.0, 0.3),
    "redraw_slots": 20,
    "initial_backlog": (0, 12),
    "energy_price": 0.05,
}


class Constant(Controller):
    def __init__(self, p: float, replicas: int) -> None:
        self.control = p, replicas

    def act(self, view: View) -> tuple[float, int]:
        return self.control


def started(lanes: int, scenario: Any = None, **keywords: Any) -> Simulator:
    simulator = Simulator(make_scenario(scenario, **keywords), lanes)
    simulator.seed(range(lanes))
    simulator.start()
    return simulator


def drive(simulator: Simulator, controller: Controller, slots: int) -> None:
    """Reset `controller`, and let it play the first `slots` of `simulator`."""
    controller.reset(Setting.of(simulator.scenario), simulator.lanes)
    for _ in range(slots):
        simulator.step(*controller.act(simulator.view(controller.oracle)))
