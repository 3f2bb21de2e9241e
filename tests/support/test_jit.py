"""Only the code at hand runs, and no failure of the cache stops it."""

import collections
import errno
import os
import pickle
import shutil
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

import mcra_gym
from mcra_gym.support import cache_folder, dispatcher
from mcra_gym.support.jit import entry_point, kernel

SOURCE = """
from mcra_gym.support.jit import inline, kernel

@inline
def scaled(x):
    return 2 * x

@kernel
def other(x):
    return scaled(x)

@kernel
def left_of(pair):
    return pair.left
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path / "mcra-gym"


@pytest.fixture
def load(monkeypatch):
    """Makes the module of kernels afresh, as a new process would."""

    def load_it(name="mcra_gym.sample_kernels"):
        module = types.ModuleType(name)
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(SOURCE, vars(module))
        return module

    return load_it


def run(function, *arguments):
    """The result, and whether its code came from the cache."""
    return function(*arguments), function.stats.cache_hits.total() > 0


def test_an_edit_to_any_source_file_is_compiled(folder, tmp_path):
    home = Path(mcra_gym.__file__).parent
    package = shutil.copytree(home, tmp_path / "mcra_gym", ignore=shutil.ignore_patterns("__py*"))
    (package / "sample.py").write_text(
        "from mcra_gym.scale import SCALE\nfrom mcra_gym.support.jit import kernel\n"
        "@kernel\ndef scaled(x):\n    return SCALE * x\n"
    )
    code = "from mcra_gym.sample import scaled; print(scaled(4), scaled.stats.cache_hits.total())"
    for scale, expected in ((2, "8 0"), (30, "120 0"), (2, "8 1")):
        (package / "scale.py").write_text(f"SCALE = {scale}")
        assert run_process(folder, code, tmp_path, PYTHONPATH="").stdout.strip() == expected


def test_nothing_is_stored_once_the_source_was_edited_under_a_process(load, folder, monkeypatch):
    monkeypatch.setattr(dispatcher, "source_digest", lambda: "edited")
    assert load().other(4) == 8
    assert not folder.exists()


def test_a_kernel_outside_the_package_is_never_stored(load, folder):
    assert load("sample_kernels").other(4) == 8
    assert not folder.exists()


def test_the_layout_of_a_record_counts(load):
    for names, expected in (("left right", 1), ("right left", 2)):
        records = np.array([(1, 2)], [(name, "i8") for name in names.split()])
        assert load().left_of(records[0]) == expected


def test_numbas_settings_count(load, monkeypatch):
    load().other(4)
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert run(load().other, 4) == (8, False)


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-9], lambda data: data[:999] + b"ruin" + data[1003:]],
)
def test_a_damaged_file_heals(load, folder, damage):
    load().other(4)
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [run(load().other, 4) for _ in range(2)] == [(8, False), (8, True)]


def test_the_file_of_another_variant_is_never_used(load, folder):
    load().other(4)
    (original,) = folder.iterdir()
    load().other(4.0)
    (edited,) = set(folder.iterdir()) - {original}
    edited.replace(original)
    assert run(load().other, 4) == (8, False)


def test_an_interrupted_write_leaves_nothing(load, folder, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", interrupt)
        with pytest.raises(KeyboardInterrupt):
            load().other(4)
    assert not list(folder.iterdir())
    assert run(load().other, 4) == (8, False)


def test_simultaneous_writers_never_mix_their_files():
    def write_and_read(writer):
        key = "ab"[writer % 2]
        cache_folder.write(key, key.encode() + bytes([writer]) * 100_000)
        content = cache_folder.read(key)
        return content[:1].decode() == key and content[1:] == content[1:2] * 100_000

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(write_and_read, range(24)))


def test_a_full_disk_runs_uncached(load, folder, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", refuse)
    assert load().other(4) == 8
    assert not list(folder.iterdir())


def test_the_folder_drops_what_was_used_longest_ago(folder, monkeypatch):
    monkeypatch.setattr(cache_folder, "MAX_BYTES", 3500)
    for age, key in enumerate("cba"):
        cache_folder.write(key, bytes(1000))
        os.utime(folder / f"{key}.nbc", (100 - age, 100 - age))
    assert cache_folder.read("a") == bytes(1000)
    cache_folder.write("d", bytes(1000))
    assert sorted(file.stem for file in folder.iterdir()) == ["a", "c", "d"]


def test_a_kernel_can_be_sent_to_a_worker(load):
    assert pickle.loads(pickle.dumps(load().other))(4) == 8


class Switched(collections.namedtuple("Fields", "number")):
    is_on = True


class SwitchedOff(Switched):
    is_on = False


def test_a_switch_leaves_out_the_code_that_it_turns_off():
    @kernel
    def inner(arguments):
        if arguments.is_on:
            return arguments.number.no_such_field
        return 2 * arguments.number

    @kernel
    def outer(arguments):
        return inner(arguments) + 6

    assert entry_point(outer, SwitchedOff(1))(Switched(4)) == 14
    with pytest.raises(numba.TypingError, match="no_such_field"):
        outer(Switched(1))


EVERY_FEATURE = """
import sys
import numpy as np
from mcra_gym.support.intrinsics import count_bits, move
from mcra_gym.support.jit import allocating, entry_point, inline, kernel

__name__ = "mcra_gym.sample_kernels"
sys.modules[__name__] = sys.modules["__main__"]

@inline
def shift(vector):
    move(vector[1:], vector, 2)

@kernel
def work(vector, scale, is_on):
    if is_on:
        shift(vector)
    return scale * (count_bits(vector[0]) + count_bits(vector[2])) / 2

vector = allocating(lambda: np.arange(-1, 2) * 7)()
print(entry_point(work, vector, 1.0, True)(vector, 3, True), vector.tolist())
"""
RESULT = "93.0 [-7, -7, 0]\n"  # −7 has 62 ones


def run_process(folder, code, root=Path(mcra_gym.__file__).parents[1], **settings):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(folder.parent)} | settings
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=settings, cwd=root, capture_output=True, text=True)


def test_a_second_process_loads_what_the_first_compiled_even_with_the_jit_disabled(folder):
    code = EVERY_FEATURE + "print(work.stats.cache_hits.total())"
    for hits in "01":
        done = run_process(folder, code, NUMBA_DISABLE_JIT="1", PYTHONHASHSEED=hits)
        assert done.stdout == f"{RESULT}{hits}\n", done.stderr
        assert done.stderr.count("NUMBA_DISABLE_JIT") == 1
