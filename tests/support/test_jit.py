"""Numba's cache is a convenience: no failure of it stops a kernel."""

import errno
import importlib

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from mcra_gym.support.jit import entry_point, kernel


@pytest.fixture
def load_kernel(tmp_path, monkeypatch):
    """Imports a kernel afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    path = tmp_path / "doubling.py"
    path.write_text(
        "from mcra_gym.support.jit import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    return lambda: importlib.reload(importlib.import_module("doubling")).double


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_heals(load_kernel, tmp_path, suffix, kept):
    load_kernel()(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept])
    for hits in (0, 1):
        double = load_kernel()
        assert (double(4), double.stats.cache_hits.total()) == (8, hits)


def test_a_full_disk_runs_uncached(load_kernel, tmp_path, monkeypatch):
    def refuse(self, path):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", refuse)
    assert load_kernel()(4) == 8
    assert not list(tmp_path.rglob("*.nb?"))


def test_a_switch_leaves_out_the_code_that_it_turns_off(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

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
