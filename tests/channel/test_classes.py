import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcra_gym import Announcement, InputError, make_scenario, markov_traffic, receiver
from mcra_gym.channel.simulator import Simulator
from mcra_gym.slot.reception import FIRST_CLASS

pytestmark = pytest.mark.filterwarnings("ignore::mcra_gym.InputWarning")

TWO = {"urgent": {"load": 0.04, "weight": 20}, "bulk": {"load": 0.17}}


def started(lanes=4, seed=0, record_outcomes=False, **keywords):
    simulator = Simulator(make_scenario(**keywords), lanes, record_outcomes)
    simulator.seed(range(seed, seed + lanes))
    simulator.start()
    return simulator


def of_classes(simulator, field):
    return simulator.by_class(simulator.classes.state.hidden[field])


def some_of(**choices):
    return st.fixed_dictionaries({}, optional={k: st.sampled_from(v) for k, v in choices.items()})


TRAFFIC = st.sampled_from(
    [
        {"load": 0.05},
        {"load": 0.3},
        {"traffic": "beta", "devices": 90, "duration": 30},
        {"traffic": [0, 9, 0, 0, 40, 1]},
        {"traffic": markov_traffic([0.2, 3], [[0.9, 0.1], [0.2, 0.8]])},
    ]
)
OWN = some_of(
    lifetime=[1, 6],
    max_attempts=[1, 3],
    backoff=[(0, 4), (2, 2)],
    barring_slots=[3],
    initial_backlog=[7, (0, 30)],
)
SHARED = some_of(
    channels=[1, 4, 70],
    error_prob=[0.0, 0.5],
    feedback_delay=[2],
    feedback_interval=[3],
    feedback_loss=[0.2],
    power_ramping=[True],
    errors_as_collisions=[True],
    collisions_as_idle=[True],
    barring_factors=[True],
)
PHYSICS = st.sampled_from(
    [{}, {"cancellation": True}, {"receiver": "Capture(10, 3)"}, {"receiver": "Jammer(1, 0.1)"}]
)
CONTROLS = some_of(weight=[0.5, 20], controls=[(), ("p",), ("channels", "replicas", "p")])
CLASS = st.tuples(TRAFFIC, OWN, CONTROLS).map(lambda parts: parts[0] | parts[1] | parts[2])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(CLASS, min_size=1, max_size=4), SHARED, PHYSICS, some_of(grants=[1, 3]))
def test_each_classes_devices_are_conserved(classes, shared, physics, grants):
    named = {f"class {place}": own for place, own in enumerate(classes)}
    simulator = started(classes=named, **shared, **physics, **grants)
    members, random = simulator.classes.state.hidden, np.random.default_rng(0)
    first, channels = members["backlog"].copy(), simulator.scenario.channels
    for _ in range(50):
        counts = random.integers(1, channels + 1, (len(named), 2, 4))
        pairs = zip(named, counts, strict=True)
        simulator.play({name: Announcement(random.random(4), *own) for name, own in pairs})
        left = members["total_delivered"] + members["total_dropped"] + members["backlog"]
        assert (first + members["total_arrivals"] == left).all()
        assert (members["backlog"] >= 0).all()
        assert (members["asleep"] >= 0).all()
        view = simulator.view()
        assert (sum(own.delivered for own in view.classes.values()) == view.delivered).all()
        assert (view.idle + view.single + view.collided == view.open_channels).all()
        for field in ("backlog", "arrivals", "total_replicas", "total_dropped"):
            assert (
                sum(of_classes(simulator, field).values()) == simulator.state.hidden[field]
            ).all()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(TRAFFIC, OWN, SHARED, PHYSICS)
def test_one_class_has_the_trajectory_of_a_system_without_classes(traffic, own, shared, physics):
    plain = started(**traffic, **own, **shared, **physics)
    classed = started(classes={"only": traffic | own}, **shared, **physics)
    for slot in range(40):
        for simulator in (plain, classed):
            simulator.step(0.7, 1 + slot % min(2, simulator.scenario.channels))
        for field in ("idle", "single", "collided", "delivered", "p", "replicas"):
            assert (plain.state.seen[field] == classed.state.seen[field]).all()
        for field in ("backlog", "arrivals", "dropped", "replicas_sent"):
            assert (plain.state.hidden[field] == classed.state.hidden[field]).all()


def test_a_classes_arrivals_depend_on_no_other_class_and_no_action():
    def arrivals(bulk, p):
        simulator = started(classes={"urgent": {"load": 0.1}, "bulk": bulk})
        for _ in range(200):
            simulator.step(p, 1)
        return of_classes(simulator, "total_arrivals")

    first, second = arrivals({"load": 0.1}, 1.0), arrivals({"load": 0.02, "lifetime": 2}, 0.3)
    assert (first["urgent"] == second["urgent"]).all()
    assert (first["urgent"] != first["bulk"]).any()


def test_deliveries_follow_the_closed_form_for_classes_on_their_own_channels():
    """A replica on a channel with a mean of a replicas is delivered with chance (1 − γ)·e⁻ᵃ."""
    simulator = started(
        2000,
        classes={"all": {"load": 0.2}, "few": {"load": 0.3}},
        max_attempts=1,
        controls=("p", "channels"),
    )
    for _ in range(200):
        simulator.play({"all": Announcement(), "few": Announcement(channels=4)})
    shared, free = 0.8 * math.exp(-(2 / 10 + 3 / 4)), 0.8 * math.exp(-2 / 10)
    for name, expected in {"all": 0.4 * shared + 0.6 * free, "few": shared}.items():
        delivered, arrived = (
            of_classes(simulator, f"total_{k}")[name] for k in ("delivered", "arrivals")
        )
        residuals = delivered - expected * arrived
        assert abs(residuals.mean()) < 4 * residuals.std() / math.sqrt(2000)


@receiver
def alone(slot, memory, random):
    load = np.bincount(slot.channel, minlength=slot.channels)
    return load, slot.intact & (load[slot.channel] == 1)


@pytest.mark.parametrize(("physics", "crowd"), [({}, 10**9), ({"receiver": alone}, 20_000)])
def test_a_class_that_jams_its_channels_leaves_the_others_free(physics, crowd):
    classes = {"few": {"traffic": [1] * 300}, "crowd": {"load": 0, "initial_backlog": crowd}}
    simulator = started(
        8, classes=classes, error_prob=0, controls=("replicas", "channels"), **physics
    )
    for _ in range(20):
        simulator.play({"few": Announcement(replicas=10), "crowd": Announcement(channels=9)})
    delivered = of_classes(simulator, "total_delivered")
    assert (delivered["few"] == 20).all()
    assert not delivered["crowd"].any()
    assert (of_classes(simulator, "replicas_sent")["crowd"] == crowd).all()


def test_scarce_grants_go_by_lot_among_the_classes():
    alike = {"traffic": [2] * 100, "max_attempts": 1}
    simulator = started(200, channels=60, grants=1, classes={"first": alike, "second": alike})
    for _ in range(100):
        simulator.step(1.0, 1)
    first, second = (each.sum() for each in of_classes(simulator, "total_delivered").values())
    assert abs(first - second) < 4 * math.sqrt(first + second)


def test_each_class_expires_after_its_own_lifetime():
    classes = {name: {"traffic": [5], "lifetime": life} for name, life in (("a", 7), ("b", 2))}
    simulator, dropped_at = started(1, classes=classes), {}
    for slot in range(1, 10):
        simulator.step(0.0, 1)
        dropped_at |= {k: slot for k, n in of_classes(simulator, "dropped").items() if n[0] == 5}
    assert dropped_at == {"a": 7, "b": 2}


def test_steady_traffic_lasts_as_long_as_the_longest_burst():
    burst = {"traffic": "uniform", "devices": 10, "duration": 20}
    simulator = started(50, classes={"steady": {"load": 1}, "burst": burst}, lifetime=1)
    arrivals = []
    for _ in range(30):
        arrivals.append(of_classes(simulator, "arrivals")["steady"].mean())
        simulator.step(1.0, 1)
    assert min(arrivals[:20]) > 8
    assert not any(arrivals[20:])


def test_one_class_can_have_a_law_of_replicas():
    classes = {name: {"traffic": [1000], "max_attempts": 1} for name in ("law", "common")}
    simulator = started(50, classes=classes, feedback_delay=0)
    simulator.play({"law": (1.0, {2: 0.5, 4: 0.5}), "common": (1.0, 2)})
    sent = of_classes(simulator, "replicas_sent")
    assert (sent["common"] == 2000).all()
    assert sent["law"].mean() == pytest.approx(3000, abs=4 * math.sqrt(1000 / 50))
    assert sent["law"].std() > 0


def test_a_delivery_is_recorded_with_its_class():
    simulator = started(1, record_outcomes=True, classes={"a": {"load": 0.1}, "b": {"load": 0.1}})
    for _ in range(100):
        simulator.step(1.0, 1)
        counts = [(simulator.state.outcomes[0] == FIRST_CLASS + place).sum() for place in (0, 1)]
        assert counts == [each[0] for each in of_classes(simulator, "delivered").values()]


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ({"urgnet": (1, 1), "bulk": (1, 1)}, "unknown class 'urgnet'. Did you mean 'urgent'"),
        ({"urgent": (1, 1)}, "no announcement for the class 'bulk'"),
        ({"urgent": (1, 1), "bulk": (2, 1)}, r"p of the class 'bulk' must be in \[0, 1\]"),
    ],
)
def test_a_wrong_announcement_is_refused_before_any_lane_moves(returned, message):
    simulator = started(classes=TWO)
    with pytest.raises(InputError, match=message):
        simulator.play(returned)
    assert not simulator.state.seen["slot"].any()


def test_announcements_by_class_need_classes():
    with pytest.raises(InputError, match="This system has no classes"):
        started().play({"urgent": (1, 1)})
