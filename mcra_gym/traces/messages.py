"""Wording that the reader's errors share."""

from mcra_gym.support.checks import InputError


def option(name: str) -> str:
    """An option as both the command line and Python spell it."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def shown(text: str) -> str:
    """`text` in quotes, cut short if it would flood a message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def line_error(line: int, cause: str) -> InputError:
    return InputError(f"line {line}: {cause}")
