"""The files that keep compiled kernels between processes.

There is no index and no lock. A file is named after its key, appears only once it is whole, and
starts with a checksum of its key and content. So it is either right for its key, or is not used.
"""

import contextlib
import hashlib
import os
import sys
from pathlib import Path

import numba

from mcra_gym.support.storage import atomically

MAX_BYTES = 256 * 2**20  # past this, the files that were used longest ago are removed
_SUFFIX = ".nbc"
_CHECKSUM_BYTES = 32


def read(key: str) -> bytes | None:
    for folder in _folders():
        path = folder / f"{key}{_SUFFIX}"
        try:
            stored = path.read_bytes()
        except OSError:
            continue
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum == _checksum(key, content):
            with contextlib.suppress(OSError):  # the folder may be read-only
                os.utime(path)
            return content
    return None


def write(key: str, content: bytes) -> None:
    """Store `content` in the first folder that takes it, if any does."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with atomically(folder / f"{key}{_SUFFIX}") as partial:
                partial.write_bytes(_checksum(key, content) + content)
            _trim(folder)
            return


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _folders() -> list[Path]:
    """In NUMBA_CACHE_DIR if that is set. Otherwise in the package, then in the user's cache."""
    if chosen := getattr(numba.config, "CACHE_DIR", ""):
        return [Path(chosen, "mcra-gym")]
    folders = [Path(__file__).parents[1] / "__pycache__" / "kernels"]
    named = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    with contextlib.suppress(RuntimeError):  # no home folder
        folders.append(Path(named or Path.home() / usual, "mcra-gym"))
    return folders


def _trim(folder: Path) -> None:
    """Keep the folder within `MAX_BYTES`, counting the partial files of killed writers."""
    files = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):  # another process has removed it
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MAX_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
