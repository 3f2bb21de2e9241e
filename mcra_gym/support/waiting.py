"""On a terminal, a wait of more than two seconds says what it is for."""

import contextlib
import multiprocessing
import sys
import threading
from collections.abc import Iterator

SILENT_SECONDS = 2.0
_REFRESH_SECONDS = 0.25

_tasks: list[str | None] = []  # those of the main thread, with the innermost last


@contextlib.contextmanager
def waiting(task: str | None) -> Iterator[None]:
    """If the block takes long, show "mcra-gym is `task` ..." until it ends.

    A `task` of None keeps the line hidden, for a block that shows its own progress.
    """
    if not _owns_terminal():
        yield
        return
    is_over = threading.Event()
    announcer = threading.Thread(target=_announce, args=(is_over,), daemon=True)
    _tasks.append(task)
    if is_outermost := len(_tasks) == 1:
        announcer.start()
    try:
        yield
    finally:
        _tasks.pop()
        if is_outermost:
            is_over.set()
            announcer.join()


def _owns_terminal() -> bool:
    """Only the main thread of the main process writes the line, and never into a log file."""
    is_worker = multiprocessing.current_process().name != "MainProcess"
    is_main = threading.current_thread() is threading.main_thread() and not is_worker
    return is_main and bool(sys.stderr and sys.stderr.isatty())


def _announce(is_over: threading.Event) -> None:
    shown, pause = "", SILENT_SECONDS
    while not is_over.wait(pause):
        tasks, pause = _tasks.copy(), _REFRESH_SECONDS
        shown = _replace_line(shown, f"mcra-gym is {tasks[-1]} ..." if tasks and all(tasks) else "")
    _replace_line(shown, "")


def _replace_line(shown: str, line: str) -> str:
    if line != shown:
        print(f"\r{' ' * len(shown)}\r{line}", end="", file=sys.stderr, flush=True)
    return line
