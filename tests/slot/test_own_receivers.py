"""A user's receiver: what it is shown, its memory, its errors, and edits to it."""

import copy
import pickle
import subprocess
import sys
import types
import warnings

import gymnasium
import numpy as np
import pytest
from agreement import assert_mean
from own_receivers import fading, in_python, multipacket
from simulations import started

import mcra_gym
from mcra_gym import InputError, Scenario, evaluate, theory
from mcra_gym.receivers import Capture, Jammer
from mcra_gym.scenario import OverloadWarning
from mcra_gym.scenario.coverage import ModelWarning
from mcra_gym.slot.receiver import ReceiverError
from mcra_gym.slot.receiver_code import SlowReceiverWarning

pytestmark = pytest.mark.filterwarnings("ignore:the receiver slow runs as Python")
DEAF_CHANNELS = 0


def counts(simulator, slots, p=0.5, replicas=2):
    seen = []
    for _ in range(slots):
        simulator.step(p, replicas)
        seen.append(simulator.state.seen[["single", "collided", "delivered"]].tolist())
    return seen


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"channels": 100},
        {"errors_as_collisions": True, "feedback_loss": 0.2, "grants": 2},
        {"max_attempts": 4, "backoff": (0, 3), "power_ramping": True, "grants": 2},
        {"channel_range": (8, 12), "collisions_as_idle": True, "feedback_delay": 2},
    ],
    ids=str,
)
def test_the_collision_channel_as_a_function_gives_the_same_slots(keywords):
    own, built_in = (
        started(4, load=0.06, receiver=each, **keywords) for each in (multipacket, None)
    )
    assert counts(own, 300) == counts(built_in, 300)


@pytest.mark.slow
def test_python_gives_what_compiled_code_gives_and_says_why_it_is_slow():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        compiled = started(3, receiver=fading)
    with pytest.warns(SlowReceiverWarning, match="slow runs as Python.* cannot compile it: .+"):
        slow = started(3, receiver=in_python(fading))
    assert counts(slow, 200) == counts(compiled, 200)
    assert np.allclose(slow.state.receiver_memory, compiled.state.receiver_memory)


def test_memory_belongs_to_a_lane_and_an_episode():
    simulator = started(3, receiver=fading, load=0)
    counts(simulator, 5)
    assert simulator.state.receiver_memory[:, 1].tolist() == [5, 5, 5]  # also in empty slots
    walks = simulator.state.receiver_memory[:, 0].copy()
    assert len(set(walks)) == 3
    simulator.start()
    assert not simulator.state.receiver_memory.any()
    simulator.seed([2, 1, 0])
    counts(simulator, 5)
    assert simulator.state.receiver_memory[::-1, 0].tolist() == walks.tolist()


def test_a_copy_goes_on_alike_also_in_another_process(tmp_path):
    env = gymnasium.make("MCRA-v0", receiver=fading)
    env.reset(seed=0)
    env.step((1, 2))
    (tmp_path / "env").write_bytes(pickle.dumps(env))
    twin = copy.deepcopy(env)
    rewards = [env.step((0.5, 2))[1] for _ in range(100)]
    assert [twin.step((0.5, 2))[1] for _ in range(100)] == rewards
    code = """if True:
        import pickle
        env = pickle.load(open("env", "rb"))
        print([env.step((0.5, 2))[1] for _ in range(100)])"""
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert output.strip() == str(rewards)


def test_memory_moves_on_in_a_jam():
    simulator = started(4000, receiver=Jammer(4, 0.3), initial_backlog=10**6)
    simulator.step(1, 1)
    assert (simulator.view().collided == 10).all()
    assert_mean(simulator.state.receiver_memory[:, 0], 0.3)


def test_a_receiver_that_cannot_be_jammed_meets_every_replica():
    simulator = started(
        1, receiver=multipacket(most=1000), initial_backlog=3000, load=0, error_prob=0
    )
    simulator.step(1, 2)
    assert simulator.view().delivered == 3000
    with pytest.raises(
        ReceiverError, match=r"multipacket(\(most=1\))? met 20,000,000 replicas.*jams_at"
    ):
        started(1, receiver=multipacket, initial_backlog=10**7, load=0).step(1, 2)


def test_an_edit_gives_another_receiver_and_leaves_a_scenario_as_it_was(monkeypatch):
    def deaf(slot, memory, random):
        len({"a": 1, 2: "b"})
        return np.zeros(slot.channels, int), slot.channel >= DEAF_CHANNELS

    before = Scenario(receiver=deaf, initial_backlog=5, load=0)
    assert Scenario(receiver=deaf, initial_backlog=5, load=0) == before
    monkeypatch.setitem(globals(), "DEAF_CHANNELS", 10)
    after = before.changed(receiver=deaf)
    assert after.describe() != before.describe()
    with pytest.warns(SlowReceiverWarning):
        heard = [counts(started(1, scenario), 1, p=1)[0][0][2] for scenario in (before, after)]
    assert heard == [5, 0]


def test_a_scenario_keeps_what_it_read_from_a_module_of_the_user_s(monkeypatch):
    radio = types.ModuleType("my_radio")
    exec("def is_heard(channel): return channel >= 0", vars(radio))
    monkeypatch.setitem(sys.modules, "my_radio", radio)

    def deaf(slot, memory, random):
        is_heard = radio.is_heard(slot.channel) & (slot.channel >= radio.DEAF_CHANNELS)
        return np.zeros(slot.channels, np.int64), is_heard

    scenarios = []
    for radio.DEAF_CHANNELS in (0, 10):
        scenarios.append(Scenario(receiver=deaf, initial_backlog=5, load=0))
    pickled = pickle.dumps(scenarios)
    monkeypatch.delitem(sys.modules, "my_radio")  # as on a worker
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # it compiles
        heard = [counts(started(1, each), 1, p=1)[0][0][2] for each in pickle.loads(pickled)]
    assert heard == [5, 0]


def test_a_receiver_can_hand_a_module_on(monkeypatch):
    radio = types.ModuleType("my_radio")
    radio.DEAF_CHANNELS = 10
    monkeypatch.setitem(sys.modules, "my_radio", radio)

    def is_heard(channel, settings):
        return channel >= settings.DEAF_CHANNELS

    def deaf(slot, memory, random):
        return np.zeros(slot.channels, np.int64), is_heard(slot.channel, radio)

    assert counts(started(1, receiver=deaf, initial_backlog=5, load=0), 1, p=1)[0][0][2] == 0


def test_the_warning_names_a_call_that_numba_lacks():
    def faded(slot, memory, random):
        return np.zeros(slot.channels, np.int64), random.exponential(slot.channel + 1.0) > 1

    with pytest.warns(SlowReceiverWarning, match=r"no version of .*exponential\(.*array\(float64"):
        started(1, receiver=faded, load=0)


def test_one_receiver_can_call_another():
    capture = Capture(10, 3)

    def halved(slot, memory, random):
        looks, decoded = capture(slot, memory, random)
        return looks, decoded & (slot.channel % 2 == 0)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        simulator = started(9000, receiver=halved, initial_backlog=1, load=0, error_prob=0)
    simulator.step(1, 1)
    assert_mean(simulator.view().delivered, np.exp(-(10**0.3) / 10) / 2)


@mcra_gym.receiver(memory=1)
def late_fault(slot, memory, random):
    """Each fault comes only after the trial slots, so that compiled code meets it."""
    load = np.bincount(slot.channel, minlength=slot.channels)
    decoded = slot.intact & (load[slot.channel] == 1)
    if memory[0] == 1:
        load[slot.channels] = 2
    elif memory[0] == 2:
        decoded = decoded & (load[slot.channel + 100] == 1)
    elif memory[0] == 3:
        raise ValueError("no signal")
    elif memory[0] == 4:
        load = load[1:]
    elif memory[0] == 5:
        decoded = decoded[1:]
    elif memory[0] == 6:
        load[0] = -1
    elif memory[0] == 7:
        memory[5000] = 1
    return load, decoded


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (1, r"raised IndexError \(.*test_own_receivers.py, line \d+\): index 10"),
        (2, "raised IndexError"),
        (3, "raised ValueError .*no signal"),
        (4, r"one number a channel, got the shape \(9,\)"),
        (5, "one bool a replica"),
        (6, r"0 \(idle\), 1 \(single\) or more"),
        (7, "raised IndexError"),
    ],
)
def test_a_fault_in_compiled_code_is_named_and_stops_the_episode(fault, cause):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        simulator = started(2, receiver=late_fault, initial_backlog=3, max_attempts=3)
    simulator.state.receiver_memory[1] = fault
    with pytest.raises(ReceiverError, match=f"the receiver late_fault .*{cause}"):
        simulator.step(1, 1)
    with pytest.raises(ReceiverError, match="reset"):
        simulator.step(1, 1)
    simulator.start()
    simulator.step(1, 1)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda slot: 0, r"must be a function\(slot, memory, random\)"),
        (lambda s, m, r: None, "must return two arrays"),
        (lambda s, m, r: (s.intact, np.zeros(s.channels)), "one number a channel"),
        (lambda s, m, r: (np.zeros(s.channels), s.channel), "True or False"),
        (lambda s, m, r: (np.full(s.channels, 0.5), s.intact), r"0 \(idle\)"),
        (lambda s, m, r: (np.zeros(s.channels)[s.intact], s.intact), "IndexError|one number"),
        (lambda s, m, r: m[0], r"memory=\.\.\."),
        (lambda s, m, r, level: 0, r"needs a value: <lambda>\(level="),
        (
            lambda s, m, r: (
                np.zeros(s.channels),
                np.random.default_rng().random(len(s.intact)) < 0.5,
            ),
            "all its chance from `random`",
        ),
        ("Captur(10, 3)", "Did you mean 'Capture'"),
        ("Capture", "snr_db"),
        ("Capture(10, threshold=3)", "threshold"),
        ("PowerLevels(0)", "levels must be"),
        ("own_receivers:multipacket(mots=2)", "Did you mean 'most'"),
        ("own_receivers:nothing", "has no 'nothing'"),
        (3, "must be a function"),
    ],
)
def test_a_bad_receiver_is_refused_before_the_first_slot(function, message):
    with pytest.raises(InputError, match=message):
        gymnasium.make("MCRA-v0", receiver=function)


def test_cancellation_is_refused_unless_the_receiver_takes_it():
    with pytest.raises(InputError, match="cancellation has no meaning with the receiver fading"):
        Scenario(receiver=fading, cancellation=True)


def test_every_way_of_naming_a_receiver_gives_the_same_scenario():
    assert Scenario(receiver="own_receivers:multipacket(2)") == Scenario(
        receiver=multipacket(most=2)
    )
    assert Scenario(receiver=multipacket(most=2)) != Scenario(receiver=multipacket)
    described = Scenario(receiver=Capture(10, 3.5)).describe()
    assert described["receiver"] == "Capture(snr_db=10, threshold_db=3.5, successive=False)"
    assert Scenario(**described) == Scenario(receiver=Capture(10, 0)(threshold_db=3.5))


def test_the_overload_warning_follows_the_receiver():
    assert theory.capacity(0.2, 10, receiver=multipacket) == pytest.approx(0.8 / np.e, rel=0.005)
    assert not Scenario(load=0.6, receiver=multipacket(most=2)).overloaded
    with pytest.warns(OverloadWarning, match="capacity 0.67"):
        assert evaluate("A1", load=0.7, receiver=multipacket(most=2), slots=100).stable is False
    with pytest.warns(OverloadWarning, match="does not follow the receiver's memory"):
        Scenario(load=0.29, receiver=fading).warn_if_overloaded()


def test_a_receiver_without_a_capacity_still_runs():
    ideal = multipacket(most=1000)
    with pytest.raises(InputError, match="still rises"):
        theory.capacity(0.0, 4, receiver=ideal)
    with pytest.warns(ModelWarning, match="overload is not checked"):
        assert evaluate("Fixed", receiver=ideal, load=3, error_prob=0, slots=1000).backlog == 0
