"""Files that survive a kill, and say which format they are in."""

import contextlib
import hashlib
import importlib.metadata
import json
import math
import os
import platform
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mcra_gym.support.checks import InputError

_PACKAGES = ("mcra-gym", "gymnasium", "numpy", "numba", "scipy")
_TRAINING_PACKAGES = ("stable-baselines3", "sb3-contrib", "torch")


def check_outputs(
    outputs: Iterable[str | Path | None],
    inputs: Iterable[Path | int],
    overwrite: bool,
    is_ours: Callable[[Path], bool] = lambda path: False,
) -> None:
    """Refuse, before any long work, to write where something would be lost.

    An output that exists needs `overwrite`, unless it `is_ours`: made earlier for this purpose.
    None may be an input or a folder around one, under whatever name. An input may be the
    descriptor of an open file.
    """
    paths = [Path(output) for output in outputs if output is not None]
    places = [os.path.realpath(path) for path in paths]
    existing = [path for path in paths if os.path.lexists(path)]
    holders = {holder for source in inputs for holder in _holders(source)} if existing else ()
    for path, place in zip(paths, places, strict=True):
        if places.count(place) > 1:
            raise InputError(f"{path} is named for two outputs, which need a file of their own")
    for path in existing:
        if _identity(path) in holders:
            raise InputError(f"{path} is or holds an input of this command: choose another name")
    for path in existing:
        if not (overwrite or is_ours(path)):
            raise InputError(f"{path} exists: choose another name, or pass --overwrite")


def _holders(source: Path | int) -> list[tuple[int, int]]:
    """The identities of a file that exists, and of the folders around it."""
    if _identity(source) is None:
        return []
    folders = () if isinstance(source, int) else source.resolve().parents
    return [identity for identity in map(_identity, (source, *folders)) if identity]


def _identity(file: Path | int) -> tuple[int, int] | None:
    """What all names of one file share, links included."""
    try:
        status = os.stat(file)  # noqa: PTH116  (also takes a descriptor)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` only once it is whole."""
    partial = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        with naming(path, instead_of=partial):
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def remove_partials(folder: Path, *names: str) -> None:
    """Remove the half-written files that a kill left for `names`, such as `jobs/*.json`.

    Hold the folder with `exclusive` first, or this may remove a file that is being written.
    """
    for name in map(Path, names):
        pattern = name.with_name(f".{name.stem}.{'[0-9a-f]' * 8}{name.suffix}")
        for partial in folder.glob(pattern.as_posix()):
            partial.unlink(missing_ok=True)


@contextlib.contextmanager
def naming(path: Path, instead_of: Path | None = None) -> Iterator[None]:
    """Add `path` to an `OSError` that names no file, such as that of a full disk."""
    try:
        yield
    except OSError as error:
        if error.filename is not None and str(error.filename) != str(instead_of):
            raise
        if error.errno is None:
            raise OSError(f"cannot write {path}: {error}") from error
        raise OSError(error.errno, error.strerror, str(path)) from error


@contextlib.contextmanager
def exclusive(folder: str | Path, lock_name: str = ".lock") -> Iterator[Path]:
    """Make `folder` and keep other runs out of it, or refuse if one is there.

    The operating system holds the lock, so it ends with its process however that ends. The empty
    file that stays behind means nothing.
    """
    import filelock

    folder = make_folder(folder)
    # Where the system has no locks, filelock would mark the folder with a file instead. That file
    # outlives a killed run, and would then keep every other host out for good.
    has_fallback = hasattr(filelock.FileLock, "fallback_to_soft")
    options: dict[str, Any] = {"fallback_to_soft": False} if has_fallback else {}
    lock = filelock.FileLock(folder / lock_name, **options)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"{folder} is in use by another run: wait for it, stop it, or choose another folder"
        ) from None
    except (NotImplementedError, OSError) as error:  # as on some network file systems
        message = f"cannot lock {folder}, so see that no other run uses it: {error}"
        warnings.warn(message, stacklevel=3)
    try:
        yield folder
    finally:
        lock.release()


def write_text(path: Path, text: str) -> None:
    with atomically(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON, in which an infinite number is null."""
    content = _finite(without_numpy(value))
    return json.dumps(content, indent=indent, ensure_ascii=False, allow_nan=False)


def without_numpy(value: Any) -> Any:
    """`value` with Python's numbers and lists in the place of NumPy's, at any depth."""
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.ndarray | np.generic):
        return without_numpy(value.tolist())
    if isinstance(value, dict):
        return {without_numpy(key): without_numpy(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(without_numpy, value))
    return value


def write_document(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    header = {"format": f"mcra-gym {kind}", "format_version": version}
    write_text(path, to_json(header | content, indent=1) + "\n")


def read_document(path: Path, kind: str, version: int, keys: tuple[str, ...]) -> dict[str, Any]:
    """Read what `write_document` wrote in format `version` or an earlier one."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeError as error:
        raise InputError(f"{path} is damaged, or not saved as UTF-8: {error}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: it is not JSON ({error})") from error
    if not isinstance(content, dict) or content.get("format") != f"mcra-gym {kind}":
        raise InputError(f"{path} is not an mcra-gym {kind} file")
    found = content.get("format_version")
    if type(found) is float and found.is_integer():  # as some JSON tools write it back
        found = int(found)
    if type(found) is int and found > version:
        raise InputError(
            f"{path} has format version {found}, and this mcra-gym reads up to {version}: "
            "upgrade mcra-gym"
        )
    missing = [key for key in keys if key not in content]
    if missing or type(found) is not int:
        raise InputError(f"{path} is damaged: it has no valid {[*missing, 'format_version'][0]!r}")
    return content


def make_folder(path: str | Path) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from error
    return Path(path)


def source_folders() -> list[Path]:
    """In a checkout, baselines/ and agents/ lie beside the package."""
    package = Path(__file__).parents[1]
    beside = () if (package / "baselines").exists() else ("baselines", "agents")
    return [package, *(package.parent / name for name in beside)]


def source_digest() -> str:
    """A hash of the package's source files. Its version would not do: an edited clone keeps it."""
    files = (path for top in source_folders() for path in sorted(top.rglob("*.py")))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES + _TRAINING_PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[package] = importlib.metadata.version(package)
    return found


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
