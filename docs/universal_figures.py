"""Measures the tables and the figure of Universal. It is run as `measure.py` is."""

import copy
import dataclasses
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from measure import DOCS, RUNS, SEED, is_stable, score, section, started, write_sections
from scipy.optimize import direct

import mcra_gym
from mcra_gym.baselines import A1, BlindAK, Planner
from mcra_gym.benchmarking.entrants import BLIND_RIVALS
from mcra_gym.benchmarking.suites import draw_systems
from mcra_gym.benchmarking.tables import against, change
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.support.terminal import Table

TUNING_SEED = 2
MOST_WAITING = 30  # devices a channel: in tuning, a run that goes past it counts as jammed


def _log_backlog(controller: Any, scenario: mcra_gym.Scenario) -> float:
    run = Run(controller, Request(scenario, slots=0, seed=TUNING_SEED), lanes=24)
    for _ in range(12):
        run.play(50)
        if run.hidden["backlog"].mean() > MOST_WAITING * scenario.channels:
            return np.log(MOST_WAITING)
    return np.log((run.total("backlog").mean() + 1) / run.slot / scenario.channels)


@section
def blind_tuning() -> Iterator[Table]:
    """One choice of arguments for the whole law. `BLIND_RIVALS` holds what this prints."""
    systems = draw_systems(32, TUNING_SEED, "any-physics").values()

    def walk(point: Any) -> dict[str, float]:
        a = -np.exp(point[0])
        return {"a": round(a, 3), "b": round(a * point[1], 3)}

    def as_ak(formula: str) -> Any:
        return lambda point: walk(point) | {"floor": round(np.exp(point[2])), "formula": formula}

    steps, floors = [(np.log(0.02), np.log(4)), (-0.9, 4)], [(0, np.log(48))]
    searches = [(A1, walk, steps)]
    searches += [(BlindAK, as_ak(formula), steps + floors) for formula in ("appendix", "exact")]
    rows = []
    for kind, arguments, bounds in searches:

        def mean(point: Any, kind: Any = kind, arguments: Any = arguments) -> float:
            return np.mean([_log_backlog(kind(**arguments(point)), each) for each in systems])

        best = direct(mean, bounds, maxfun=20 * len(bounds))
        found = ", ".join(f"{name}={value}" for name, value in arguments(best.x).items())
        rows.append([kind.__name__, found, f"{np.exp(best.fun):.4f}"])
    yield Table("Tuned over 32 other draws", ["rule", "arguments", "mean backlog"], rows, 2)


@section
def any_physics() -> Iterator[Table]:
    names = {"Universal": "Universal"}
    if (second := RUNS / "universal-seed-1").exists():
        names["the same, training seed 1"] = str(second)
    names |= {name: name for name in BLIND_RIVALS}
    options = {"reference": "Planner", "with_ak": False, "slots": 200_000}
    scores, rows = score("any-physics", names, "any-physics", **options), []
    for name in names:
        ours, lead = scores.standing(name), scores.against(name).standing("Universal")
        own = [row for row in scores.rows if row["controller"] == name]
        each = [row["over_reference"] for row in own if is_stable(row)]
        ratios = [change(ours.mean, ours.interval)]
        ratios += [change(np.median(each), None), change(max(each), None)]
        ratios.append(change(lead.mean, lead.interval) if name in BLIND_RIVALS else "")
        rows.append([name, *ratios, str(len(own) - len(each)), str(ours.metastable)])
    header = ["controller", "vs Planner", "median", "at worst", "Universal vs it"]
    header += ["not stable", "metastable"]
    yield Table("Backlog in the 32 draws, as a geometric mean where both are stable", header, rows)


@section
def universal_named() -> Iterator[Table]:
    systems = {name: {"scenario": name} for name in ("capture", "jammed", "noma", "coded")}
    systems |= {f"utilization {u}": {"utilization": u} for u in (0.3, 0.7)}
    for receiver in (uneven, false_alarms, few_decoders, spill_over, outages, shadowing):
        load = round(0.6 * mcra_gym.theory.capacity(0.2, 10, receiver=receiver), 3)
        systems[f"{receiver.name}, load {load}"] = {"receiver": receiver, "load": load}
    names = ["Universal", "Bayes-blind", "A1"]
    options = {"reference": "Planner", "with_ak": False, "slots": 400_000}
    scores = score("universal-named", names, systems, **options)
    rows = [[system, *(_against(scores.row(system, name)) for name in names)] for system in systems]
    yield Table("Backlog against Planner", ["system", *names], rows)


def _against(row: dict[str, Any]) -> str:
    return against(row) if is_stable(row) else row["status"]


# Receivers of kinds that its law does not hold.
@mcra_gym.receiver(jams_at=64)
def uneven(slot, memory, random):
    """The chance of a further error rises from 0 on the first channel to a half on the last."""
    load = np.bincount(slot.channel, minlength=slot.channels)
    is_clear = random.random(len(slot.channel)) >= 0.5 * slot.channel / (slot.channels - 1)
    return load, slot.intact & is_clear & (load[slot.channel] == 1)


@mcra_gym.receiver(jams_at=64)
def false_alarms(slot, memory, random):
    """Noise makes one idle channel in twenty look single."""
    load = np.bincount(slot.channel, minlength=slot.channels)
    looks = np.where((load == 0) & (random.random(slot.channels) < 0.05), 1, load)
    return looks, slot.intact & (load[slot.channel] == 1)


@mcra_gym.receiver(jams_at=64)
def few_decoders(slot, memory, random):
    """Only the first four single channels are decoded."""
    load = np.bincount(slot.channel, minlength=slot.channels)
    is_served = (load == 1) & (np.cumsum(load == 1) <= 4)
    return load, slot.intact & is_served[slot.channel]


@mcra_gym.receiver(jams_at=64)
def spill_over(slot, memory, random):
    """A collision also ruins the next channel, half of the time."""
    load = np.bincount(slot.channel, minlength=slot.channels)
    spills = (load > 1) & (random.random(slot.channels) < 0.5)
    return load, slot.intact & (load[slot.channel] == 1) & ~spills[slot.channel - 1]


@mcra_gym.receiver(jams_at=64)
def outages(slot, memory, random):
    """One slot in twenty decodes nothing."""
    load = np.bincount(slot.channel, minlength=slot.channels)
    return load, slot.intact & (load[slot.channel] == 1) & (random.random() >= 0.05)


@mcra_gym.receiver(jams_at=64)
def shadowing(slot, memory, random):
    """In each slot one device in ten is too weak on all its channels."""
    load = np.bincount(slot.channel, minlength=slot.channels)
    is_strong = random.random(slot.devices) >= 0.1
    return load, slot.intact & (load[slot.channel] == 1) & is_strong[slot.device]


@mcra_gym.receiver(memory=1, jams_at=128)
def switching(slot, memory, random, period=600):
    """Collisions; then three channels are jammed; then two replicas a channel are decoded."""
    phase = int(memory[0] // period) % 3
    memory[0] += 1
    load = np.bincount(slot.channel, minlength=slot.channels)
    decoded = slot.intact & (load[slot.channel] <= (2 if phase == 2 else 1))
    if phase == 1:
        load[:3] = 2
        decoded &= slot.channel >= 3
    return load, decoded


class CollisionPlanner(Planner):
    """It is told the load and γ, but takes the channel for the paper's."""

    def reset(self, setting: mcra_gym.Setting, lanes: int) -> None:
        super().reset(dataclasses.replace(setting, receiver=None), lanes)


@section
def switches() -> Iterator[Table]:
    controllers = {"Universal": "Universal", "AK": "AK", "Planner, wrong model": CollisionPlanner()}
    system = {"receiver": switching, "load": 0.14, "slots": 2400, "runs": 400, "seed": SEED}
    with warnings.catch_warnings(action="ignore"):
        series = mcra_gym.record(controllers, **system)
    figure = series.plot(["backlog", "replicas"], width=9)
    for panel in figure.axes:
        for slot in (600, 1200, 1800):
            panel.axvline(slot, color="0.6", linewidth=0.6)
    top = figure.axes[0]
    top.set_yscale("log")
    for slot, name in enumerate(["collisions", "3 of 10 jammed", "two decoded", "collisions"]):
        place = {"transform": top.get_xaxis_transform(), "ha": "center"}
        top.text(600 * slot + 300, 1.02, name, **place)
    figure.savefig(DOCS / "figures" / "switches.png")
    yield from ()


def _settled_after(backlogs: Any, steady: float) -> str:
    """The first slot from which every mean over 25 slots is within a tenth of the steady one."""
    means = backlogs.reshape(-1, 25).mean(axis=1)
    late = np.flatnonzero(means > 1.1 * steady)
    if len(late) and late[-1] == len(means) - 1:
        return f"over {len(backlogs):,}"
    return str(25 * (late[-1] + 1) if len(late) else 0)


def _mean_backlogs(run: Run, slots: int) -> Any:
    return np.array([run.play(1) or run.hidden["backlog"].mean() for _ in range(slots)])


@section
def settling() -> Iterator[Table]:
    """A run's receiver and load change under the controller, whose memory goes on."""
    systems = {
        "utilization 0.3": {"utilization": 0.3},
        "utilization 0.7": {"utilization": 0.7},
        "capture": {"scenario": "capture"},
        "jammed": {"scenario": "jammed"},
    }
    runs = {name: started("Universal", 2000, **system) for name, system in systems.items()}
    starts = {name: _mean_backlogs(run, 1500) for name, run in runs.items()}
    rows = []
    for name, keywords in systems.items():
        steady, before = starts[name][-500:].mean(), "capture" if name != "capture" else "jammed"
        run = started("Universal", 2000, **keywords)
        run.controller = copy.deepcopy(runs[before].controller)
        run.simulator.state.seen["slot"] = runs[before].slot
        after = _mean_backlogs(run, 1500)
        slots = _settled_after(starts[name], steady), _settled_after(after, steady)
        rows.append([name, slots[0], before, slots[1], f"{after[:200].mean() / steady:.2f}"])
    header = ["system", "from the start", "switched from", "after the switch", "first 200 slots"]
    yield Table("Slots until the backlog stays within 10% of its steady mean", header, rows)


if __name__ == "__main__":
    write_sections(sys.argv[1:])
