"""Speed and memory, each as a ratio to a peer measured in the same process."""

import tracemalloc
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcra_gym.control.loading import load_controller
from mcra_gym.evaluation import evaluate
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.receivers import Capture, Jammer, PowerLevels
from mcra_gym.reports.workloads import Workload, compared_rates, single_steps, vector_steps
from mcra_gym.scenario import make_scenario
from mcra_gym.slot.receiver import Receiver, Slot, receiver
from mcra_gym.slot.receiver_code import SlowReceiverWarning
from mcra_gym.station.latency import latency_table
from mcra_gym.support.terminal import Table
from mcra_gym.support.waiting import waiting

# The constant actions that are played, in each action mode.
_LITERAL = (1.0, 2.0)
_NORMALIZED, _RELATIVE = (0.5, 0.3), (0.5, -0.05)  # the same (p, K) at ten channels
_BARRING = (-0.075, 0.0)  # p = 0.5 and K = 1
_CODING = (-0.02, 0.32)  # p = 0.83 and K = 3 at 32 channels
_SLOTS_OF = dict.fromkeys(["H1", "HK", "A1", "AK", "AK-plain", "Rivest"], 1_000_000)
_SLOTS_OF |= dict.fromkeys(
    ["Fixed", "ACB", "Bayes", "Planner", "PPO", "Learned", "Universal"], 200_000
)


def speed_tables(rounds: int = 15) -> Iterator[Table]:
    """Yield each table as it is measured."""
    for measure in (
        _against_cartpole,
        _extensions,
        _controllers,
        _receivers,
        _large_backlogs,
        _procedure,
        lambda _: latency_table(),
        lambda _: _memory(),
    ):
        with waiting("measuring speed"):
            table = measure(rounds)
        yield table


def _against_cartpole(rounds: int) -> Table:
    def cases() -> Iterator[tuple[str, Workload, Workload]]:
        variants: list[tuple[str, str, tuple[float, float], dict[str, Any]]] = [
            ("MCRA-v0", "MCRA-v0", _LITERAL, {}),
            ("MCRA-Train-v0", "MCRA-Train-v0", _NORMALIZED, {}),
            ("MCRA-Train-v1", "MCRA-Train-v1", _RELATIVE, {}),
            ("MCRA-Coded-v0", "MCRA-Coded-v0", _CODING, {"max_episode_steps": 50}),
            ("MCRA-v0, 54 channels", "MCRA-v0", _LITERAL, {"channels": 54}),
            ("MCRA-v0, 1,024 channels", "MCRA-v0", _LITERAL, {"channels": 1024}),
            ("MCRA-v0, a population of 40", "MCRA-v0", _LITERAL, {"population": 40}),
        ]
        for name, env_id, action, keywords in variants:
            yield (
                f"{name}, make",
                single_steps(env_id, action, **keywords),
                single_steps("CartPole-v1", 0),
            )
            for lanes in (64, 1024):
                ours = vector_steps(env_id, action, lanes, **keywords)
                yield f"{name}, {lanes:,} lanes", ours, vector_steps("CartPole-v1", 0, lanes)
        whole_burst = vector_steps("MCRA-LTE-v0", _BARRING, 16, steps=4001, max_episode_steps=4000)
        yield "MCRA-LTE-v0, 16 lanes", whole_burst, vector_steps("CartPole-v1", 0, 16)

    rows = [[name, *compared_rates(ours, peer, rounds)] for name, ours, peer in cases()]
    header = ["case", "steps/s", "CartPole's", "ratio"]
    return Table("Environments on one core", header, rows)


def _extensions(rounds: int) -> Table:
    rows = []
    for scenario, action in (("priority", _LITERAL * 2), ("elastic", (*_LITERAL, 8.0))):
        for scale in (1, 10):
            system = {"channels": 10 * scale, "max_episode_steps": 20}
            opened = np.multiply(action, (1, 1, scale)) if scenario == "elastic" else action
            ours = vector_steps("MCRA-v0", opened, 1024, scenario=scenario, **system)
            load = make_scenario(scenario).load
            peer = vector_steps("MCRA-v0", _LITERAL, 1024, load=load, **system)
            rows.append([scenario, str(10 * scale), *compared_rates(ours, peer, rounds)])
    header = ["scenario", "channels", "steps/s", "the paper's model", "ratio"]
    return Table("Classes and priced channels at 1,024 lanes, at the same load", header, rows)


def _controllers(rounds: int) -> Table:
    peer, rounds = vector_steps("CartPole-v1", 0, 1024), min(rounds, 5)
    rows = [[name, *compared_rates(_evaluation(name), peer, rounds)] for name in _SLOTS_OF]
    rows += [
        [
            "HK-coded, in coded",
            *compared_rates(_evaluation("HK-coded", scenario="coded"), peer, rounds),
        ]
    ]
    header = ["controller", "slots/s", "CartPole's", "ratio"]
    return Table("evaluate, against CartPole at 1,024 lanes", header, rows)


def _collisions(slot: Slot, memory: Any, random: Any) -> Any:
    load = np.bincount(slot.channel, minlength=slot.channels)
    return load, slot.intact & (load[slot.channel] == 1)


class _CollisionsInPython:
    """Only a plain function is compiled, so this runs as Python."""

    def __call__(self, slot: Slot, memory: Any, random: Any) -> Any:
        return _collisions(slot, memory, random)


def _receivers(rounds: int) -> Table:
    def workload(physics: Receiver | None, steps: int = 200) -> Workload:
        return vector_steps("MCRA-v0", _LITERAL, 1024, steps, receiver=physics)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SlowReceiverWarning)
        as_python = workload(receiver(_CollisionsInPython()), 5)
    cases = {
        "the collision channel, as a function": workload(receiver(_collisions)),
        "the same, run as Python": as_python,
    }
    shipped = Capture(20, 3, True), Jammer(4, 0.02), PowerLevels(2)
    cases |= {repr(each): workload(each) for each in shipped}
    peer = workload(None)
    rows = [[name, *compared_rates(ours, peer, rounds)] for name, ours in cases.items()]
    return Table("Receivers at 1,024 lanes", ["receiver", "steps/s", "built in", "ratio"], rows)


def _large_backlogs(rounds: int) -> Table:
    rows = []
    for channels in (10, 1024):
        system: dict[str, Any] = {"channels": channels, "load": 0, "max_episode_steps": 20}
        million, thousand = (
            vector_steps("MCRA-v0", _LITERAL, 64, initial_backlog=n, **system)
            for n in (10**6, 10**3)
        )
        rows.append([f"{channels:,}", *compared_rates(million, thousand, rounds)])
    header = ["channels", "steps/s, a million devices", "a thousand", "ratio"]
    return Table("A crowded slot at p = 1", header, rows)


def _procedure(rounds: int) -> Table:
    def burst(scale: int) -> Workload:
        sizes = {"channels": 54 * scale, "devices": 30_000 * scale, "grants": 15 * scale}
        scenario = make_scenario("lte", **sizes)

        def run() -> int:
            Run(load_controller("Fixed(p=0.5)"), Request(scenario, 0, 0), 8).play(6000)
            return 8 * 30_000 * scale

        return run

    header = ["case", "devices/s", "those of lte", "ratio"]
    rows = [
        ["ten times the devices and channels", *compared_rates(burst(10), burst(1), min(rounds, 3))]
    ]
    return Table("A burst through the access procedure", header, rows)


def _memory() -> Table:
    def peak(env_id: str, action: Any, steps: int) -> int:
        tracemalloc.start()
        vector_steps(env_id, action, 100_000, steps)()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    rows = []
    for env_id, action in (("MCRA-v0", _LITERAL), ("MCRA-Train-v0", _NORMALIZED)):
        for steps in (5, 100):
            ours, peer = peak(env_id, action, steps), peak("CartPole-v1", 0, steps)
            sizes = f"{ours / 1e6:.0f}", f"{peer / 1e6:.0f}", f"{ours / peer:.1f}"
            rows.append([f"{env_id}, {steps} steps", *sizes])
    return Table("Peak memory of 100,000 lanes", ["case", "MB", "CartPole's", "ratio"], rows)


def _evaluation(controller: str, **keywords: Any) -> Workload:
    """The time includes set-up and warm-up, but only the measured slots count as work."""
    return lambda: evaluate(controller, slots=_SLOTS_OF.get(controller, 200_000), **keywords).slots
