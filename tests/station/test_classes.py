import io

import pytest

from mcra_gym import BaseStation, InputError, record
from mcra_gym.station.lines import serve

TWO = {"urgent": {"load": 0.04, "weight": 20}, "bulk": {"load": 0.17}}


@pytest.mark.parametrize("controller", ["Priority", "AK"])
def test_a_station_announces_what_the_simulator_did_and_goes_on_once_saved(controller, tmp_path):
    system = {"classes": TWO, "error_prob": 0.2, "feedback_delay": 2, "feedback_interval": 3}
    series, station = (
        record(controller, slots=80, runs=1, **system),
        BaseStation(controller, **system),
    )
    for slot in range(80):
        played = {k: (own.p[slot, 0], own.replicas[slot, 0]) for k, own in series.classes.items()}
        assert station.in_force == played
        counts = [getattr(series, k)[slot, 0] for k in ("idle", "single", "collided", "heard")]
        heard = {name: own.heard[slot, 0] for name, own in series.classes.items()}
        station.observe(*counts, classes=heard) if slot % 2 else station.observe(
            *counts, *heard.values()
        )
        if slot == 40:
            station.save(tmp_path / "station.json")
            station = BaseStation.load(tmp_path / "station.json")


def test_a_line_has_each_classes_deliveries_and_an_answer_each_announcement():
    answers, lines = io.StringIO(), "idle,single,collided,delivered,meters,alarms\n48 5 1 4 3 1\n"
    serve(
        BaseStation("Fixed(p=0.5, channels=36, backoff=9)", scenario="nr", feedback_delay=0),
        io.StringIO(lines),
        answers,
    )
    assert answers.getvalue() == "0.5 1 36 9 1.0 1\n" * 2
    with pytest.raises(InputError, match=r"line 1: .* the deliveries of 'bulk' in this order"):
        serve(BaseStation("A1", classes=TWO), io.StringIO("8 2 0 2\n"), answers)


@pytest.mark.parametrize(
    ("further", "classes", "message"),
    [
        ((), None, "deliveries of the class 'urgent' must follow"),
        ((1, 0), None, "must add up to the 2 delivered"),
        ((), {"urgent": 1, "bluk": 1}, "Did you mean 'bulk'"),
    ],
)
def test_impossible_deliveries_are_refused_and_change_nothing(further, classes, message):
    station = BaseStation("Priority", classes=TWO)
    with pytest.raises(InputError, match=message):
        station.observe(8, 2, 0, 2, *further, classes=classes)
    assert station.slot == 0


def test_a_classes_load_is_unknown_unless_it_is_told():
    def loads(**keywords):
        setting = BaseStation("Priority", **keywords).setting
        return [each.load for each in (setting, *setting.classes.values())]

    assert loads(classes={"a": {"load": 0.25}, "b": {}}) == [None, 0.25, None]
    assert loads(classes={"a": {"load": 0.25}, "b": {}}, load=0.5) == [0.75, 0.25, 0.5]
    assert loads(scenario="priority", load=None) == [None, None, None]
    assert loads(scenario="priority", **{"bulk.load": None}) == [None, 0.04, None]
    with pytest.raises(InputError, match="traffic is hidden"):
        loads(classes={"a": {"traffic": "beta", "devices": 9}})
