"""A benchmark's folder: its settings, and one file for each finished job."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mcra_gym.benchmarking import latex
from mcra_gym.benchmarking.metrics import COST
from mcra_gym.support import storage
from mcra_gym.support.checks import InputError

FORMAT_VERSION = 4
SETTINGS = "benchmark.json"
REPORTS = ("results.csv", "results.md", "backlog.png", "relative.png", "classes.png")


class _JobFile(NamedTuple):
    folder: str
    kind: str
    required: tuple[str, ...]


_JOB_FILES = {  # by the first word of a job's key
    "setup": _JobFile("jobs", "benchmark job", ("slots", "bound")),
    "score": _JobFile("jobs", "benchmark job", ("result", "error", "note")),
    # The same two in formats 1 and 2.
    "plan": _JobFile("cells", "benchmark cell", ("slots", "bound")),
    "cell": _JobFile("cells", "benchmark cell", ("result", "error", "note")),
}


class Store:
    """Without a folder, it keeps everything in memory."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.earlier_scores: set[tuple[str, str]] = set()  # (scenario, label) of the last full run
        self._contents: dict[str, dict[str, Any]] = {}

    @contextlib.contextmanager
    def claimed(self, settings: dict[str, Any], overwrite: bool) -> Iterator[None]:
        """Refuse a folder in use, or one with other results unless asked to overwrite them."""
        if self.folder is None:
            yield
            return
        with storage.exclusive(self.folder) as folder:
            storage.remove_partials(folder, "jobs/*.json", SETTINGS, "results.tex", *REPORTS)
            if overwrite:
                _remove_results(folder)
            elif obstacle := self._obstacle(folder, json.loads(storage.to_json(settings))):
                raise InputError(
                    f"{folder} {obstacle}: choose another folder, "
                    "or pass --overwrite (overwrite=True in Python)"
                )
            storage.make_folder(folder / "jobs")
            self.write_settings(settings)
            yield

    def _obstacle(self, folder: Path, settings: dict[str, Any]) -> str | None:
        if not (folder / SETTINGS).exists():
            taken = [name for name in REPORTS if (folder / name).exists()]
            return f"already has a {taken[0]}" if taken else None
        earlier = self.read_settings()
        for name in ("seed", "slots", "precision", "deadline", "metric", "scenarios"):
            if earlier[name] != settings[name]:
                return f"holds results with other settings ({name})"
        if earlier["versions"].get("mcra-gym") != settings["versions"].get("mcra-gym"):
            return "holds results of another version of mcra-gym"
        for entry in earlier["controllers"]:
            if not any(_may_replace(entry, current) for current in settings["controllers"]):
                return (
                    f"holds results of {entry['label']!r}, which has changed or is not listed now"
                )
        for scenario, files in earlier.get("files", {}).items():
            self.earlier_scores |= {(scenario, label) for label in files["scores"]}
        return None

    def read_settings(self) -> dict[str, Any]:
        """In today's layout, whichever `format_version` they have."""
        assert self.folder is not None
        keys = ("seed", "slots", "precision", "deadline", "scenarios", "controllers", "versions")
        settings = storage.read_document(self.folder / SETTINGS, "benchmark", FORMAT_VERSION, keys)
        if settings["format_version"] < 3:
            for entry in settings["controllers"]:
                entry["reusable"] = True  # so that a changed controller does not replace it unasked
            for files in settings.get("files", {}).values():
                files["setup"], files["scores"] = files.pop("plan"), files.pop("cells")
        if settings["format_version"] < 4:
            settings["metric"] = COST
        return settings

    def write_settings(self, settings: dict[str, Any]) -> None:
        if self.folder:
            storage.write_document(self.folder / SETTINGS, "benchmark", FORMAT_VERSION, settings)

    def get(self, key: str) -> dict[str, Any] | None:
        if key not in self._contents and self.folder and (path := self._path(key)).exists():
            _, kind, required = _job_file(key)
            self._contents[key] = storage.read_document(path, kind, FORMAT_VERSION, required)
        return self._contents.get(key)

    def __getitem__(self, key: str) -> dict[str, Any]:
        if (content := self.get(key)) is None:
            raise InputError(f"{self._path(key)} is missing: run the benchmark again")
        return content

    def put(self, key: str, content: dict[str, Any]) -> None:
        self._contents[key] = content
        if self.folder:
            storage.write_document(self._path(key), _job_file(key).kind, FORMAT_VERSION, content)

    def discard(self, key: str) -> None:
        self._contents.pop(key, None)
        if self.folder:
            self._path(key).unlink(missing_ok=True)

    def _path(self, key: str) -> Path:
        assert self.folder is not None
        return self.folder / _job_file(key).folder / f"{key}.json"


def _job_file(key: str) -> _JobFile:
    if (found := _JOB_FILES.get(key.partition("-")[0])) is None:
        raise InputError(f"{SETTINGS} is damaged: {key!r} is not the name of a job")
    return found


def _remove_results(folder: Path) -> None:
    paths = [folder / name for name in REPORTS]
    paths += filter(latex.may_replace, [folder / "results.tex"])
    for word, file in _JOB_FILES.items():
        paths += folder.glob(f"{file.folder}/{word}-*.json")
    for path in paths:
        path.unlink(missing_ok=True)


def _may_replace(earlier: dict[str, Any], current: dict[str, Any]) -> bool:
    """A controller that is scored again on every call may change between calls. No other may."""
    if (earlier["label"], earlier["group"]) != (current["label"], current["group"]):
        return False
    return not earlier["reusable"] or earlier["fingerprint"] == current["fingerprint"]
