"""Only the code at hand runs, and no failure of the cache or of Numba's private parts stops it."""

import cProfile
import errno
import importlib
import os
import pickle
import pkgutil
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

import mcra_gym.baselines
from mcra_gym.support import cache_folder, numba_pipeline
from mcra_gym.support.code_digest import _read_bytecode, code_digest
from mcra_gym.support.jit import entry_point, kernel

SOURCE = """
from typing import NamedTuple
import numba, numba.extending, numpy as np
from mcra_gym.support import checks
from mcra_gym.support.jit import inline, kernel

SCALE = 2
TABLE = np.array([0, 100])

class Pair(NamedTuple):
    left: int
    right: int

@numba.extending.intrinsic
def combine(context, a, b):
    return a(a, a), lambda context, builder, signature, values: builder.add(*values)

@inline
def scaled(x):
    return SCALE * x

@kernel
def total(x):
    return combine(scaled(x), TABLE[1]) + checks.MAX_CHANNELS

@kernel
def other(x):
    return scaled(x)

@kernel
def left_of(pair):
    return pair.left
"""
TOTAL_OF_4 = 2 * 4 + 100 + 1024


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path / "mcra-gym"


@pytest.fixture
def load(monkeypatch):
    """Makes the module of kernels afresh, as a new process would."""

    def load_it(source=SOURCE):
        module = types.ModuleType("sample_kernels")
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(source, vars(module))
        return module

    return load_it


def run(function, *arguments):
    """The result, and whether its code came from the cache."""
    return function(*arguments), function.stats.cache_hits.total() > 0


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("SCALE * x", "SCALE + x", TOTAL_OF_4 - 2),
        ("SCALE = 2", "SCALE = 3", TOTAL_OF_4 + 4),
        ("[0, 100]", "[0, 101]", TOTAL_OF_4 + 1),
        ("builder.add", "builder.sub", TOTAL_OF_4 - 200),
    ],
)
def test_an_edit_to_anything_that_a_kernel_reaches_is_compiled(load, old, new, expected):
    assert run(load().total, 4) == (TOTAL_OF_4, False)
    assert run(load(SOURCE.replace(old, new)).total, 4) == (expected, False)
    assert run(load().total, 4) == (TOTAL_OF_4, True)


def test_an_edit_to_anything_else_costs_no_compilation(load):
    load().total(4)
    edited = "# A comment.\n" + SOURCE.replace("return scaled(x)", "return -x")
    assert run(load(edited).total, 4) == (TOTAL_OF_4, True)


def test_a_profiler_costs_no_compilation(load):
    load().total(4)
    module = load()
    with cProfile.Profile():
        module.scaled(1)
        module.scaled(1)
    _read_bytecode.cache_clear()
    assert run(module.total, 4) == (TOTAL_OF_4, True)


def test_a_constant_of_another_module_counts(load, monkeypatch):
    load().total(4)
    monkeypatch.setattr("mcra_gym.support.checks.MAX_CHANNELS", 1000)
    assert load().total(4) == TOTAL_OF_4 - 24


def test_the_order_of_a_named_tuples_fields_counts(load):
    first = load()
    assert first.left_of(first.Pair(1, 2)) == 1
    swapped = load(SOURCE.replace("left: int\n    right: int", "right: int\n    left: int"))
    assert swapped.left_of(swapped.Pair(1, 2)) == 2
    again = load()
    assert run(again.left_of, again.Pair(1, 2)) == (1, True)


def test_the_layout_of_a_record_counts(load):
    for names, expected in (("left right", 1), ("right left", 2)):
        records = np.array([(1, 2)], [(name, "i8") for name in names.split()])
        assert load().left_of(records[0]) == expected


def test_numbas_settings_count(load, monkeypatch):
    load().other(4)
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert run(load().other, 4) == (8, False)


def test_the_options_of_a_callee_count(load):
    load().other(4)
    assert run(load(SOURCE.replace("@inline", "@kernel")).other, 4) == (8, False)


def test_a_patch_never_reaches_a_later_process(load):
    patched = load()
    patched.scaled = kernel(lambda x: -x)
    assert patched.other(4) == -4
    assert load().other(4) == 8


def test_a_callee_compiled_under_a_patch_is_not_used_once_the_patch_is_undone(load):
    module = load()
    module.SCALE = 10
    assert module.other(4) == 40
    module.SCALE = 2
    assert module.total(4) == TOTAL_OF_4
    assert run(load().total, 4) == (TOTAL_OF_4, True)


@pytest.mark.parametrize("decorator", ["numba.njit", "numba.extending.register_jitable"])
def test_a_callee_that_numba_keeps_compiled_is_never_stored(load, folder, decorator):
    module = load(SOURCE.replace("@inline", f"@{decorator}"))
    assert module.other(4) == 8
    assert not folder.exists()


def test_a_patch_during_a_compilation_is_not_stored(load, folder):
    module = load(SOURCE.replace("    return a(a, a)", "    TABLE[0] += 1\n    return a(a, a)"))
    assert module.total(4) == TOTAL_OF_4
    assert not folder.exists()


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
    load(SOURCE.replace("SCALE = 2", "SCALE = 3")).other(4)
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


def test_every_kernel_of_the_package_has_a_digest():
    """One without would be compiled anew in each process."""
    importlib.import_module("mcra_gym.envs.engine")
    for found in pkgutil.walk_packages(mcra_gym.baselines.__path__, "mcra_gym.baselines."):
        importlib.import_module(found.name)
    modules = [module for name, module in sys.modules.items() if name.startswith("mcra_gym.")]
    values = (value for module in modules for value in vars(module).values())
    kernels = set(filter(numba.extending.is_jitted, values))
    assert len(kernels) > 100
    assert [each for each in kernels if code_digest(each) is None] == []


def test_a_kernel_can_be_sent_to_a_worker(load):
    assert pickle.loads(pickle.dumps(load().other))(4) == 8


def test_a_switch_leaves_out_the_code_that_it_turns_off():
    @kernel
    def inner(number, is_on):
        if is_on:
            return number.no_such_field
        return 2 * number

    @kernel
    def outer(number, is_on):
        return inner(number, is_on) + inner(3, is_on)

    assert entry_point(outer, 1, False)(4, False) == 14
    with pytest.raises(numba.TypingError, match="no_such_field"):
        entry_point(outer, 1, True)


@pytest.mark.parametrize("name", ["IRProcessing", "build_definitions", "SimpleNamespace"])
def test_a_shortcut_that_fails_gives_way_to_the_usual_pipeline(load, monkeypatch, request, name):
    monkeypatch.setattr(numba_pipeline, name, None)
    numba_pipeline._shortcuts_work.cache_clear()
    request.addfinalizer(numba_pipeline._shortcuts_work.cache_clear)
    assert load().total(4) == TOTAL_OF_4
    assert not numba_pipeline._shortcuts_work()


EVERY_FEATURE = """
import numpy as np
from mcra_gym.support.jit import allocating, count_bits, entry_point, inline, kernel, move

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

WITHOUT_NRT = "from numba.core.options import DefaultOptions; del DefaultOptions._nrt\n"
WITHOUT_NRT += "from numba.core.cpu import CPUTargetOptions; del CPUTargetOptions.__base__._nrt"


def run_process(folder, code, **settings):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(folder.parent)} | settings
    command, root = [sys.executable, "-c", code], Path(mcra_gym.__file__).parents[1]
    return subprocess.run(command, env=settings, cwd=root, capture_output=True, text=True)


def test_a_second_process_loads_what_the_first_compiled_even_with_the_jit_disabled(folder):
    code = EVERY_FEATURE + "print(work.stats.cache_hits.total())"
    for hits in "01":
        done = run_process(folder, code, NUMBA_DISABLE_JIT="1", PYTHONHASHSEED=hits)
        assert done.stdout == f"{RESULT}{hits}\n", done.stderr
        assert done.stderr.count("NUMBA_DISABLE_JIT") == 1


@pytest.mark.parametrize(
    "removal",
    [WITHOUT_NRT, "import numba.core.untyped_passes as passes; del passes.IRProcessing"],
    ids=["_nrt", "IRProcessing"],
)
def test_without_a_private_part_of_numba_everything_compiles_the_plain_way(folder, removal):
    done = run_process(folder, removal + EVERY_FEATURE)
    assert done.stdout == RESULT, done.stderr
    assert "compiles slowly" in done.stderr
    assert not folder.exists()
