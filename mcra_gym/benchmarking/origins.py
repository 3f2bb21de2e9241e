"""Tells the user's own code from that of Python, installed libraries and this package."""

import functools
import glob
import hashlib
import importlib.util
import sys
import sysconfig
from pathlib import Path
from typing import Any

from mcra_gym.support.storage import source_files, source_folders

_OWN_AND_STANDARD = [
    folder.resolve() for folder in (*source_folders(), Path(sysconfig.get_path("stdlib")))
]

# The version number is not enough, because an edited clone keeps it.
PACKAGE_DIGEST = hashlib.sha256(b"".join(source_files())).hexdigest()


def is_shipped(module_name: Any) -> bool:
    return str(module_name).partition(".")[0] == "mcra_gym"


def is_users(module_name: Any) -> bool:
    """Whether a module is Python code that is not installed, such as a script or a notebook."""
    package = module_name.partition(".")[0] if isinstance(module_name, str) else ""
    if package in ("", "__main__"):
        return True
    if is_shipped(package):
        return False
    path = _file_of(module_name) or _file_of(package)
    if path is None:  # built in, made at run time, or a folder without __init__.py
        return package not in sys.stdlib_module_names
    return is_users_file(path)


@functools.cache
def is_users_file(path: str) -> bool:
    """A compiled extension cannot be copied, so it counts as installed wherever it lies."""
    folders = Path(path).resolve().parents
    return path.endswith(".py") and not any(map(_holds_installed_code, folders))


def class_settings(kind: type) -> list[str]:
    """The constants and method names of a class's installed bases, which a user may have patched.

    Another process imports these classes afresh, and so would not see the patch.
    """
    settings = []
    for base in (base for base in kind.__mro__[:-1] if not is_users(base.__module__)):
        for name, value in sorted(vars(base).items()):
            if callable(value) and hasattr(value, "__code__") and "annotate" not in name:
                settings.append(f"{base.__name__}.{name}={value.__module__}.{value.__qualname__}")
            elif isinstance(value, int | float | str | None) and not name.startswith("__"):
                settings.append(f"{base.__name__}.{name}={value!r}")
    return settings


@functools.cache
def _holds_installed_code(folder: Path) -> bool:
    if folder in _OWN_AND_STANDARD or folder.name in ("site-packages", "dist-packages"):
        return True
    return any(folder.parent.glob(f"{glob.escape(folder.name)}-*.dist-info"))  # pip's --target


def _file_of(module_name: str) -> str | None:
    if module := sys.modules.get(module_name):
        return getattr(module, "__dict__", {}).get("__file__")
    if "." in module_name:  # looking for it would import its package
        return None
    spec = importlib.util.find_spec(module_name)
    return spec.origin if spec and spec.has_location else None
