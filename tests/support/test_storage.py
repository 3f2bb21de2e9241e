import errno
import json
import subprocess
import sys

import filelock
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra import numpy as arrays

from mcra_gym import InputError
from mcra_gym.support import plotting, storage

NUMBERS = arrays.boolean_dtypes() | arrays.integer_dtypes() | arrays.floating_dtypes()


@settings(derandomize=True, deadline=None, max_examples=50)
@given(arrays.arrays(NUMBERS, arrays.array_shapes(min_dims=0, max_side=3)))
def test_numpy_numbers_are_written_as_their_values(array):
    expected = np.where(np.isfinite(array), array.astype(object), None)
    written = json.loads(storage.to_json({np.int8(1): array, "each": tuple(array.flat)}))
    assert written == {"1": expected.tolist(), "each": list(expected.flat)}


@pytest.mark.parametrize(
    "error", [OSError(errno.ENOSPC, "No space left"), OSError("No space left")]
)
def test_a_failed_write_names_its_file_and_keeps_the_old_one(tmp_path, error):
    def write_half():
        with storage.atomically(path) as partial:
            partial.write_text("ha")
            raise error

    storage.write_text(path := tmp_path / "results.csv", "old")
    with pytest.raises(OSError, match="No space left") as raised:
        write_half()
    assert "results.csv" in str(raised.value)
    assert raised.value.errno == error.errno
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_failed_write_does_not_name_its_partial_file(tmp_path):
    with pytest.raises(FileNotFoundError) as raised:
        storage.write_text(path := tmp_path / "missing" / "results.csv", "new")
    assert raised.value.filename == str(path)


def test_only_partial_files_of_the_given_names_are_removed(tmp_path):
    (tmp_path / "jobs").mkdir()
    kept = {".notes.20260101.txt", "checkpoint.zip", ".checkpoint.old.zip", "jobs/.mine.old.json"}
    for name in (*kept, ".checkpoint.0badc0de.zip", "jobs/.score-1.0badc0de.json"):
        (tmp_path / name).touch()
    storage.remove_partials(tmp_path, "checkpoint.zip", "jobs/*.json")
    assert {file.relative_to(tmp_path).as_posix() for file in tmp_path.rglob("*.*")} == kept


def test_a_folder_is_held_until_its_holder_is_killed(tmp_path):
    code = """if True:
        import sys
        from mcra_gym.support import plotting, storage
        with storage.exclusive(sys.argv[1]):
            print(flush=True)
            input()"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="in use"), storage.exclusive(tmp_path):
            pass
        holder.kill()
    for _ in range(2):
        with storage.exclusive(tmp_path) as folder:
            assert folder == tmp_path


def test_a_file_system_without_locks_is_used_with_a_warning(tmp_path, monkeypatch):
    def refuse(*arguments, **keywords):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.warns(UserWarning, match="cannot lock"), storage.exclusive(tmp_path) as folder:
        assert folder == tmp_path


def test_without_flock_a_killed_run_on_another_host_keeps_nobody_out(tmp_path, monkeypatch):
    def missing(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", missing)
    (tmp_path / ".lock").write_text("4242\nanother-host\n")  # as filelock's fallback leaves it
    with pytest.warns(UserWarning, match="cannot lock"), storage.exclusive(tmp_path) as folder:
        assert folder == tmp_path


@pytest.mark.parametrize("suffix", plotting.FORMATS)
def test_a_figure_that_does_not_fit_the_disk_names_its_file(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    figure, _ = plotting.new_figure(3.5, 2)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match=f"figure.{suffix}"):
            plotting.save(figure, tmp_path / f"figure.{suffix}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
