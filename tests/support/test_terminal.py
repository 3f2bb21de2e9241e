import contextlib
import io

import pytest

from mcra_gym.cli import main
from mcra_gym.reports.watching import watch
from mcra_gym.support.terminal import Table


def printed(encoding, action):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(console), contextlib.suppress(SystemExit):
        assert not action()
    assert console.errors == "strict"
    console.flush()
    return console.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("evaluate --help", r"--error-prob \u03b3"),
        ("train --help", r"--load \u03bb"),
        ("evaluate H1 --slots 1000", "backlog"),
        ("watch H1 --slots 5", "backlog"),
    ],
)
def test_commands_run_in_any_encoding(encoding, command, expected):
    assert expected in printed(encoding, lambda: main(command.split()))


def test_watching_from_python_runs_in_any_encoding():
    assert "backlog" in printed("ascii", lambda: watch("H1", slots=5))


def test_a_table_stays_aligned_and_keeps_what_the_encoding_has():
    table = Table("γ", ["name", "value"], [["γ é 日", "1"], ["plain", "2"]])
    first, second = printed("cp1252", table.show).splitlines()[-3:-1]
    assert r"\u03b3 é \u65e5" in first
    assert first.rindex("1") == second.index("2")
