"""Receivers and laws of K in benchmarks, sweeps, tuning and commands."""

import runpy

import pytest
from own_receivers import multipacket

import mcra_gym
from mcra_gym.cli import main

QUICK = {"slots": 2000, "progress": False}
SCRIPT = """
import numpy as np
import mcra_gym

MOST = {most}

@mcra_gym.receiver(memory=1)
def mine(slot, memory, random):
    load = np.bincount(slot.channel, minlength=slot.channels)
    return load, slot.intact & (load[slot.channel] <= MOST)
"""


@pytest.mark.slow
def test_a_parameter_of_a_receiver_is_an_axis(tmp_path):
    suite = mcra_gym.grid(receiver=[multipacket(most=most) for most in (2, 1)], channels=2)
    assert list(suite) == [f"M=2 receiver=multipacket(most={most})" for most in (2, 1)]
    comparison = mcra_gym.benchmark(["AK"], suite, reference="AK", workers=1, **QUICK)
    assert [row["receiver.most"] for row in comparison.rows] == [2, 1]
    (panel,) = comparison.plot(across="receiver.most").axes
    assert panel.lines[0].get_xdata().tolist() == [1, 2]


@pytest.mark.slow
def test_workers_run_a_script_s_receiver_and_an_edit_meets_no_stale_score(tmp_path):
    def backlogs(most, **options):
        (tmp_path / "script.py").write_text(SCRIPT.format(most=most))
        mine = runpy.run_path(str(tmp_path / "script.py"), run_name="__main__")["mine"]
        suite = {"mine": {"receiver": mine, "channels": 2}}
        return [
            row["backlog"]
            for row in mcra_gym.benchmark(["A1", "AK"], suite, **QUICK, **options).rows
        ]

    first = backlogs(1, workers=2, out=tmp_path / "scores")
    assert first == backlogs(1, workers=1)
    with pytest.raises(mcra_gym.InputError, match="overwrite"):
        backlogs(2, workers=1, out=tmp_path / "scores")
    edited = backlogs(2, workers=2, out=tmp_path / "scores", overwrite=True)
    assert edited == backlogs(2, workers=1) != first


@pytest.mark.slow
def test_the_command_line_sweeps_receivers_and_says_why_there_is_no_bound(tmp_path, capsys):
    receivers = ["none", "Jammer(1, switch_prob=0.1)", "own_receivers:multipacket(most=2)"]
    quick = ["--channels", "2", "--slots", "1000", "--workers", "1", "--out", str(tmp_path)]
    assert main(["benchmark", "A1", *quick, "--receiver", *receivers]) == 0
    output = " ".join(capsys.readouterr().out.split())
    assert "the receiver has memory" in output
    assert "K common to all devices" in output
    assert len({row["scenario"] for row in mcra_gym.load_benchmark(tmp_path).rows}) == 3


@pytest.mark.slow
def test_a_tuned_law_beats_each_of_its_values():
    frame = {"channels": 60, "load": 0.7, "error_prob": 0, "cancellation": True, "max_attempts": 1}
    ranges = {"replicas": {2, 3, 8}}
    tuned = mcra_gym.tune("Fixed(p=1)", ranges=ranges, effort=0.02, progress=False, **frame)
    assert sum(tuned.replicas.values()) == pytest.approx(1)
    ours, *common = (
        mcra_gym.evaluate(each, slots=40_000, warmup=0, **frame).loss
        for each in (tuned, "Fixed(replicas=2)", "Fixed(replicas=3)", "Fixed(replicas=8)")
    )
    assert ours < min(common)


def test_a_recording_takes_a_receiver_and_a_law():
    law = "Fixed(replicas={1: 0.5, 3: 0.5})"
    plain, jammed = (
        mcra_gym.record(law, receiver=r, slots=50, runs=8) for r in (None, "Jammer(10, 1)")
    )
    assert jammed.backlog.mean() > plain.backlog.mean()
