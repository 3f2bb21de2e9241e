"""A benchmark's folder: its settings, and one file for each finished job."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mcra_gym.benchmarking import latex
from mcra_gym.support import storage
from mcra_gym.support.checks import InputError

FORMAT_VERSION = 2
SETTINGS = "benchmark.json"
REPORTS = ("results.csv", "results.md", "backlog.png", "relative.png")


class Store:
    """Without a folder, it keeps everything in memory."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._jobs: dict[str, dict[str, Any]] = {}

    @contextlib.contextmanager
    def claimed(self, settings: dict[str, Any], overwrite: bool) -> Iterator[None]:
        """Refuse a folder in use, or one with other results unless asked to overwrite them."""
        if self.folder is None:
            yield
            return
        with storage.exclusive(self.folder) as folder:
            storage.make_folder(folder / "cells")
            storage.remove_partials(folder, "cells/*.json", SETTINGS, "results.tex", *REPORTS)
            if overwrite:
                stale = [*folder.glob("cells/cell-*.json"), *folder.glob("cells/plan-*.json")]
                stale += filter(latex.may_replace, [folder / "results.tex"])
                for path in [*stale, *(folder / name for name in REPORTS)]:
                    path.unlink(missing_ok=True)
            elif obstacle := self._obstacle(folder, json.loads(storage.to_json(settings))):
                raise InputError(
                    f"{folder} {obstacle}: choose another folder, "
                    "or pass --overwrite (overwrite=True in Python)"
                )
            self.write_settings(settings)
            yield

    def _obstacle(self, folder: Path, settings: dict[str, Any]) -> str | None:
        if not (folder / SETTINGS).exists():
            taken = [name for name in REPORTS if (folder / name).exists()]
            return f"already has a {taken[0]}" if taken else None
        earlier = self.read_settings()
        for name in ("seed", "slots", "precision", "deadline", "scenarios"):
            if earlier[name] != settings[name]:
                return f"holds results with other settings ({name})"
        if earlier["versions"].get("mcra-gym") != settings["versions"].get("mcra-gym"):
            return "holds results of another version of mcra-gym"
        # More controllers may join, but none may leave or change.
        for entry in earlier["controllers"]:
            if not any(_is_same(entry, current) for current in settings["controllers"]):
                return (
                    f"holds results of {entry['label']!r}, which has changed or is not listed now"
                )
        return None

    def read_settings(self) -> dict[str, Any]:
        assert self.folder is not None
        keys = ("seed", "slots", "precision", "deadline", "scenarios", "controllers", "versions")
        settings = storage.read_document(self.folder / SETTINGS, "benchmark", FORMAT_VERSION, keys)
        if settings["format_version"] == 1:  # it has no digests, so none of its scores is reused
            settings["controllers"] = [{"digest": None} | old for old in settings["controllers"]]
        return settings

    def write_settings(self, settings: dict[str, Any]) -> None:
        if self.folder:
            storage.write_document(self.folder / SETTINGS, "benchmark", FORMAT_VERSION, settings)

    def get(self, key: str) -> dict[str, Any] | None:
        path = self.folder and self.folder / "cells" / f"{key}.json"
        if key not in self._jobs and path and path.exists():
            keys = ("slots", "bound") if key.startswith("plan") else ("result", "error", "note")
            self._jobs[key] = storage.read_document(path, "benchmark cell", FORMAT_VERSION, keys)
        return self._jobs.get(key)

    def put(self, key: str, content: dict[str, Any]) -> None:
        self._jobs[key] = content
        if self.folder:
            path = self.folder / "cells" / f"{key}.json"
            storage.write_document(path, "benchmark cell", FORMAT_VERSION, content)


def _is_same(earlier: dict[str, Any], current: dict[str, Any]) -> bool:
    """Whether its results may be replaced unasked. Only the digest decides what is reused."""
    same = {name for name in current if earlier.get(name) == current[name]}
    return same >= {"label", "group"} and bool(same & {"fingerprint", "digest"})
