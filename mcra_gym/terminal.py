"""Tables and progress bars. Users' text is never read as markup."""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import rich.box
import rich.table
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.text import Text


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # the rest hold numbers, and align right

    def markdown(self) -> str:
        alignment = ["---" if n < self.text_columns else "--:" for n in range(len(self.header))]
        lines = [[_escaped(cell) for cell in row] for row in (self.header, *self.rows)]
        lines.insert(1, alignment)
        body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return f"{_escaped(self.title)}\n\n{body}"

    def show(self) -> None:
        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for column, name in enumerate(self.header):
            is_text = column < self.text_columns
            table.add_column(Text(name), justify="left" if is_text else "right", overflow="fold")
        for row in self.rows:
            table.add_row(*(Text(_one_line(cell)) for cell in row))
        console = Console()
        if not console.is_terminal:
            console.width = 200
        console.print(Text(self.title, "bold"), table)


@contextlib.contextmanager
def progress_bar(title: str, total: int, visible: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes how much of `total` is done."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=Console(stderr=True), disable=not visible, refresh_per_second=2
    ) as bar:
        task = bar.add_task(title, total=total)
        yield lambda done: bar.update(task, completed=min(done, total))


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text)


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", _one_line(text))
