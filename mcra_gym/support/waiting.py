"""On a terminal, a wait of more than two seconds says what it is for."""

import contextlib
import multiprocessing
import sys
import threading
from collections.abc import Iterator

PATIENCE = 2.0  # seconds
_GLANCE = 0.25

_tasks: list[str | None] = []  # those of the main thread, with the innermost last


@contextlib.contextmanager
def waiting(task: str | None) -> Iterator[None]:
    """Meanwhile, one line may show `task`. None is for a task that shows its own progress."""
    if not _has_audience():
        yield
        return
    is_over = threading.Event()
    herald = threading.Thread(target=_announce, args=(is_over,), daemon=True)
    _tasks.append(task)
    if is_outermost := len(_tasks) == 1:
        herald.start()
    try:
        yield
    finally:
        _tasks.pop()
        if is_outermost:
            is_over.set()
            herald.join()


def _has_audience() -> bool:
    is_worker = multiprocessing.current_process().name != "MainProcess"
    is_main = threading.current_thread() is threading.main_thread() and not is_worker
    return is_main and bool(sys.stderr and sys.stderr.isatty())


def _announce(is_over: threading.Event) -> None:
    shown, pause = "", PATIENCE
    while not is_over.wait(pause):
        tasks, pause = _tasks.copy(), _GLANCE
        shown = _replace(shown, f"mcra-gym is {tasks[-1]} ..." if tasks and all(tasks) else "")
    _replace(shown, "")


def _replace(shown: str, line: str) -> str:
    if line != shown:
        print(f"\r{' ' * len(shown)}\r{line}", end="", file=sys.stderr, flush=True)
    return line
