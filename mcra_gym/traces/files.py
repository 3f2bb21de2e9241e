"""Unpack a log, hold it to the limits on size, and open its text."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, TextIO

from mcra_gym.support.checks import InputError, one_of
from mcra_gym.support.text import text_encoding
from mcra_gym.traces.messages import listed, option
from mcra_gym.traces.reading import MAX_FILE_BYTES

MAX_DOCUMENT_BYTES = 10**8  # of a workbook or a JSON document, which take far more to parse
MAX_LINES, MAX_LINE_BYTES = 10**8, 2**20

_BLOCK = 2**18
_NO_LOG = r"/$|^__MACOSX/|(^|/)\."  # folders and hidden files in an archive
# pandas would go by the extension, and could not stop at a limit.
_UNPACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_OTHER_FORMATS = {
    "an old or encrypted workbook": rb"\xd0\xcf\x11\xe0",
    "packed twice, or with tar or Zstandard": rb"\x1f\x8b|PK\x03\x04|\(\xb5/\xfd|(?s:.{257})ustar",
    "a packet capture": rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n",
    "a NumPy file": rb"\x93NUMPY",
}


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"{what} reaches {size:,} bytes and the limit is {limit:,}. Split it")


def chosen_part(names: list[str], sheet: str | None) -> str:
    """The sheet, list or packed file that the user named, or else the only one."""
    if sheet is None and len(names) != 1:
        problem = f"set {option('sheet')} to one of: {listed(names)}"
        raise InputError(problem if names else "found no rows with a time or a count")
    return names[0] if sheet is None else one_of("sheet", sheet, names)


@contextmanager
def unpacked(path: Path, sheet: str | None) -> Iterator[tuple[IO[bytes], str | None]]:
    """The bytes of the log, and `sheet` unless it has picked a file from a ZIP archive."""
    check_size(path.stat().st_size, MAX_FILE_BYTES, "the file")
    if not path.is_file():
        raise InputError("this is a folder or a pipe, not a file")
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        start = signature(file)
        if start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(path))
            if not any(name.startswith("xl/") for name in archive.namelist()):  # as in a workbook
                logs = [name for name in archive.namelist() if not re.search(_NO_LOG, name)]
                file, sheet = stack.enter_context(archive.open(chosen_part(logs, sheet))), None
        for mark, module in _UNPACKERS.items():
            if re.match(mark, start):
                file = stack.enter_context(module.open(file))
        yield file, sheet


def signature(file: IO[bytes]) -> bytes:
    start = file.read(16)
    file.seek(0)
    return start


def as_text(file: IO[bytes], encoding: str | None) -> TextIO:
    head = file.read(_BLOCK)
    while head[-1:] >= b"\x80" and len(head) < 2 * _BLOCK and (more := file.read(4)):
        head += more  # to end between two characters
    for kind, mark in _OTHER_FORMATS.items():
        if re.match(mark, head):
            raise InputError(f"the file is {kind}. Unpack or export it as CSV text")
    is_json = re.match(rb"[\0\s\xbb-\xff]*[\[{]", head)
    _check_limits(file, MAX_DOCUMENT_BYTES if is_json else MAX_LINE_BYTES)
    has_mark = re.match(rb"\xef\xbb\xbf|\xff\xfe|(\0\0)?\xfe\xff", head)
    try:
        codec = text_encoding(head) if has_mark or not encoding else encoding
        if (text := head.decode(codec, "replace")).count("\0") > len(text) / 4:
            raise InputError(f"this is not text. If it should be, set {option('encoding')}")
        # A replaced byte is harmless in an ignored column, and is reported in a time or count.
        return io.TextIOWrapper(file, codec, errors="replace")
    except (LookupError, TypeError):
        raise InputError(f"{option('encoding')} {encoding!r} is not a text encoding") from None


def _check_limits(file: IO[bytes], longest_line: int) -> None:
    file.seek(0)
    lines = unbroken = 0
    for block in iter(partial(file.read, _BLOCK), b""):
        check_size(file.tell(), MAX_FILE_BYTES, "the unpacked file")
        ends = block.count(b"\n") or block.count(b"\r")
        lines, unbroken = lines + ends, 0 if ends else unbroken + len(block)
        check_size(unbroken, longest_line, "a line")
        if lines > MAX_LINES:
            raise InputError(f"a file may have {MAX_LINES:,} lines at most. Split it")
    file.seek(0)
