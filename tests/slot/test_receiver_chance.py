"""One seed gives one score: a receiver has no chance but `random`, and no state but `memory`."""

import random as python_random
import threading

import numpy as np
import pytest
import scipy.stats
from own_receivers import fading, in_python
from simulations import started

import mcra_gym
from mcra_gym import evaluate
from mcra_gym.slot.receiver import ReceiverError
from mcra_gym.support import generators

pytestmark = pytest.mark.filterwarnings("ignore:the receiver .* runs as Python")

SOURCE = """
import random as python_random
from random import gauss
import numpy as np, scipy.stats
from numpy.random import rand

RNG, STATE = np.random.default_rng(0), {{"calls": 0}}

def seeded(random):
    np.random.seed(random.integers(0, 100))
    return np.random.random()

def counted():
    STATE["calls"] += 1
    return STATE["calls"] / 1e6

def late(slot, memory, random):
    memory[0] += 1
    if memory[0] > {quiet_slots}:
        memory[1] = {draw}
    return np.zeros(slot.channels, np.int64), slot.intact
"""


def drawing(draw, quiet_slots):
    names = {"__name__": "__main__"}
    exec(SOURCE.format(draw=draw, quiet_slots=quiet_slots), names)
    return mcra_gym.receiver(memory=2)(names["late"])


def play(receiver, slots):
    simulator = started(1, receiver=receiver, load=0)
    for _ in range(slots):
        simulator.step(1, 1)


GLOBAL_DRAWS = [
    "np.random.random()",
    "rand()",
    "python_random.random()",
    "gauss(0, 1)",
    "seeded(random)",
    "scipy.stats.norm.rvs()",
]


@pytest.mark.parametrize("draw", GLOBAL_DRAWS)
def test_a_global_generator_is_refused_even_if_its_draw_changes_nothing(draw):
    with pytest.raises(ReceiverError, match=r"uses a global generator.*from `random`"):
        play(drawing(f"{draw} > 1e9", quiet_slots=0), 0)


def test_the_manuals_fading_is_refused_every_time_with_numpys_generator():
    @mcra_gym.receiver(memory=1, jams_at=64)
    def fading(slot, memory, random):
        if np.random.random() < (0.05 if memory[0] else 0.01):  # noqa: NPY002
            memory[0] = 1 - memory[0]
        load = np.bincount(slot.channel, minlength=slot.channels)
        return load, slot.intact & (load[slot.channel] == 1) & (memory[0] == 0)

    for seed in range(30):
        with generators.borrowed_generators(seed), pytest.raises(ReceiverError, match="global"):
            evaluate("A1", receiver=fading, slots=1000)


@pytest.mark.parametrize("draw", ["rand()", "python_random.random()"])
def test_compiled_code_is_refused_for_a_branch_that_is_never_taken(draw):
    with pytest.raises(ReceiverError, match="uses a global generator"):
        play(drawing(draw, quiet_slots=1e18), 0)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        ("scipy.stats.norm.rvs()", "uses a global generator"),
        ("RNG.random()", "a generator of its own"),
    ],
)
def test_python_is_refused_in_the_very_slot_of_a_rare_draw(draw, message):
    receiver = drawing(draw, quiet_slots=100)
    np.random.seed(0)  # noqa: NPY002
    np.random.normal()  # noqa: NPY002  (the next normal number is now ready, and needs no bits)
    play(receiver, 100)
    with pytest.raises(ReceiverError, match=message):
        play(receiver, 101)


@pytest.mark.parametrize("draw", ["np.random.default_rng().random()", "counted()"])
def test_other_chance_and_hidden_state_are_refused_after_the_trial_too(draw):
    with pytest.raises(ReceiverError, match=r"different results.*only `memory`"):
        play(drawing(draw, quiet_slots=100), 150)


def test_generators_that_are_held_and_not_used_do_no_harm():
    class Shadowing:
        def __init__(self):
            self.rng, self.law = np.random.default_rng(0), scipy.stats.norm(0.5)
            self.level = self.rng.random() + python_random.random() * 0

        def __call__(self, slot, memory, random):
            power = self.law.rvs(len(slot.channel), random_state=random)
            return np.zeros(slot.channels, int), power > self.level

    def deliveries():
        simulator = started(20, receiver=Shadowing(), initial_backlog=5)
        simulator.step(1, 1)
        return simulator.view().delivered.tolist()

    assert deliveries() == deliveries() != [0] * 20


def test_a_draw_of_another_thread_is_not_blamed_on_the_receiver(monkeypatch):
    def memory_after_some_slots():
        simulator = started(1, receiver=in_python(fading))
        for _ in range(5):
            simulator.step(1, 1)
        return simulator.state.receiver_memory.tolist()

    expected, states, looks = memory_after_some_slots(), generators.global_states, iter(range(999))

    def states_with_a_draw_now_and_then():
        if next(looks) % 5 == 1:
            (thread := threading.Thread(target=python_random.random)).start()
            thread.join()
        return states()

    monkeypatch.setattr(generators, "global_states", states_with_a_draw_now_and_then)
    assert memory_after_some_slots() == expected
