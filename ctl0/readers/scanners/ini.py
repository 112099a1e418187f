"""A scanner's settings file, with sections of ``key=value`` lines."""

import configparser
import math
from pathlib import Path

from ..stores import reading
from ..text_files import read_lines, to_number


class Ini:
    """Keys are given as ``"Section/Key"``. Their case does not count, since it changes between versions."""

    def __init__(self, path: Path) -> None:
        lines = [line for line in read_lines(path) if line.startswith("[") or line.find("=") > 0]
        first = next((index for index, line in enumerate(lines) if line.startswith("[")), 0)
        parser = configparser.ConfigParser(delimiters="=", strict=False, interpolation=None)
        with reading(path, "a scanner's settings"):
            parser.read_file(lines[first:], path.name)
        self.path = path
        self.sections = {section.lower() for section in parser.sections()}
        self._values = {
            f"{section}/{key}".lower(): value for section in parser for key, value in parser[section].items()
        }

    def text(self, key: str) -> str:
        """Return a value, which is empty if it is missing."""
        return self._values.get(key.lower(), "")

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and not self.text(key):
            return default
        if not math.isfinite(value := to_number(self.text(key))):
            raise self.wrong(key, "a number")
        return value

    def positive(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise self.wrong(key, "greater than 0")
        return value

    def count(self, key: str) -> int:
        if not (value := self.positive(key)).is_integer():
            raise self.wrong(key, "a whole number")
        return int(value)

    def wrong(self, key: str, allowed: str) -> ValueError:
        section, name = key.split("/", 1)
        if not self.text(key):
            return ValueError(f"{self.path} lacks {name} under [{section}]; add it, or copy the file again")
        return ValueError(f"{self.path}: {name} under [{section}] must be {allowed}, got {self.text(key)!r}")
