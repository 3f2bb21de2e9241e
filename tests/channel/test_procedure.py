"""The access procedure against independent values, published tables and a plain simulation."""

import math
import random
from collections import Counter

import numpy as np
import pytest
from agreement import ERRORS, assert_mean, errors_apart
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_tables import table
from simulations import Constant, drive, started

from mcra_gym import InputError, Scenario, evaluate, make_scenario
from mcra_gym.channel.simulator import Simulator

pytestmark = pytest.mark.filterwarnings("ignore:.*has no effect")


def system_of(row):
    return {name: row[name] for name in list(row)[:14] if name not in ("p", "replicas")}


@pytest.mark.slow
@pytest.mark.parametrize("row", table("procedure"), ids=lambda row: f"{row['delay']}")
def test_a_fixed_control_matches_the_independent_simulation(row):
    result = evaluate(Constant(row["p"], row["replicas"]), slots=100, **system_of(row))
    for name in ("success", "delay", "attempts"):
        low, high = getattr(result, f"{name}_ci")
        error = math.hypot((high - low) / 4.26, row[f"{name}_se"])
        assert getattr(result, name) == pytest.approx(row[name], abs=ERRORS * error + 1e-12), name


@pytest.mark.parametrize(
    ("traffic", "devices", "success", "attempts"),
    [
        ("uniform", 5_000, 1, 1.43),
        ("uniform", 10_000, 1, 1.45),
        ("uniform", 30_000, 1, 1.50),
        ("beta", 5_000, 1, 1.56),
        ("beta", 10_000, 1, 1.77),
        ("beta", 30_000, 0.295, 3.49),
    ],
)
def test_the_table_of_3gpp_tr_37868(traffic, devices, success, attempts):
    result = evaluate("Fixed", scenario="lte", traffic=traffic, devices=devices, slots=100)
    assert result.success == pytest.approx(success, abs=0.025)
    assert result.attempts == pytest.approx(attempts, rel=0.05)


@pytest.mark.parametrize(("p", "success"), [(1, 0.31305), (0.5, 0.9744)])
def test_the_figures_of_tello_oquendo(p, success):
    result = evaluate(Constant(p, 1), scenario="lte", feedback_interval=1, slots=100)
    assert result.success == pytest.approx(success, abs=0.005)


@pytest.mark.parametrize(
    ("devices", "lost"), [(100, 0.0375), (120, 0.1088), (140, 0.2528), (160, 0.4076), (180, 0.5348)]
)
@pytest.mark.parametrize("lifetime", [None, 1])
def test_the_frame_loss_rates_of_irsa_python(devices, lost, lifetime):
    system = {"channels": 200, "error_prob": 0, "load": 0, "cancellation": True}
    simulator = started(2000, initial_backlog=devices, lifetime=lifetime, **system)
    simulator.step(1, 2)
    # The published rates are sampled too, and come without their errors.
    assert 1 - simulator.view().delivered.mean() / devices == pytest.approx(lost, abs=0.01)


def optional(strategy):
    return st.none() | strategy


MIXES = st.fixed_dictionaries(
    {
        "load": st.floats(0, 1),
        "initial_backlog": st.integers(0, 400),
        "lifetime": optional(st.integers(1, 12)),
        "max_attempts": optional(st.integers(1, 5)),
        "backoff": optional(st.tuples(st.integers(0, 2), st.integers(2, 9))),
        "barring_slots": optional(st.integers(1, 20)),
        "power_ramping": st.booleans(),
        "grants": optional(st.integers(1, 4)),
        "collisions_as_idle": st.booleans(),
        "cancellation": st.booleans(),
        "errors_as_collisions": st.booleans(),
        "feedback_loss": st.sampled_from([0, 0.3]),
        "feedback_delay": st.integers(0, 2),
        "feedback_interval": st.integers(1, 3),
        "channel_range": st.sampled_from([(1, 1), (4, 7), (70, 71)]),
    }
)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(MIXES)
def test_every_device_is_delivered_dropped_or_waiting(keywords):
    simulator, chance = started(3, **keywords), np.random.default_rng(0)
    hidden, scenario = simulator.state.hidden, simulator.scenario
    for slot in range(60):
        simulator.step(chance.random(3), chance.integers(1, min(scenario.max_channels, 3) + 1, 3))
        left = hidden["total_delivered"] + hidden["total_dropped"] + hidden["backlog"]
        assert (left == hidden["total_arrivals"] + keywords["initial_backlog"]).all()
        view = simulator.view(oracle=True)
        assert (view.delivered <= (scenario.grants or math.inf)).all()
        assert not (scenario.collisions_as_idle and view.collided.any())
        if scenario.follows_devices:
            assert (view.active == hidden["ready"] + hidden["arrivals"]).all(), slot
        if scenario.lifetime == 1:
            assert not hidden["backlog"].any()


def plain_run(rng, p, replicas, slots, scenario):
    """Each rule in turn, on a list of dictionaries."""
    s, waiting, totals = scenario, [], Counter()
    for slot in range(slots):
        waiting += [{"born": slot, "due": slot, "tries": 0, "done": False} for _ in range(3)]
        senders = []
        for device in (d for d in waiting if d["due"] <= slot):
            if (s.barring_slots and device["tries"]) or rng.random() < p:
                senders.append(device)
            elif s.barring_slots:
                device["due"] = slot + math.ceil(rng.uniform(0.7, 1.3) * s.barring_slots)
        air = {}
        for number, device in enumerate(senders):
            device["tries"] += 1
            error_prob = s.error_prob ** (device["tries"] if s.power_ramping else 1)
            air[number] = {c: rng.random() >= error_prob for c in rng.sample(range(6), replicas)}
        heard = []
        while True:
            users = Counter(channel for used in air.values() for channel in used)
            new = [n for n, used in air.items() if any(used[c] and users[c] == 1 for c in used)]
            heard += [number for number in new if air.pop(number)]
            if not (new and s.cancellation):
                break
        for number in rng.sample(heard, min(len(heard), s.grants or 6)):
            device = senders[number]
            if not device["done"]:
                totals.update(
                    delivered=1, delay=slot - device["born"] + 1, attempts=device["tries"]
                )
            device["done"], device["gone"] = True, rng.random() >= s.feedback_loss
        for device in senders:
            device["gone"] = device.get("gone") or device["tries"] == s.max_attempts
            device["due"] = slot + 1 + rng.randint(*(s.backoff or (0, 0)))
        for device in waiting:
            device["gone"] = device.get("gone") or slot - device["born"] + 1 == s.lifetime
            totals["dropped"] += device["gone"] and not device["done"]
        waiting = [device for device in waiting if not device["gone"]]
        totals["backlog"] += sum(not device["done"] for device in waiting)
    return totals


@pytest.mark.parametrize(
    "keywords",
    [
        {"lifetime": 7, "barring_slots": 5, "backoff": (0, 3), "feedback_loss": 0.3},
        {"max_attempts": 3, "power_ramping": True, "cancellation": True, "grants": 2},
        {"lifetime": 5, "max_attempts": 3, "backoff": (1, 2), "feedback_loss": 0.4, "grants": 2},
    ],
    ids=str,
)
def test_mixed_rules_agree_with_a_plain_simulation(keywords):
    scenario = Scenario(channels=6, error_prob=0.4, traffic=[3] * 40, **keywords)
    simulator, rng = started(2000, scenario), random.Random(0)
    drive(simulator, Constant(0.6, 2), 40)
    plain = [plain_run(rng, 0.6, 2, 40, scenario) for _ in range(200)]
    for name in ("delivered", "dropped", "backlog", "delay", "attempts"):
        ours = simulator.state.hidden[f"total_{name}"]
        assert errors_apart(ours, [totals[name] for totals in plain]) < ERRORS, name


def test_following_devices_changes_no_law():
    alike, followed = (started(3000, load=0.25, feedback_loss=0.1, lifetime=t) for t in (None, 99))
    for simulator in (alike, followed):
        drive(simulator, Constant(0.7, 1), 30)
    backlogs = (simulator.state.hidden["total_backlog"] for simulator in (alike, followed))
    assert errors_apart(*backlogs) < ERRORS


def test_a_barred_device_waits_for_the_barring_time_on_average():
    simulator = started(4000, traffic=[1], barring_slots=10, error_prob=0)
    for slot in range(15):
        simulator.step(float(slot > 0), 1)
    assert_mean(simulator.state.hidden["total_delay"], 1 + np.mean(range(8, 14)))


@pytest.mark.parametrize(
    ("lanes", "keywords"),
    [
        (10_000, {"scenario": "lte"}),
        (1, {"lifetime": 2, "initial_backlog": 10**9}),
        (10**6, {"barring_slots": 100}),
    ],
)
def test_too_many_devices_are_refused_at_once(lanes, keywords):
    with pytest.raises(InputError, match="at most 40,000,000 devices"):
        Simulator(make_scenario(**keywords), lanes)


@pytest.mark.parametrize(
    ("p", "factor"), [(0.02, 0), (0.03, 0.05), (0.34, 0.3), (0.36, 0.4), (0.98, 1)]
)
def test_a_standard_cell_announces_the_nearest_barring_factor(p, factor):
    simulator = started(1, barring_factors=True)
    simulator.step(p, 1)
    assert simulator.view().p == simulator.view().announced_p == factor
