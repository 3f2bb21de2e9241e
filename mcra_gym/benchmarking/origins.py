"""Tells the user's own code and files from those of Python, its libraries and this package."""

import hashlib
import importlib.util
import os
import site
import sys
import sysconfig
from pathlib import Path

from mcra_gym.support.storage import source_files, source_folders

_INSTALLED = tuple(
    os.path.realpath(folder) + os.sep
    for folder in (
        *map(str, source_folders()),
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
)

# An edited clone keeps its version number.
PACKAGE_DIGEST = hashlib.sha256(b"".join(source_files())).hexdigest()


def top_package(module_name: str | None) -> str:
    return (module_name or "").partition(".")[0]


def is_shipped(module_name: str | None) -> bool:
    return top_package(module_name) == "mcra_gym"


def is_installed(path: str) -> bool:
    return os.path.realpath(path).startswith(_INSTALLED)


def is_library(module_name: str | None) -> bool:
    """Whether a module is the same wherever it is imported. A compiled one counts as such."""
    top = top_package(module_name)
    if top in ("", "__main__"):
        return False
    if module := sys.modules.get(module_name or "") or sys.modules.get(top):
        path = vars(module).get("__file__")
    else:
        spec = importlib.util.find_spec(top)
        path = spec.origin if spec and spec.has_location else None
    if path is None:  # built in, made at run time, or a folder without __init__.py
        root = getattr(sys.modules.get(top), "__file__", None)
        return is_installed(root) if root else top in sys.stdlib_module_names
    return is_installed(path) or not path.endswith(".py")


def file_digest(path: str) -> str | None:
    """None for whatever is not a readable, ordinary file."""
    try:
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()[:20]
    except (OSError, ValueError):
        pass
    return None
