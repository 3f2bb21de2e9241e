"""The fast path: convert a whole batch of plain decimals, such as 12.345, with NumPy."""

from dataclasses import dataclass

import numpy as np

from mcra_gym.traces.trace import Integers

_LONGEST = 18  # this many digits always fit an int64


@dataclass(frozen=True)
class PlainDecimals:
    mark: str
    places: int  # the result is in units of 10 ** -places
    most: int

    def convert(self, cells: list[str]) -> Integers | None:
        """The exact values, or None if any cell needs the general parser."""
        text = "".join(cells)
        digits = text.replace(self.mark, "")
        if not (digits.isascii() and digits.isdigit()) or max(map(len, cells)) > _LONGEST:
            return None
        characters = np.array(cells, dtype="S").view(np.uint8).reshape(len(cells), -1)
        values, decimals, marks = np.zeros((3, len(cells)), dtype=np.int64)
        for character in characters.T:
            is_digit = character >= ord("0")  # the marks and the padding come before "0"
            values = np.where(is_digit, values * 10 + character - ord("0"), values)
            decimals += is_digit & (marks > 0)
            marks += character == ord(self.mark)
        if "" in cells or self.mark in cells or marks.max() > 1 or decimals.max() > self.places:
            return None
        scale = 10 ** (self.places - decimals)
        return None if np.any(values > self.most // scale) else values * scale
