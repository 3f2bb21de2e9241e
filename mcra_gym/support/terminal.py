"""Tables and progress bars, in any encoding. Users' text is never read as markup."""

import contextlib
import io
import re
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import rich.box
import rich.table
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.text import Text

from mcra_gym.support.waiting import waiting

_ESCAPE = "backslashreplace"


@contextlib.contextmanager
def any_encoding() -> Iterator[None]:
    """Meanwhile, printing escapes what the console's encoding lacks, instead of failing."""
    streams = [each for each in (sys.stdout, sys.stderr) if isinstance(each, io.TextIOWrapper)]
    before = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors=_ESCAPE)
    try:
        yield
    finally:
        for stream, errors in zip(streams, before, strict=True):
            stream.reconfigure(errors=errors)


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # the rest hold numbers, and align right
    notes: tuple[str, ...] = ()  # lines under the table

    def markdown(self) -> str:
        alignment = ["---" if n < self.text_columns else "--:" for n in range(len(self.header))]
        lines = [[_escaped(entry) for entry in row] for row in (self.header, *self.rows)]
        lines.insert(1, alignment)
        body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        notes = "".join(f"\n{_escaped(note)}\n" for note in self.notes)
        return f"{_escaped(self.title)}\n\n{body}{notes}"

    def show(self) -> None:
        console = Console()

        def text(entry: str, style: str = "") -> Text:
            # Escaped before the layout, so that the columns stay aligned.
            return Text(entry.encode(console.encoding, _ESCAPE).decode(console.encoding), style)

        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for column, name in enumerate(self.header):
            is_text = column < self.text_columns
            table.add_column(text(name), justify="left" if is_text else "right", overflow="fold")
        for row in self.rows:
            table.add_row(*(text(one_line(entry)) for entry in row))
        if not console.is_terminal:
            console.width = 200
        console.print(text(self.title, "bold"), table)
        for note in self.notes:
            console.print(text(one_line(note)), end="\n\n")


@contextlib.contextmanager
def progress_bar(title: str, total: int, visible: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes how much of `total` is done."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(
        *columns, console=Console(stderr=True), disable=not visible, refresh_per_second=2
    )
    with waiting(None if visible else title[0].lower() + title[1:]), bar:
        task = bar.add_task(title, total=total)
        yield lambda done: bar.update(task, completed=min(done, total))


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text)


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", one_line(text))
