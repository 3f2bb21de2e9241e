"""`mcra control` answers a line for a line, to programs that share no code with the package."""

import io
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from logged_runs import logged_run

import mcra_gym
from mcra_gym.cli import main

DOCS = Path(__file__).parents[2] / "docs"
MCRA = [sys.executable, "-m", "mcra_gym"]
BUFFERED = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}


@pytest.fixture
def control(capsys, tmp_path, monkeypatch):
    """Runs the command on some input, and returns its status, its lines and its errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def run(arguments, given=""):
        data = io.BytesIO(given if isinstance(given, bytes) else given.encode())
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(data), "ascii"))
        status = main(["control", *shlex.split(arguments)])
        output, errors = capsys.readouterr()
        return status, output.splitlines(), errors

    return run


def lines_of(log):
    return "".join(" ".join(map(str, slot.counts)) + "\n" for slot in log)


@pytest.mark.parametrize(("flag", "field"), [("", "announced"), ("--in-force", "in_force")])
def test_it_repeats_the_simulator_to_the_last_digit(control, flag, field):
    scenario = {"utilization_range": (0.8, 0.9), "channel_range": (3, 6), "feedback_delay": 2}
    first, log = logged_run("AK", scenario, 100)
    flags = (
        f"--error-prob 0.2 --channel-range 3 6 --feedback-delay 2 --first-channels {first} {flag}"
    )
    status, lines, errors = control(f"AK {flags}", lines_of(log[:-1]))
    assert (status, errors) == (0, "")
    answers = [(float(p), int(replicas)) for p, replicas in map(str.split, lines)]
    assert answers == [getattr(slot, field) for slot in log]


@pytest.mark.parametrize(
    "given",
    [
        "0 1 9 1\r\n2 3 5 2\r\n",
        "0 1 9 1\r2 3 5 2",
        "\ufeff0,1,9,1\n2, 3, 5, 2,\n",
        "\n  0\t1\t9\t1  \n\n,,,\n2;3;5;2\n\n",
        '# cell 7\n"Idle","Single","Collided","Delivered"\n"0","1","9","1"\n2 3 5 2 # é\n',
        "i s c N_s M\n0.0 1.000000e+00 9. +1 10\n2 3 5 2 10\n",
        "0 1 9 1\r\n2 3 5 2\r\n".encode("utf-16"),
    ],
)
def test_lines_may_be_written_in_many_ways(control, given):
    assert control("A1", given) == control("A1", "0 1 9 1\n2 3 5 2\n")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("6 3 1", "4 or 5 numbers, got 3"),
        ("6 3 1 2 10 1", "4 or 5 numbers, got 6"),
        ("6 3 0 2", "must be the 10 channels"),
        ("6 3 1 2.5", "'2.5' is not a whole number"),
        ("6 3 1 nan", "'nan' is not"),
        ("6 3 1 1e999", "'1e999' is not"),
        ("#DIV/0!,3,1,2", "'#DIV/0!' is not"),
        ("6,,3,1,2", "'' is not"),
        ("6,0 4,0", "'0 4' is not"),
        ("single idle collided delivered", "'single' is not"),
        ("7 " * 1000, "longer than 1,000"),
    ],
)
def test_a_bad_line_gets_its_number_and_cause(control, line, cause):
    status, lines, errors = control("A1", f"10 0 0 0\n\n{line}\n10 0 0 0\n")
    assert (status, lines) == (2, ["1.0 1", "1.0 1"])
    assert errors.startswith("mcra: error: line 3: ")
    assert cause in errors


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("HK", "is an oracle"),
        ("", "name a controller"),
        ("AK --traffic beta", "traffic is hidden"),
        ("AK --trace log.csv", "--trace is hidden"),
        ("AK --resume saved.json", "takes the controller and its keywords from saved.json"),
        ("AK --trusted", "only with --resume"),
        ("AK --save no/such/folder.json", "no/such/folder.json"),
    ],
)
def test_bad_arguments_are_refused_before_any_line(control, arguments, cause):
    status, lines, errors = control(arguments)
    assert (status, lines) == (2, [])
    assert cause in errors


def test_a_law_is_written_as_pairs(control):
    assert control("'Fixed(0.5, {2: 0.72, 3: 0.28})'")[1] == ["0.5 2:0.72 3:0.28"]


def test_what_a_controller_prints_is_no_answer(control):
    code = "print('hello')\nclass Loud:\n def act(self, view):\n  print('hm')\n  return 0.5, 2"
    Path("loud.py").write_text(code)
    assert control("loud:Loud", "10 0 0 0\n") == (0, ["0.5 2"] * 2, "hello\nhm\nhm\n")


def test_a_run_resumes_after_a_bad_line(control):
    _, log = logged_run("AK", "delayed", 40)
    whole = control("AK --scenario delayed", lines_of(log))[1]
    assert control("AK --scenario delayed --save s.json", lines_of(log[:25]) + "oops\n")[0] == 2
    assert "s.json exists" in control("AK --save s.json")[2]
    _, lines, errors = control("--resume s.json --save s.json", lines_of(log[25:]))
    assert lines == whole[25:]
    assert errors.startswith("mcra: resuming s.json at slot 25, with channels 10, load 0.206")
    assert mcra_gym.BaseStation.load("s.json").slot == 40


def test_a_controller_of_ones_own_resumes_only_if_trusted(control):
    Path("own.py").write_text("class Own:\n def act(self, view):\n  return 0.5, 2")
    assert control("own:Own --save s.json")[0] == 0
    del sys.modules["own"]
    status, lines, errors = control("--resume s.json")
    assert (status, lines, "own" in sys.modules) == (2, [], False)
    assert "--trusted" in errors
    assert control("--resume s.json --trusted")[:2] == (0, ["0.5 2"])


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="Windows ends a process without a signal")
def test_a_terminated_command_resumes_at_its_slot(control):
    pipes = dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
    with subprocess.Popen([*MCRA, "control", "A1", "--save", "s.json"], **pipes) as process:
        process.stdin.write(b"0 0 10 0\n" * 500)
        process.stdin.flush()
        *_, last = (process.stdout.readline().decode().strip() for _ in range(501))
        process.terminate()
        assert process.wait() == 128 + signal.SIGTERM
    _, lines, errors = control("--resume s.json")
    assert "at slot 500" in errors
    assert lines == [last]
    # Each collided channel adds 0.9/(e - 2) to A1's Z, and p = M/Z.
    assert float(last.split()[0]) == pytest.approx(10 / (1 + 5000 * 0.9 / (math.e - 2)))


STOPPED = """
import signal, mcra_gym
class Stopped(mcra_gym.Controller):
    begun = ended = 0
    def act(self, view):
        self.begun += 1
        if view.slot[0] == 3:
            signal.raise_signal(signal.{name})
        self.ended += 1
        return 0.5, 1
    def __getstate__(self):
        if self.begun > 1:
            signal.raise_signal(signal.{name})  # a second one, while it is being saved
        return vars(self)
"""


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGHUP"])
def test_a_signal_waits_for_the_decision_and_for_the_file(control, name):
    if not hasattr(signal, name):
        pytest.skip(f"this system has no {name}")
    Path("stopped.py").write_text(STOPPED.format(name=name))
    number = getattr(signal, name)
    before = signal.signal(number, signal.default_int_handler)  # it may have been ignored
    try:
        status = control("stopped:Stopped --save s.json", "10 0 0 0\n" * 9)[0]
    except SystemExit as stop:
        status = stop.code
    finally:
        assert signal.signal(number, before) is signal.default_int_handler
    station = mcra_gym.BaseStation.load("s.json", trusted=True)
    assert (status, station.slot) == (128 + number, 3)
    assert station.controller.begun == station.controller.ended == 4


def test_the_commands_of_the_manual_print_what_it_shows(control):
    page = (DOCS / "station.md").read_text("utf-8")
    examples = re.findall(r"(?m)^\$ printf '(.*)' \| mcra control (.*)\n([^$`]*)", page)
    assert examples
    for given, arguments, shown in examples:
        assert control(arguments, given.replace(r"\n", "\n")) == (0, shown.splitlines(), "")


def test_a_closed_pipe_ends_it_quietly():
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*MCRA, "control", "A1"], env=BUFFERED, **pipes) as process:
        assert process.stdout.readline().split() == [b"1.0", b"1"]
        process.stdout.close()
        process.stdin.write(b"10 0 0 0\n")
        process.stdin.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix" or not shutil.which("cc"), reason="needs a C compiler")
def test_a_simulator_in_c_gets_the_backlog_of_ak(tmp_path):
    program = tmp_path / "slotted_cell"
    subprocess.run(["cc", "-O2", "-o", program, DOCS / "slotted_cell.c", "-lm"], check=True)
    command = [program, "10", "0.15", "0.2", "50000", *MCRA, "control", "AK"]
    command += ["--load", "0.15", "--error-prob", "0.2"]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=BUFFERED, timeout=300)
    backlog, error = map(float, output.stdout.split())

    ours = mcra_gym.evaluate("AK", load=0.15)
    low, high = ours.backlog_ci
    half_width = math.hypot(1.96 * error, (high - low) / 2)  # the 95% interval of the difference
    assert abs(backlog - ours.backlog) < half_width < 0.06 * ours.backlog
