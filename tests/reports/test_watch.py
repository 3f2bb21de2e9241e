import re

import numpy as np
import pytest
from PIL import Image

from mcra_gym import InputError
from mcra_gym.baselines import AK
from mcra_gym.rendering import picture
from mcra_gym.reports import watching
from mcra_gym.reports.watching import watch


class Silent:
    def act(self, view):
        return 0.0, 1


class Failing:
    def act(self, view):
        return (2.0 if view.slot[0] == 3 else 1.0), 1


def last_frame(path):
    with Image.open(path) as gif:
        gif.seek(gif.n_frames - 1)
        return np.array(gif.convert("RGB"))


def test_a_pipe_gets_only_the_last_frame(capsys):
    watch(["A1", "HK"], slots=30)
    output = capsys.readouterr().out
    assert re.findall(r"slot \d+", output) == ["slot 30"]
    assert re.search(r"A1 +HK \(oracle\)", output)
    assert "\x1b" not in output


def test_the_mean_is_over_all_slots_so_far(capsys):
    watch(Silent, traffic=[4, 0, 2, 0], slots=4)
    assert "mean backlog 5.00" in capsys.readouterr().out


def test_controllers_meet_the_same_traffic_and_the_seed_changes_it(capsys):
    watch([Silent, Silent], seed=1)
    watch([Silent], seed=2)
    first, second, reseeded = re.findall(r"mean backlog (\S+)", capsys.readouterr().out)
    assert first == second != reseeded


def test_the_backlog_scale_is_common(capsys):
    watch("AK", utilization=0.8)
    watch(["AK", Silent], utilization=0.8)
    alone, beside = re.findall(r"^(.{48}) backlog", capsys.readouterr().out, re.MULTILINE)
    assert max(alone) > max(beside) == "▁"


@pytest.mark.parametrize("width", [30, 80, 200])
def test_a_terminal_gets_every_frame_within_its_width(width, capsys, monkeypatch):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": str(width)}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(watching.time, "sleep", lambda seconds: None)
    watch(["A1", "AK", "H1", "HK"], slots=3)
    output = re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", capsys.readouterr().out)
    assert set(re.findall(r"slot (\d)", output)) == {"1", "2", "3"}
    assert "HK (oracle)" in output
    assert max(map(len, output.splitlines())) <= width


def test_a_gif_is_compact_and_has_a_frame_for_each_slot(tmp_path):
    path = tmp_path / "new" / "race.gif"
    watch(["A1", "AK"], utilization=0.7, slots=100, gif=path)
    assert list(path.parent.iterdir()) == [path]
    assert path.stat().st_size < 800_000
    with Image.open(path) as gif:
        assert (gif.n_frames, gif.size, gif.info["loop"]) == (100, (896, 416), 0)


def test_a_gif_keeps_the_cells_exactly(tmp_path, monkeypatch):
    watch("AK", slots=60, gif=tmp_path / "one.gif")
    drawn = []
    monkeypatch.setattr(watching, "save_gif", lambda frames, path: drawn.extend(frames))
    watch("AK", slots=60, gif=tmp_path / "unused.gif")
    cells = slice(picture.GRID_TOP, picture.GRID_TOP + picture.GRID_HEIGHT)
    assert np.array_equal(last_frame(tmp_path / "one.gif")[cells], np.array(drawn[-1])[cells])


def test_four_controllers_take_two_rows(tmp_path):
    watch(["A1", "AK", "H1", "HK"], scenario="varying", slots=1, gif=tmp_path / "four.gif")
    assert last_frame(tmp_path / "four.gif").shape == (804, 896, 3)


def test_a_failure_leaves_the_old_file(tmp_path):
    path = tmp_path / "old.gif"
    path.write_bytes(b"old")
    with pytest.raises(InputError, match="p must be"):
        watch(Failing, gif=path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


@pytest.mark.parametrize(
    ("controllers", "keywords", "message"),
    [
        ([], {}, "number of controllers must be .* from 1 to 6"),
        (["AK"] * 7, {}, "number of controllers"),
        (["ak"], {}, "Did you mean 'AK'"),
        ([AK()] * 2, {}, "only once"),
        ("AK", {"slots": 0}, "slots must be"),
        ("AK", {"slots": 501, "gif": "a.gif"}, "slots of a GIF must be .* to 500"),
        ("AK", {"gif": "a.png"}, "ends in .gif"),
        ("AK", {"gif": "folder.gif", "slots": 1}, "cannot write folder.gif"),
        ("AK", {"seed": -1}, "seed must be"),
        ("AK", {"slot": 5}, "Did you mean 'slots'"),
    ],
)
def test_bad_input_is_refused(controllers, keywords, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder.gif").mkdir()
    with pytest.raises(InputError, match=message):
        watch(controllers, **keywords)
    assert [path.name for path in tmp_path.iterdir()] == ["folder.gif"]
