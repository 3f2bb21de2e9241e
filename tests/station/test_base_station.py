"""A station is the simulator's controller, on counts from anywhere."""

import math

import numpy as np
import pytest
from logged_runs import REAL_CONTROLLERS, assert_repeats, logged_run

import mcra_gym
from mcra_gym import BaseStation, InputError, Setting
from mcra_gym.channel.simulator import Simulator
from mcra_gym.control.loading import controller_names
from mcra_gym.scenario.options import KEYWORDS
from mcra_gym.station.keywords import PUBLIC_KEYWORDS
from mcra_gym.station.latency import decision_seconds

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # models outside their scope

LATE = {"utilization": 0.7, "feedback_delay": 3, "feedback_interval": 4, "channel_range": (3, 6)}
SCENARIOS = {
    "paper": {"utilization": 0.8},
    "late and varying": LATE | {"channel_change_prob": 0.5, "initial_backlog": 20},
    "hidden": {"channels": 5, "utilization_range": (0.5, 0.9), "error_prob_range": (0, 0.4)},
    "rounded": {"channels": 5, "load": 0.2, "barring_factors": True, "initial_backlog": 40},
    "cell": {"channels": 8, "load": 0.4, "barring_slots": 20, "max_attempts": 4, "grants": 2},
    "deaf": {"load": 0.2, "errors_as_collisions": True, "collisions_as_idle": True},
    "cancelling": {"channels": 6, "load": 0.3, "cancellation": True},
    "noma": "noma",
}
PAIRS = [
    (name, scenario)
    for name in REAL_CONTROLLERS
    for scenario in SCENARIOS
    if not name.endswith("-tuned") or scenario == "late and varying"  # tuning takes a second
    if (name, scenario) != ("Bayes", "deaf")  # which it refuses
]


class Spy:
    def act(self, view):
        self.view = view
        return 1.0, 1


@pytest.mark.parametrize(("controller", "name"), PAIRS)
@pytest.mark.slow
def test_it_repeats_the_simulator_on_its_logged_counts(controller, name, tmp_path):
    first_channels, log = logged_run(controller, SCENARIOS[name], 200)
    station = BaseStation(controller, scenario=SCENARIOS[name], first_channels=first_channels)
    assert_repeats(station, log)
    assert station.slot == 200
    station.save(tmp_path / "station.json")
    assert BaseStation.load(tmp_path / "station.json").slot == 200  # each opens without trust


def test_none_is_what_the_simulator_hides():
    _, log = logged_run("AK", SCENARIOS["hidden"], 200)
    station = BaseStation("AK", channels=5, load=None, error_prob=None)
    assert (station.setting.load, station.setting.error_prob) == (None, None)
    assert_repeats(station, log)


@pytest.mark.parametrize(
    ("keywords", "load", "error_prob"),
    [
        ({}, None, None),
        ({"load": 0.25}, 0.25, None),
        ({"error_prob": 0.1}, None, 0.1),
        ({"utilization": 0.5, "error_prob": 0}, 0.5 / math.e, 0),
        ({"scenario": "paper"}, 0.1, 0.2),
        ({"scenario": "jammed", "error_prob": None}, 0.12, None),
    ],
)
def test_the_load_and_gamma_are_unknown_unless_told(keywords, load, error_prob):
    setting = BaseStation("A1", **keywords).setting
    assert (setting.load, setting.error_prob) == (load, error_prob)


@pytest.mark.slow
def test_an_untold_station_finds_the_true_load():
    def backlog(**keywords):
        cell, station = (
            Simulator(mcra_gym.make_scenario(load=0.25), 1),
            BaseStation("Learned", **keywords),
        )
        cell.seed([0])
        cell.start()
        total = 0
        for _ in range(50_000):
            cell.step(*station.announcement)
            station.observe(*cell.state.seen[["idle", "single", "collided", "delivered"]][0])
            total += cell.state.hidden["backlog"][0]
        return total / 50_000 / 10

    # Told the truth it has about 0.38, and told the default system about 0.67.
    told, mistold = backlog(load=0.25, error_prob=0.2), backlog(scenario="paper")
    assert abs(backlog() - told) < (mistold - told) / 4


def test_a_controller_sees_every_field_as_in_the_simulator():
    scenario, spy, views = mcra_gym.make_scenario(LATE), Spy(), []
    spy.act = lambda view: views.append(view.records.item()) or (0.9 ** (view.slot % 5), 6)
    first_channels, log = logged_run(spy, scenario, 50)
    assert_repeats(BaseStation(spy, scenario=scenario, first_channels=first_channels), log)
    assert views[:50] == views[50:100]


def test_a_named_scenario_gives_its_public_part():
    station = BaseStation(Spy, scenario="lte", grants=12)
    assert station.setting == Setting.of(mcra_gym.make_scenario("lte", grants=12))
    assert math.isnan(station.controller.view.arrival_rate[0])
    with pytest.raises(PermissionError):
        station.controller.view.active  # noqa: B018


def test_a_law_takes_the_same_way_and_is_cut_to_the_channels():
    law = {2: 0.5, 3: 0.28, 8: 0.22}
    station = BaseStation(f"Fixed(0.5, {law})", channel_range=(2, 8), feedback_delay=1)
    assert (station.announcement, station.in_force) == ((0.5, law), (1.0, 1))
    assert station.observe(5, 0, 0, 0, channels=8) == station.in_force == (0.5, law)
    station.observe(8, 0, 0, 0, channels=3)
    assert (station.announcement, station.in_force) == ((0.5, law), (0.5, {2: 0.5, 3: 0.5}))


def test_stations_do_not_share_a_controller():
    controller = mcra_gym.baselines.A1()
    calm, crowded = BaseStation(controller), BaseStation(controller)
    assert crowded.observe(0, 0, 10, 0)[0] < 1
    assert calm.observe(0, 10, 0, 8) == (1.0, 1)


@pytest.mark.parametrize("name", sorted(set(controller_names()) - set(REAL_CONTROLLERS)))
def test_an_oracle_is_refused(name):
    with pytest.raises(InputError, match=f"{name} is an oracle"):
        BaseStation(name)


@pytest.mark.parametrize("name", sorted(KEYWORDS.keys() - set(PUBLIC_KEYWORDS)))
def test_a_hidden_keyword_is_refused_by_name(name):
    with pytest.raises(InputError, match=f"{name} is hidden"):
        BaseStation("AK", **{name: 1})


@pytest.mark.parametrize(
    ("controller", "keywords", "message"),
    [
        ("AK", {"chanels": 4}, "Did you mean 'channels'"),
        ("AK", {"utilization": 0.5, "error_prob": None}, "give load instead"),
        ("AK", {"utilization": 0.5}, "give error_prob too"),
        ("AK-tuned", {}, "unknown load and error_prob"),
        ("AK-tuned", {"load": None}, "tunes itself by simulating"),
        ("AK", {"first_channels": 9}, "no channel_range"),
        ("AK", {"first_channels": 9, "channel_range": (2, 4)}, "from 2 to 4"),
    ],
)
def test_bad_keywords_are_refused(controller, keywords, message):
    with pytest.raises(InputError, match=message):
        BaseStation(controller, **keywords)


@pytest.mark.parametrize(
    ("keywords", "counts", "message"),
    [
        ({}, (6, 3, 0, 2), r"10 channels of the slot, got 6 \+ 3 \+ 0 = 9"),
        ({}, (8, 3, -1, 2), "collided must be a whole number"),
        ({}, (6.5, 2.5, 1, 2), "idle must be a whole number"),
        ({}, (6, 3, 1, math.nan), "delivered must be a whole number"),
        ({}, (6, "3", 1, 2), "single must be a whole number"),
        ({}, (6, 3, 1, 4), "at most 3, the single channels"),
        ({}, (6, 3, 1, 2, 11), "no channel_range"),
        ({"channel_range": (8, 12)}, (6, 3, 1, 2, 13), "from 8 to 12"),
        ({"channel_range": (8, 12)}, (7, 3, 1, 2, 11), "a slot ahead"),
        ({"grants": 2}, (6, 3, 1, 3), "at most 2, the number of grants"),
        ({"collisions_as_idle": True}, (6, 3, 1, 2), "collided must be 0"),
        ({"cancellation": True}, (6, 3, 1, 5), "at most 4"),
        ({"cancellation": True}, (6, 0, 4, 1), "starts from a single"),
        ({"receiver": "PowerLevels(2)"}, (6, 3, 1, 2**40), "to 1,000,000"),
    ],
)
def test_counts_that_cannot_be_are_refused_and_change_nothing(keywords, counts, message):
    station = BaseStation("AK", load=None, feedback_delay=2, **keywords)
    station.observe(2, 8, 0, 1)
    before = station.__getstate__()
    with pytest.raises(InputError, match=message):
        station.observe(*counts)
    assert station.__getstate__() == before


def test_a_receiver_may_deliver_more_than_there_are_channels():
    station = BaseStation(Spy, scenario="noma")
    station.observe(np.int64(0), 0.0, np.array(8), 12)
    assert station.controller.view.delivered.tolist() == [12]


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ((math.nan, 1), "p must be in"),
        ((1, 11), "from 1 to 10"),
        (0.5, "the pair"),
        (([1, 1], 1), "one"),
    ],
)
def test_a_controller_that_fails_stops_the_station(choice, message):
    spy = Spy()
    spy.act = lambda view: choice if view.slot[0] else (1, 1)
    station = BaseStation(spy)
    with pytest.raises(InputError, match=message):
        station.observe(10, 0, 0, 0)
    with pytest.raises(InputError, match="failed while deciding for slot 1"):
        station.observe(10, 0, 0, 0)


def test_each_decision_is_timed(monkeypatch):
    ticks = iter(range(100))
    monkeypatch.setattr("time.thread_time", lambda: next(ticks))
    assert decision_seconds("AK", "varying", 20).tolist() == [1] * 20
