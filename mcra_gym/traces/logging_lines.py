"""Notice the lines of a program's logging output that are not packets."""

import re
import warnings
from collections import Counter
from itertools import islice
from typing import TextIO

from mcra_gym.support.checks import InputError
from mcra_gym.traces.messages import RowError, quoted
from mcra_gym.traces.table import SAMPLE_ROWS

_ADVICE = "Every line counts as a packet, so keep only the packet lines, as with grep"

COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")  # as written to a terminal
LEVEL = re.compile(r"\b(DEBUG|INFO|WARN|WARNING|ERROR|CRITICAL)\b")
_LEVEL_LETTER = re.compile(r"\[[DIWE]\]")
# A clock time, an epoch time, or the seconds since the start as in "[  12.345]".
_TIME = re.compile(r"\d\d?:\d\d:\d\d(?:[.,]\d+)?|^\W*\d{10,19}\b|^\W*\d+\.\d+")
_WORD = re.compile(r"\b[^\W\d]{2,}\b")
_NO_CONTENT = re.compile(r"[\s,;|`]*|[-=+|:\s]{3,}")


def refuse_untimed_lines(file: TextIO) -> None:
    _refuse_untimed_line(_head(file))


def warn_of_unlike_messages(file: TextIO) -> None:
    if problem := _unlike_messages(_head(file)):
        warnings.warn(problem, stacklevel=2)


def explain(file: TextIO, error: RowError) -> None:
    """Raise a better error if the row at fault is a stray line of logging output."""
    lines = _head(file)
    file.seek(0)
    lines |= dict(enumerate(islice(file, error.line - 1, error.line), error.line))
    _refuse_untimed_line(lines, error.line)
    if problem := _unlike_messages(lines):
        raise InputError(f"{problem}. As it is, {error}")


def _head(file: TextIO) -> dict[int, str]:
    file.seek(0)
    lines = enumerate(islice(file, SAMPLE_ROWS), 1)
    return {line: COLOUR_CODE.sub("", text) for line, text in lines}


def _messages(lines: dict[int, str]) -> dict[int, str]:
    """The lines with a time and words after it. Titles spell their time in another way."""
    spellings = {}
    for line, text in lines.items():
        if time := _TIME.search(text[:100]):
            before, after = text[: time.start()], text[time.end() :]
            is_delimited = re.search("[,;|\t]", before) or re.match(r"\S*\s*[,;]", after)
            if _WORD.search(after) and (LEVEL.search(text) or not is_delimited):
                spellings[line] = re.sub(r"\s*\d+", "9", time[0]), bool(before[:1].isalpha())
    usual = [spelling for spelling, _ in Counter(spellings.values()).most_common(1)]
    messages = {line: lines[line] for line, spelling in spellings.items() if spelling in usual}
    return messages if len(messages) > 2 or all(map(_has_level, messages.values())) else {}


def _has_level(text: str) -> bool:
    return bool(LEVEL.search(text) or _LEVEL_LETTER.search(text))


def _refuse_untimed_line(lines: dict[int, str], at_fault: int = 0) -> None:
    """Lines above the first message may be titles, unless reading them has failed."""
    messages = _messages(lines)
    # Short lines without a level are rather a table's rows, whose faults have their own messages.
    widths = {len(text.split()) for text in messages.values()}
    is_logging = any(map(_has_level, messages.values())) or max(widths, default=0) > 3
    for line, text in lines.items() if is_logging else []:
        is_row = line > min(messages) or line == at_fault
        if is_row and not _TIME.search(text) and not _NO_CONTENT.fullmatch(text):
            raise InputError(f"line {line}: {quoted(text.strip())} has no time. {_ADVICE}")


def _unlike_messages(lines: dict[int, str]) -> str | None:
    """A warning about a line that lacks most words of the usual message, if there is one."""
    messages = _messages(lines)
    words = {line: frozenset(_WORD.findall(text)) for line, text in messages.items()}
    # The names of devices and the like change from line to line, so they are not usual.
    frequency = Counter(word for each in words.values() for word in each)
    usual = {word for word, count in frequency.items() if count > len(words) / 2}
    example = max(words, key=lambda line: len(words[line] & usual), default=0)
    for line, text in messages.items():
        is_other_length = len(text.split()) != len(messages[example].split())
        if len(usual) > 1:
            expected, is_telling = usual, is_other_length or _has_level(text)
        else:  # no kind of message is in the majority
            expected, is_telling = set(words[example]), is_other_length and _has_level(text)
        if is_telling and len(expected - words[line]) >= len(expected) / 2:
            return (
                f"line {line}, {quoted(text.strip())}, is another kind of message than line "
                f"{example}, {quoted(messages[example].strip())}. {_ADVICE}"
            )
    return None
