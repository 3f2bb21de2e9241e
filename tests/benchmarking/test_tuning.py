import json

import numpy as np
import pytest
from simulations import drive, started

import mcra_gym
from mcra_gym import InputError, Range, evaluate, load_controller, tune
from mcra_gym.baselines import A1
from mcra_gym.benchmarking import trials
from mcra_gym.benchmarking.batch_search import safest_shift
from mcra_gym.cli import main
from mcra_gym.evaluation.run import Run

QUICK = {"effort": 0.02, "progress": False}


class Aim:
    """An oracle that aims at `load` transmitters a channel. One is best."""

    oracle = True
    ranges = {"load": Range(0.05, 8.0, log=True)}  # noqa: RUF012

    def __init__(self, load=3.0, replicas=1):
        self.load, self.replicas = load, replicas

    def act(self, view):
        return (self.load * view.channels / (view.active + 1e-9)).clip(0, 1), self.replicas


@pytest.mark.slow
def test_tuned_a1_is_as_good_as_the_known_best_in_periodic():
    names = ["A1-tuned(effort=1)", "A1(a=-0.25, b=0.025)", "A1"]
    tuned, known, plain = (evaluate(name, scenario="periodic", seed=3) for name in names)
    assert tuned.backlog < 1.03 * known.backlog < 0.7 * plain.backlog
    assert tuned.tuned.keys() == {"a", "b"}
    assert known.tuned is None


@pytest.mark.slow
def test_tuned_ak_finds_the_corner_in_which_it_is_a1():
    names = ["AK-tuned(effort=0.1)", "A1-tuned(effort=0.1)"]
    ak, a1 = (evaluate(name, scenario="capture", slots=50_000, seed=3) for name in names)
    assert ak.backlog < 1.03 * a1.backlog


def test_a_set_point_keeps_away_from_jams_that_its_own_passes_did_not_show():
    shifts = 0.018 * np.arange(-4, 5)
    without_jams = 140 - 2.4 * np.arange(9)
    jams = np.array([0, 0, 0, 0, 0, 30, 100, 250, 400])
    assert shifts[1] < safest_shift(shifts, without_jams + jams)[0] < shifts[4]
    assert safest_shift(shifts, 100 + (shifts / 0.018 - 1) ** 2) == pytest.approx((0.018, 100))


@pytest.mark.slow
def test_acb_is_tuned_in_batches_and_beats_its_defaults_in_a_deaf_cell():
    system = {"scenario": "lte-deaf", "channels": 12, "grants": 4, "barring_slots": 40}
    system |= {"devices": 800, "duration": 200, "feedback_interval": 4}
    tuned = tune("ACB", **system, **QUICK)
    assert len(tuned.tuned) == 5
    costs = [evaluate(rule, slots=6400, **system).cost for rule in (tuned, "ACB")]
    assert costs[0] < 0.5 * costs[1]


@pytest.mark.slow
def test_a_users_class_is_tuned_within_its_ranges():
    assert tune(Aim, traffic=[600], progress=False, effort=0.1).load == pytest.approx(1, abs=0.15)


def test_whole_numbers_and_choices_are_searched_as_such():
    best = mcra_gym.theory.optimal_replicas(2, 10, 0.3)
    for span in ((1, 10), [1, best, 10]):
        found = tune("Fixed(p=1)", ranges={"replicas": span}, traffic=[2], error_prob=0.3, **QUICK)
        assert abs(found.replicas - best) <= 1
        assert found.tuned == {"p": 1, "replicas": found.replicas}


@pytest.mark.slow
def test_a_real_argument_stays_real_between_whole_ends():
    assert 0 < tune("Fixed(replicas=1)", ranges={"p": (0, 1)}, traffic=[200], **QUICK).p < 0.5


@pytest.mark.slow
def test_tuning_follows_from_its_seed_and_shares_none_with_scores(monkeypatch):
    seeds = set()

    def spy(controller, request, lanes, **options):
        seeds.add(request.seed)
        return Run(controller, request, lanes, **options)

    monkeypatch.setattr(trials, "Run", spy)
    first, again, other = (tune("A1", scenario="delayed", seed=s, **QUICK) for s in (0, 0, 1))
    assert first.tuned == again.tuned != other.tuned
    assert len(seeds) == 6
    assert min(seeds) >= 2**42


def test_a_self_tuning_rival_is_its_base_with_the_tuned_values():
    tuned = tune("A1", scenario="delayed", **QUICK)
    rival, same = (
        evaluate(each, scenario="delayed", slots=5000)
        for each in ("A1-tuned(effort=0.02)", A1(**tuned.tuned))
    )
    assert (rival.tuned, rival.run_backlogs) == (tuned.tuned, same.run_backlogs)
    assert (A1().a, A1().b) == (-1, 0.1)


def test_a_self_tuning_rival_acts_in_a_loop_of_ones_own_if_the_setting_is_enough():
    rival = load_controller("A1-tuned(effort=0.02)")
    drive(simulator := started(4, "delayed"), rival, 200)
    assert simulator.state.hidden["total_delivered"].min() > 300
    with pytest.raises(InputError, match="for_scenario"):
        drive(started(4, "blind"), rival, 1)


@pytest.mark.parametrize(
    ("controller", "ranges", "message"),
    [
        ("A2", None, "unknown controller 'A2'"),
        ("H1", None, "H1 has nothing to tune"),
        ("Rivest", None, "Rivest has nothing to tune"),
        ("A1-tuned", None, "tune A1"),
        (A1(), None, "a name or a class"),
        ("A1", {"c": (0, 1)}, "no argument 'c'"),
        ("A1", {"a": (-1, -2)}, "range of a must have low < high"),
        ("A1", {"a": (-1, float("nan"))}, "range of a must be a number"),
        ("A1", {"a": Range(-1, 0, log=True)}, "range of a is logarithmic"),
        ("A1", {"a": 0.5}, "range of a must be"),
        ("A1", {"b": Range(0, 1, times="z")}, "unknown z"),
        ("A1", [(0, 1)], "ranges must map"),
        ("A1(a=-1)", {"a": (-2, -1)}, "a has both a value and a range"),
        ("Fixed", {"p": (0.5, 2)}, "refuses an end of the range of p"),
        ("Fixed", {"replicas": (1, 20)}, "refuses an end of the range of replicas"),
    ],
)
def test_a_bad_name_or_range_is_named(controller, ranges, message):
    with pytest.raises(InputError, match=message):
        tune(controller, ranges=ranges, **QUICK)


def test_the_command_prints_what_other_commands_take(capsys):
    flags = ["tune", "Fixed(replicas=1)", "--range", "p", "0.2", "1", "--effort", "0.02", "--quiet"]
    assert main(flags) == 0
    printed = load_controller(capsys.readouterr().out.strip())
    assert main([*flags, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["tuned"] == vars(printed)


@pytest.mark.parametrize("name", ["Fixed", "A1", "AK"])
def test_the_rivals_tune_on_one_channel(name):
    tuned = tune(name, channels=1, effort=0.002, progress=False)
    assert evaluate(tuned, channels=1, slots=2000).throughput > 0.05


def test_a_range_of_one_value_holds_it():
    assert tune("Fixed", ranges={"p": (0.5, 0.5), "replicas": [2]}, **QUICK).tuned == {
        "p": 0.5,
        "replicas": 2,
    }


def test_a_price_of_energy_buys_fewer_replicas_but_never_silence():
    free, priced, dear = (
        tune("Fixed", utilization=0.2, energy_price=price, **QUICK) for price in (0, 0.5, 5000)
    )
    assert free.replicas > priced.replicas == dear.replicas == 1
    assert evaluate(dear, utilization=0.2, slots=50_000).status == "ok"


class Fragile(A1):
    """With `recovers` it is A1, at a price in replicas. Without, it never leaves a jam."""

    def __init__(self, recovers, replicas=2):
        super().__init__()
        self.recovers, self.replicas = recovers, replicas

    def act(self, view):
        return super().act(view) if self.recovers else (1, self.replicas)


@pytest.mark.parametrize(("utilization", "recovers"), [(0.6, True), (0.05, False)])
def test_tuning_prefers_a_rule_that_recovers_unless_it_is_twice_as_bad(utilization, recovers):
    system = {"channels": 30, "utilization": utilization, "error_prob": 0.1}
    fragile, sound = (evaluate(Fragile(each), slots=20_000, **system) for each in (False, True))
    assert (fragile.status, sound.status) == ("metastable", "ok")
    assert sound.cost / fragile.cost > 1
    assert (sound.cost / fragile.cost < 2) == recovers
    tuned = tune(Fragile, ranges={"recovers": [False, True]}, **system, **QUICK)
    assert tuned.recovers == recovers


@pytest.mark.slow
def test_the_best_constant_under_rare_announcements_is_metastable():
    assert evaluate("Fixed-tuned(effort=1)", scenario="periodic").status == "metastable"
