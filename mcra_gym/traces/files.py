"""Open a log as text, whatever it was saved in."""

import codecs
import string
from pathlib import Path
from typing import TextIO

from mcra_gym.checks import InputError
from mcra_gym.traces.messages import option

MAX_FILE_BYTES = 10**9
HEAD_SIZE = 2**18  # the format is told from this much of a file

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_OTHER_FORMATS = {
    "a ZIP archive or a workbook": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "compressed": (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"),
    "a packet capture": (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\n\r\r\n"),
    "a Parquet or NumPy file": (b"PAR1", b"\x93NUMPY"),
    "JSON": (b'{"', b"[{"),
}


def open_log(path: Path, encoding: str | None) -> TextIO:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError("this is a folder or a pipe, not a file")
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"the file has {size:,} bytes and the limit is {MAX_FILE_BYTES:,}. "
            "Split it, or remove the columns that are not needed"
        )
    with path.open("rb") as file:
        head = file.read(HEAD_SIZE)
    for kind, signatures in _OTHER_FORMATS.items():
        if head.startswith(signatures):
            raise InputError(f"the file is {kind}. Unpack or export it as CSV text")
    try:
        # A replaced byte is harmless in an ignored column, and is reported in a time or count.
        return path.open(encoding=_encoding(head, encoding), errors="replace", newline="")
    except (LookupError, TypeError):
        raise InputError(f"{option('encoding')} {encoding!r} is not a text encoding") from None


def lines_with_digits(path: Path) -> int:
    """Count them without parsing, which is many times faster than reading the rows."""
    digits = string.digits.encode()
    as_zeros = bytes.maketrans(digits + b"\r", b"0" * 10 + b"\n")
    others = bytes(set(range(256)) - set(digits + b"\r\n"))
    total, last = 0, b""
    with path.open("rb") as file:
        while block := file.read(HEAD_SIZE):
            kept = last + block.translate(as_zeros, others)
            total, last = total + kept.count(b"0\n"), kept[-1:]
    return total + (last == b"0")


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
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # digits and delimiters are the same in the other code pages
    return "utf-8"
