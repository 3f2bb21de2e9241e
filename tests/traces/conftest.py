from collections.abc import Callable
from typing import Any

import pytest

from mcra_gym.traces import Trace, read_trace


@pytest.fixture(scope="session")
def read(tmp_path_factory: pytest.TempPathFactory) -> Callable[..., Trace]:
    """Read a log from its content, with slots of 5 ms unless told otherwise."""
    path = tmp_path_factory.mktemp("traces") / "log.csv"

    def read(content: str | bytes, slot_length: float | None = 0.005, **options: Any) -> Trace:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(path, slot_length, **options)

    return read
