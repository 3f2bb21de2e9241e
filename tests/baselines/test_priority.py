import numpy as np
import pytest
from agreement import assert_positive_mean

from mcra_gym import InputError, evaluate, record, tune
from mcra_gym.control.loading import controller_names
from mcra_gym.scenario import ModelWarning

# The least cost with one (p, K) for all, from an independent policy iteration.
ONE_FOR_ALL = {"priority": 0.745, "priority-light": 0.0690}


@pytest.mark.parametrize("scenario", ONE_FOR_ALL)
def test_priority_is_below_the_bound_of_one_announcement_for_all(scenario):
    result = evaluate("Priority", scenario=scenario, slots=200_000)
    assert result.status == "ok"
    assert_positive_mean(ONE_FOR_ALL[scenario] - np.array(result.run_costs))


@pytest.mark.slow
def test_tuning_finds_a_k_for_each_class():
    tuned = tune("Priority", scenario="priority-light", effort=0.05, progress=False)
    assert tuned.tuned["replicas"]["urgent"] > tuned.tuned["replicas"]["bulk"]


def test_a_crowd_of_the_heavier_class_is_served_first_whatever_the_order():
    crowd = {"load": 0, "initial_backlog": 300}
    classes = {"light": crowd, "heavy": crowd | {"weight": 2}}
    light, heavy = record("Priority", classes=classes, slots=400, runs=16).classes.values()
    assert heavy.backlog[200].mean() < 10 < 50 < light.backlog[200].mean()
    assert not light.backlog[-1].any()


def test_it_serves_hidden_loads_and_a_system_without_classes():
    bursts = {"a": {"traffic": "beta", "devices": 800, "duration": 200, "weight": 5}, "b": {}}
    ours, theirs = (evaluate(c, classes=bursts, slots=8000) for c in ("Priority", "AK"))
    assert ours.cost < theirs.cost
    assert evaluate("Priority", utilization=0.7, slots=50_000).cost < 0.2


def test_reserved_channels_need_the_control():
    with pytest.raises(InputError, match="need channels among their controls"):
        evaluate("Priority(reserved=3)", scenario="priority")
    system = {"scenario": "priority", "controls": ("p", "replicas", "channels")}
    series = record("Priority(reserved=3)", slots=5, **system)
    assert [own.open_channels.max() for own in series.classes.values()] == [10, 7]


def test_a_wrong_class_among_its_replicas_gets_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'urgent'"):
        evaluate("Priority(replicas={'urgnet': 2})", scenario="priority")


def test_it_warns_where_p_means_barring():
    with pytest.warns(ModelWarning, match="barring_slots"):
        record("Priority", scenario="priority", slots=1, **{"urgent.barring_slots": 9})


def test_acb_bars_the_heavier_class_less():
    crowd = {"load": 0.2, "initial_backlog": 30, "backoff": (1, 3)}
    classes = {"a": crowd, "b": crowd | {"weight": 4}}
    series = record(
        "ACB(backoff=2)", classes=classes, barring_slots=20, controls="p,backoff", slots=20
    )
    light, heavy = series.classes.values()
    assert light.p.min() < 0.9
    assert heavy.p == pytest.approx(light.p**0.25)
    assert (heavy.backoff == 2).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(set(controller_names()) - {"HK-coded"}))
def test_every_controller_runs_with_classes(name):
    series = record(name, scenario="priority-light", slots=60, runs=4)
    assert all(own.delivered.any() for own in series.classes.values())
