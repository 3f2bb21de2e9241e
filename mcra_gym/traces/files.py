"""Unpack and decode a log, whatever it was saved in."""

import codecs
import gzip
import io
import re
from pathlib import Path
from typing import TextIO

from mcra_gym.support.checks import InputError
from mcra_gym.traces.messages import RowError, option

MAX_FILE_BYTES = 10**9
MAX_DOCUMENT_BYTES = 10**8  # of a workbook or a JSON document, which take far more to parse
MAX_LINES = 10**8
HEAD_SIZE = 2**18  # the format is told from this much of a file

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_OTHER_FORMATS = {
    "an old or encrypted workbook": (b"\xd0\xcf\x11\xe0",),
    "compressed, and not just with gzip": (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"(\xb5/\xfd"),
    "a packet capture": (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\n\r\r\n"),
    "a Parquet or NumPy file": (b"PAR1", b"\x93NUMPY"),
}


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"{what} reaches {size:,} bytes and the limit is {limit:,}. Split it")


def signature(path: Path) -> bytes:
    check_size(path.stat().st_size, MAX_FILE_BYTES, "the file")
    if not path.is_file():
        raise InputError("this is a folder or a pipe, not a file")
    with path.open("rb") as file:
        return file.read(4)


def open_text(path: Path, encoding: str | None) -> tuple[TextIO, int]:
    """The text of a file that is within the limits, and how many of its lines have digits."""
    opener = gzip.open if signature(path).startswith(b"\x1f\x8b") else io.open
    with opener(path, "rb") as file:
        head = block = file.read(HEAD_SIZE)
        for kind, signatures in _OTHER_FORMATS.items():
            if head.startswith(signatures):
                raise InputError(f"the file is {kind}. Unpack or export it as CSV text")
        is_json = re.match(rb"[\0\s\xbb-\xff]*[\[{]", head)
        # With every digit made 0 and all but digits and line ends deleted, a line with digits
        # ends in "0\n".
        as_zeros = bytes.maketrans(b"123456789\r", b"000000000\n")
        others = bytes(set(range(256)) - set(b"0123456789\r\n"))
        lines, with_digits, unbroken, last = 0, 0, 0, b""
        while block:
            check_size(file.tell(), MAX_FILE_BYTES, "the unpacked file")
            kept = block.translate(as_zeros, others)
            unbroken = 0 if b"\n" in kept else unbroken + len(block)
            check_size(unbroken, MAX_DOCUMENT_BYTES if is_json else 4 * HEAD_SIZE, "a line")
            lines += block.count(b"\n") or block.count(b"\r")
            if lines > MAX_LINES:
                raise InputError(f"a file may have {MAX_LINES:,} lines at most. Split it")
            with_digits += (last + kept).count(b"0\n")
            last, block = kept[-1:] or last, file.read(HEAD_SIZE)
    try:
        encoding = _encoding(head, encoding)
        if (text := head.decode(encoding, "replace")).count("\0") > len(text) / 4:
            raise RowError(1, f"this is not text. If it should be, set {option('encoding')}")
        # A replaced byte is harmless in an ignored column, and is reported in a time or count.
        decoded = opener(path, "rt", encoding=encoding, errors="replace", newline="")
    except (LookupError, TypeError):
        raise InputError(f"{option('encoding')} {encoding!r} is not a text encoding") from None
    return decoded, with_digits + (last == b"0")


def _encoding(head: bytes, given: str | None) -> str:
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if head.startswith(marks):
            return encoding
    if given is not None:
        return given
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    # Digits and delimiters are the same in the other code pages.
    return "cp1252" if "\ufffd" in head.decode(errors="replace")[:-1] else "utf-8"
