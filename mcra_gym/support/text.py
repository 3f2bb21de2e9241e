"""The encoding of users' text: logs, recipes and the lines of a pipe."""

import charset_normalizer


def text_encoding(head: bytes) -> str:
    """The codec for text that begins with `head`: a form of Unicode, or else Windows-1252.

    A log has too few words to tell code pages apart, and its digits are the same in all of them.
    """
    unmarked = ["utf_16_le", "utf_16_be"] if b"\0" in head else []
    # Numbers and punctuation count as noise, which the default threshold would reject.
    match = charset_normalizer.from_bytes(
        head, cp_isolation=["utf_8", "utf_16", "utf_32", *unmarked], threshold=100
    ).best()
    encoding = "cp1252" if match is None else match.encoding
    return "utf_8_sig" if encoding == "utf_8" else encoding
