import dataclasses
import json
import pickle

import pytest

from mcra_gym import InputError, Setting, grid, make_scenario, markov_traffic
from mcra_gym.scenario import OverloadWarning

TWO = {"urgent": {"load": 0.04, "weight": 20}, "bulk": {"load": 0.17}}


def test_a_class_takes_from_the_scenario_what_it_leaves_out():
    classes = {"a": {"max_attempts": None}, "b": {"load": 0.02, "lifetime": 3}}
    scenario = make_scenario(classes=classes, load=0.05, max_attempts=4, channels=7)
    a, b = scenario.classes.values()
    assert (a.load, a.max_attempts, a.lifetime, a.channels) == (0.05, None, None, 7)
    assert (b.load, b.max_attempts, b.lifetime, b.channels) == (0.02, 4, 3, 7)
    assert scenario.load == pytest.approx(0.07)


def test_the_scenario_nr_has_its_classes():
    nr = make_scenario("nr", devices=20_000)
    meters, alarms = nr.classes["meters"], nr.classes["alarms"]
    assert (meters.traffic, meters.devices, meters.barring_slots) == ("beta", 20_000, 800)
    assert (alarms.devices, alarms.barring_slots, alarms.controls) == (3000, None, ())
    assert (alarms.max_attempts, alarms.weight, nr.schedule.duration) == (10, 25, 6000)
    assert (nr.feedback_interval, nr.feedback_delay, nr.grants) == (128, 16, 15)


def test_a_dotted_keyword_changes_one_class_and_classes_replaces_all():
    changed = make_scenario("priority", **{"urgent.utilization": 0.1})
    assert changed.classes["urgent"].utilization == pytest.approx(0.1)
    assert (changed.classes["urgent"].weight, changed.classes["bulk"].load) == (20, 0.17)
    assert list(make_scenario("nr", classes=TWO).classes) == ["urgent", "bulk"]
    made = make_scenario(**{"urgent.load": 0.04, "urgent.weight": 20, "bulk.load": 0.17})
    assert made.label() == "priority"


def test_a_grid_sweeps_a_classes_keyword():
    suite = grid(scenario="priority", **{"bulk.load": [0.1, 0.2], "urgent.backoff": (1, 4)})
    assert list(suite) == ["priority bulk.load=0.1", "priority bulk.load=0.2"]
    assert suite["priority bulk.load=0.2"].classes["urgent"].backoff == (1, 4)


@pytest.mark.parametrize("name", ["priority", "nr"])
def test_a_scenario_with_classes_is_rebuilt_from_each_of_its_forms(name):
    scenario = make_scenario(name)
    forms = [scenario.keywords(), json.loads(json.dumps(scenario.describe()))]
    forms += [dataclasses.asdict(scenario), pickle.loads(pickle.dumps(scenario))]
    assert {make_scenario(form) for form in forms} == {scenario}


def test_the_order_and_the_weights_of_classes_tell_scenarios_apart():
    others = dict(reversed(TWO.items())), TWO | {"urgent": {"load": 0.04, "weight": 21}}
    assert len({make_scenario(classes=each) for each in (TWO, *others)}) == 3


def test_a_setting_hides_each_classes_traffic():
    bursty = markov_traffic([0.1, 1], [[0.9, 0.1], [0.1, 0.9]])
    setting = Setting.of(make_scenario(classes=TWO | {"bulk": {"traffic": bursty}}))
    assert (setting.classes["urgent"].load, setting.classes["urgent"].weight) == (0.04, 20)
    assert setting.load is setting.classes["bulk"].load is None
    assert not hasattr(setting.classes["bulk"], "traffic")


def test_only_the_classes_that_never_drop_can_overload():
    assert not make_scenario("priority", **{"bulk.load": 1, "bulk.lifetime": 5}).overloaded
    with pytest.warns(OverloadWarning):
        make_scenario("priority", **{"bulk.load": 1, "urgent.lifetime": 5}).warn_if_overloaded()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scenario": "priority", "urgnet.load": 0.1}, "Did you mean 'urgent'"),
        ({"classes": {"a": {"wieght": 2}}}, "Did you mean 'weight'"),
        ({"classes": {"a": {"error_prob": 0.1}}}, "unknown keyword of the class 'a'"),
        ({"classes": {"a": {"load": -1}}}, "in the class 'a': load must be"),
        ({"classes": {"a": {"weight": 0}}}, "in the class 'a': weight must be"),
        ({"classes": {str(n): {} for n in range(9)}}, "from 1 to 8, got 9"),
        ({"classes": {}}, "from 1 to 8, got 0"),
        ({"classes": ["a", "b"]}, "must map names to keywords"),
        ({"classes": {"a\nb": {}}}, "a line of 1 to 40 characters"),
        ({"classes": {1: {}}}, "a line of 1 to 40 characters"),
        ({"classes": TWO, "population": 40}, "cannot be combined with population"),
        ({"classes": TWO, "utilization_range": (0, 1)}, "with utilization_range"),
        ({"scenario": "priority", "load": 0.2}, "load would change nothing.*'urgent.load'"),
    ],
)
def test_wrong_classes_are_refused_by_name(keywords, message):
    with pytest.raises(InputError, match=message):
        make_scenario(**keywords)
