"""Text in whatever encoding it was saved."""

import codecs
import math
from pathlib import Path

from .stores import damaged

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROLS = [chr(code) for code in (*range(0x09), *range(0x0E, 0x1A))]  # no text has these
_UTF16_BYTES_PER_ZERO = 3  # digits in UTF-16 have a zero in every two bytes, and UTF-8 has none


def decode(data: bytes) -> str | None:
    """Return the text in `data`, or None if it is not text."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data and data.count(0) > len(data) // _UTF16_BYTES_PER_ZERO:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    # A wrong guess at the code page can garble titles, but never digits.
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    return None if any(control in text for control in _CONTROLS) else text


def read_lines(path: Path) -> list[str]:
    """Return the lines of a file that a program wrote, without the blanks around them."""
    text = decode(path.read_bytes())
    if text is None:
        raise damaged(path, "it is not text")
    return [line.strip() for line in text.splitlines()]


def to_number(text: str) -> float:
    """Return NaN for what is no number. Windows writes a decimal comma in many countries."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan
