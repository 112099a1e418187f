"""Tables of numbers as people and spreadsheets write them."""

import codecs
import csv
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ... import _checks
from ..._checks import Array
from .source import Angles, Frames, Source, angle_unit, names_angles
from .stores import MemoryStore

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"#(?![A-Z/0]{3,}[!?]|N/A)|%|//|^\s*!")  # #N/A and #DIV/0! are a spreadsheet's gaps
_GAP = re.compile(r"|na|n/a|null|none|-|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\ufeff": None, "\u200b": None, "\x1a": None})


def decode(data: bytes) -> str | None:
    """Return the text in `data`, or None if it is not text."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) // 3:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    # Only titles can suffer from a wrong guess at a code page, never digits.
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    return None if re.search(r"[\x00-\x08\x0e-\x19]", text) else text


@dataclass(frozen=True)
class _Table:
    values: Array
    titles: list[str]  # one for each column, or none
    preamble: str


def _splitter(lines: list[str]) -> str | None:
    """Return the delimiter of these lines of numbers; None stands for blanks."""
    text = "\n".join(re.sub(r'"[^"]*"', "0", line).strip() for line in lines)
    for delimiter in ";|":
        if delimiter in text:
            return delimiter
    if re.search(r",\s|\s,|,$|,\d*,", text) or ("," in text and "." in text):
        return ","
    if "\t" in text and not re.search(r"\d +[-+\d]", text):
        return "\t"
    return "," if "," in text and not re.search(r"\d[ \t]+[-+\d]", text) else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = re.findall(r'"[^"]*"|\S+', line)
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip(" \t\"'") for cell in cells]


def _number(cell: str, decimal_comma: bool) -> float | None:
    try:
        return float(cell) if "_" not in cell and not (decimal_comma and "." in cell) else float("")
    except ValueError:
        if _GAP.fullmatch(cell):
            return np.nan
    cell = re.sub(r"\s*(°|deg(rees?)?|rad(ians?)?)$", "", cell)
    group, point = (".", ",") if decimal_comma else (",", ".")
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group} '’]\d{{3}})+([{point}]\d*)?", cell):
        cell = re.sub(rf"[{group} '’]", "", cell)
    if not re.fullmatch(rf"[-+]?(\d+[{point}]?\d*|[{point}]\d+)([eEdD][-+]?\d+)?", cell):
        return None
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def _lines(path: Path) -> tuple[list[tuple[int, str]], list[str]]:
    """Return the numbered lines that hold something, and the comments."""
    _checks.require_memory(f"reading {path}", 30 * path.stat().st_size, "save the numbers as .npy or HDF5")
    text = decode(path.read_bytes())
    if text is None:
        raise ValueError(f"{path} is not a text file; it must hold numbers, separated by commas or blanks")
    lines, comments = [], []
    for number, whole in enumerate(unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).splitlines(), 1):
        line, *comment = _COMMENT.split(whole, maxsplit=1)
        comments += comment
        line = re.sub(r"\][,;]?\s*$|[][]", " ", line)
        if line.strip(' \t,;|"'):
            lines.append((number, line))
    return lines, comments


def _is_numbers(line: str) -> bool:
    """Tell a line of numbers, with perhaps one label, from a title such as ``Scan 7 of 2024``."""
    cells = [cell for cell in re.split(r'[\s,;|"]+', line) if cell not in ("", "°", "deg", "rad")]
    known = [_number(cell, False) is not None for cell in cells]
    if all(known):
        return True
    labelled = re.match(r'\s*"?[^\s,;]*\d[^\s,;]*[\s,;]', line) or re.search(r"\.tiff?\b", line)
    return bool(labelled) and known.count(False) == 1 and any(known)


def _read_table(path: Path, *, one_column: bool = False) -> _Table:
    lines, comments = _lines(path)
    first = next((index for index, (_, line) in enumerate(lines) if _is_numbers(line)), None)
    if first is None:
        raise ValueError(f"{path} holds no lines of numbers; it is empty or the wrong kind of file")
    heading, body = [line for _, line in lines[:first]], lines[first:]
    delimiter = _splitter([line for _, line in body[:200]])
    titles = _cells((heading or comments or [" "])[-1 if heading else 0], delimiter)
    if one_column and delimiter == "," and _has_decimal_commas([line for _, line in body], heading and titles):
        delimiter = None
    rows = [_cells(line, delimiter) for _, line in body]
    marks = "".join(re.findall(r"[.,](?=\d*(?:[eE][-+]?\d+)?\D*$)", "\n".join(map("\n".join, rows)), re.MULTILINE))
    decimal_comma = _decimal_comma(rows) if "," in marks else False
    numbers = [[_number(cell, decimal_comma) for cell in row] for row in rows]

    width = max(map(len, rows))
    columns = [k for k in range(width) if any(row[k : k + 1] not in ([], [""]) for row in rows)]
    labels = [k for k in columns if len(rows) > 1 and all(row[k : k + 1] == [None] for row in numbers)]
    columns = [k for k in columns if k not in labels]
    for (line_number, _), row, parsed in zip(body, rows, numbers, strict=True):
        if wrong := [row[k] for k in columns if k < len(row) and parsed[k] is None]:
            raise ValueError(
                f"{path}, line {line_number}: {wrong[0][:40]!r} is not a number; correct it, or put # before the line"
            )
        if columns and len(row) <= columns[-1] and not one_column:
            raise ValueError(
                f"{path}, line {line_number}: {len(row)} values, where other lines have {columns[-1] + 1}; "
                "the file is cut off, or its lines are of unequal length"
            )
    values = np.array([[row[k] if k < len(row) else np.nan for k in columns] for row in numbers], dtype=float)
    if not values.size:
        raise ValueError(f"{path} holds no column of numbers; it is the wrong kind of file")
    titles = [titles[k] for k in columns] if columns[-1] < len(titles) <= width + 1 else []
    return _Table(values, titles, " ".join(heading + comments + rows[0]))


def _decimal_comma(rows: list[list[str]]) -> bool:
    """Commas are decimal marks, unless some cell shows that points are: ``0.5`` or ``1,234.5``."""
    return not any(
        re.fullmatch(r"[-+]?([\d,]*\.(\d{1,2}|\d{4,})|0\.\d+|\d+,[\d,]+\.\d+)", c) for r in rows for c in r
    )


def _has_decimal_commas(lines: list[str], titles: list[str]) -> bool:
    """Tell ``1,5`` for one and a half from an index and an angle."""
    if len(lines) < 2 or len(titles) > 1:
        return False
    if not all(re.fullmatch(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*°?\s*", line) for line in lines):
        return False
    if not all(re.fullmatch(r"\s*\d+,(0|[1-9]\d*)\s*", line) for line in lines):
        return True
    index, angle = np.array([line.split(",") for line in lines], dtype=float).T
    return not (_counts_up(index) and abs(np.sign(np.diff(angle)).sum()) == len(lines) - 1)


def _counts_up(values: Array) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def read_angles(path: Path) -> Angles:
    """Read a list of angles: a line, a column, or the column of a table that its title marks."""
    table = _read_table(path, one_column=True)
    values, title = table.values, ""
    named = [k for k, text in enumerate(table.titles) if names_angles(text) or angle_unit(text)]
    if len(values) > 1 and values.shape[1] > 1:
        in_order = values.ravel()[: np.flatnonzero(np.isfinite(values.ravel()))[-1] + 1]
        if named:
            values, title = values[:, named[0]], table.titles[named[0]]
        elif abs(np.sign(np.diff(in_order)).sum()) == len(in_order) - 1:  # a list that wraps
            values = in_order
        elif values.shape[1] == 2 and _counts_up(values[:, 0]):
            values = values[:, 1]
        else:
            raise ValueError(
                f"{path} has {values.shape[1]} columns; keep one, or put a title line with 'angle' above the right one"
            )
    if not np.isfinite(values).all():
        raise ValueError(f"{path} lacks angle number {np.argmin(np.isfinite(values.ravel())) + 1}; fill it in")
    return Angles(values.ravel(), angle_unit(title) or angle_unit(table.preamble), path.name, (path,))


def read_sinogram(path: Path) -> Source:
    """Read one view a line. A first line or column that only numbers the others is dropped."""
    table = _read_table(path)
    values, angles, notes = table.values, None, []
    if len(values) > 1 and (_counts_up(values[0]) or (np.isnan(values[0, 0]) and _counts_up(values[0, 1:]))):
        values = values[1:]
        notes.append("the first line numbers the bins")
    column, steps = values[:, 0], np.diff(values[:, 0])
    title = table.titles[0] if table.titles else ""
    regular = len(column) > 3 and abs(steps[0]) > 0 and bool(np.allclose(steps, steps.mean(), rtol=0.02, atol=0))
    named = (names_angles(title) or angle_unit(title)) and not any(map(names_angles, table.titles[1:]))
    if values.shape[1] > 2 and (named or (regular and (_counts_up(column) or np.ptp(column) > 3))):
        values = values[:, 1:]
        if named or not _counts_up(column):
            angles = Angles(column, angle_unit(title), "the first column")
        else:
            notes.append("the first column numbers the views")
    return Source("text", Frames(MemoryStore.of(values, path), path.name, False), angles=angles, notes=notes)
