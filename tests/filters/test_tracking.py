from typing import Any

import numpy as np
import pytest
from agreement import assert_positive_mean
from simulations import Constant, started

from mcra_gym import load_controller
from mcra_gym.channel.simulator import Simulator
from mcra_gym.control import Setting
from mcra_gym.envs import FEATURE_NAMES
from mcra_gym.modes.observations import OBS_MODES, observe_all


class Tracked:
    """A simulator played by a controller, with a tracker on each lane."""

    def __init__(self, controller: Any, simulator: Simulator) -> None:
        self.controller, self.simulator = load_controller(controller), simulator
        setting = Setting.of(simulator.scenario)
        self.controller.reset(setting, simulator.lanes)
        self.observer = OBS_MODES["features"].new(setting, simulator.lanes)
        self.estimates = self.observer.trackers
        self.look()

    def look(self) -> None:
        lanes, view = self.simulator.lanes, self.simulator.view()
        features = np.empty((lanes, len(FEATURE_NAMES)), np.float32)
        observe_all(self.observer, view.records, view.queue, np.zeros(lanes, np.int64), features)

    def play(self, slots: int) -> "Tracked":
        for _ in range(slots):
            self.simulator.step(*self.controller.act(self.simulator.view(self.controller.oracle)))
            self.look()
        return self

    def assert_explains(self, name: str, share: float) -> None:
        """The estimate of `name` explains clearly over `share` of its variance between lanes."""
        truth = getattr(self.simulator.view(oracle=True), name)
        misses = (self.estimates[name] - truth) ** 2
        assert_positive_mean((1 - share) * (truth - truth.mean()) ** 2 - misses)


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["Rivest", "AK"])
def test_estimates_follow_the_hidden_load_and_errors(controller: str) -> None:
    tracked = Tracked(controller, started(4000, "blind")).play(700)
    tracked.assert_explains("arrival_rate", 0.6)
    tracked.assert_explains("active", 0.5)
    tracked.assert_explains("error_prob", 0.4 if controller == "Rivest" else 0)  # replicas hide γ


def test_estimates_follow_a_jump() -> None:
    calm = {"utilization_range": (0.2, 0.2), "error_prob_range": (0.05, 0.05), "redraw_slots": 1e9}
    tracked = Tracked("Rivest", started(100, **calm)).play(400)
    assert tracked.estimates["arrival_rate"].mean() == pytest.approx(0.7, abs=0.1)
    assert tracked.estimates["error_prob"].mean() == pytest.approx(0.05, abs=0.025)
    hidden = tracked.simulator.state.hidden
    hidden["error_prob"], hidden["arrival_rate"], hidden["no_arrival_prob"] = 0.4, 1.6, np.exp(-1.6)
    tracked.play(150)
    assert tracked.estimates["arrival_rate"].mean() == pytest.approx(1.6, abs=0.1)
    assert tracked.estimates["error_prob"].mean() == pytest.approx(0.4, abs=0.025)


def test_a_public_load_and_error_probability_are_not_estimated() -> None:
    estimates = Tracked("AK", started(5, load=0.2, error_prob=0.3)).play(50).estimates
    assert (estimates["arrival_rate"] == 2).all()
    assert (estimates["error_prob"] == 0.3).all()


@pytest.mark.parametrize("scenario", [None, "lossy", "varying", "delayed", "blind"])
def test_the_estimate_finds_an_unannounced_crowd(scenario: str | None) -> None:
    tracked = Tracked("H1", started(2000, scenario, initial_backlog=(500, 5000))).play(150)
    tracked.assert_explains("active", 0.8)


def test_the_sure_backlog_is_never_above_the_true_one() -> None:
    tracked, largest = Tracked(Constant(0.7, 2), started(100, utilization=0.6)), 0
    for _ in range(60):
        sure = tracked.play(1).estimates["sure_backlog"]
        assert (sure <= tracked.simulator.state.hidden["backlog"]).all()
        largest = max(largest, sure.max())
    assert largest >= 5


def test_a_new_episode_starts_the_estimates_afresh() -> None:
    tracked = Tracked("AK", started(3, "blind", initial_backlog=200))
    fresh = tracked.estimates.copy()
    assert (tracked.play(50).estimates != fresh).all()
    tracked.simulator.start()
    tracked.look()
    assert (tracked.estimates == fresh).all()
