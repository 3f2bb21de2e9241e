import contextlib
import io
import json

import pytest

from mcra_gym.cli import main
from mcra_gym.reports.watching import watch
from mcra_gym.support.terminal import Table, any_encoding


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
        ("evaluate --help", "--error-prob gamma"),
        ("train --help", "--load lambda"),
        ("evaluate H1 --slots 1000", "backlog"),
        ("watch H1 --slots 5", "#####"),
    ],
)
def test_commands_run_in_any_encoding(encoding, command, expected):
    assert expected in printed(encoding, lambda: main(command.split()))


def test_watching_from_python_runs_in_any_encoding():
    assert "#####" in printed("ascii", lambda: watch("H1", slots=5))


def test_a_table_stays_aligned_and_keeps_what_the_encoding_has():
    table = Table("γ", ["name", "value"], [["γ é 日", "1"], ["plain", "2"]])
    first, second = printed("cp1252", table.show).splitlines()[-3:-1]
    assert r"gamma é \u65e5" in first
    assert first.rindex("1") == second.index("2")


def test_json_stays_json():
    action = any_encoding()(lambda: print(json.dumps("é日😀", ensure_ascii=False)))
    assert json.loads(printed("ascii", action)) == "é日😀"
