"""Parse a table of numbers as people and spreadsheets write it. `text` says what its columns mean."""

import collections
import contextlib
import csv
import functools
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .. import _checks
from .._checks import Array
from ..geometry.angle_units import MAX_VIEWS
from ..geometry.beam import MAX_BINS
from .source import names_angles
from .text_files import decode
from .thousands import grouping_mark, splits_thousands

_COMMENT = re.compile(r"#(?![A-Z/0]{3,}[!?]|N/A)|%|//")  # #N/A and #DIV/0! are a spreadsheet's gaps
_COMMENT_LINE = re.compile(r"\s*(?:!|```)")
_GAP = re.compile(r"|nan|na|n/a|null|none|-|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
_DIGITS = re.compile(
    r"[-+]?([\d.,'’ ]*\d[.,]?([ed][-+]?\d+)?\s*(°|deg\w*|rad\w*)?|nan|inf(inity)?)", re.IGNORECASE
)
_AROUND_CELL = " \t\"'"
_NOTHING = ' \t,;|"'  # a line of these alone is empty
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\ufeff": None, "\u200b": None, "\x1a": None})


@dataclass(frozen=True)
class Table:
    values: Array
    titles: dict[int, str]  # of the columns that have one
    preamble: str
    notes: list[str]
    has_thousands: bool


def _splitter(lines: list[str]) -> str | None:
    """Return the delimiter of these lines of numbers; None stands for blanks."""
    text = "\n".join(re.sub(r'"[^"]*"', "0", line).strip() for line in lines)
    for delimiter in ";|":
        if delimiter in text:
            return delimiter
    ungrouped = re.sub(r"[, ](?=\d{3}(?!\d))", "", text) if "\t" in text else text
    if "\t" in text and "," not in ungrouped and not re.search(r"\d +[-+\d]", ungrouped):
        return "\t"  # commas and blanks can only stand between thousands
    if text.count(" ") > 2 * len(lines) and "," in text and not re.search(r",(?!\d{3}(?!\d))|\s,", text):
        return None
    if re.search(r",\s|\s,|,$|,\d*,", text) or ("," in text and "." in text):
        return ","
    if "\t" in text and not re.search(r"\d +[-+\d]", text):
        return "\t"
    return "," if "," in text and not re.search(r"\d[ \t]+[-+\d]", text) else None


def _raw_cells(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    if delimiter is None:
        return re.findall(r'"[^"]*"|\S+', line)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _cells(line: str, delimiter: str | None) -> list[str]:
    return [cell.strip(_AROUND_CELL) for cell in _raw_cells(line, delimiter)]


def _spelt_number(cell: str, decimal_comma: bool) -> float | None:
    if _GAP.fullmatch(cell):
        return np.nan
    if "_" not in cell and not (decimal_comma and "." in cell):
        with contextlib.suppress(ValueError):
            return float(cell)
    cell = re.sub(r"\s*(°|deg(rees?)?|rad(ians?)?)$", "", cell)
    group, point = (".", ",") if decimal_comma else (",", ".")
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group} '’]\d{{3}})+([{point}]\d*)?", cell):
        cell = re.sub(rf"[{group} '’]", "", cell)
    if not re.fullmatch(rf"[-+]?(\d+[{point}]?\d*|[{point}]\d+)([eEdD][-+]?\d+)?", cell):
        return None
    return float(cell.replace(",", ".").lower().replace("d", "e"))


_MEMORY_PER_BYTE = 30  # short lines and cells are Python objects, which are far larger than their text
_BLOCK_LINES = 64  # lines are searched for oddities in blocks, which is far quicker than one by one


def _text(path: Path) -> str:
    _checks.require_memory(
        f"reading {path}", _MEMORY_PER_BYTE * path.stat().st_size, "save the numbers as .npy or HDF5"
    )
    text = decode(path.read_bytes())
    if text is None:
        raise ValueError(f"{path} is not a text file; it must hold numbers, separated by commas or blanks")
    return text


def _is_plain(text: str) -> bool:
    return text.isascii() and not any(sign in text for sign in "#%/![]`\x1a")


def _bare_lines(text: str) -> tuple[list[str], list[str]]:
    """Return all lines without comments, brackets and typography, and the comments."""
    lines, comments = text.splitlines(), []
    for start in range(0, len(lines), _BLOCK_LINES):
        block = lines[start : start + _BLOCK_LINES]
        if not _is_plain("".join(block)):
            for index, whole in enumerate(block, start):
                if not _is_plain(whole):
                    lines[index], comment = _bare_line(whole)
                    comments += comment
    return lines, comments


def _bare_line(line: str) -> tuple[str, list[str]]:
    """A pattern takes long to search a long line, so it starts at the first sign that may begin a comment."""
    first = min(place if (place := line.find(sign)) >= 0 else len(line) for sign in "#%/")
    comment = []
    if found := _COMMENT_LINE.match(line.lstrip("\ufeff")) or _COMMENT.search(line, first):
        line, comment = line[: found.start()], [line[found.end() :]]
    if not line.isascii() or "\x1a" in line:
        line = unicodedata.normalize("NFKC", line).translate(_TYPOGRAPHY)
    if line.rstrip().endswith(("],", "];")):
        line = line.rstrip()[:-1]
    return line.replace("[", " ").replace("]", " "), comment


def _first_numbers(rows: list[list[str]]) -> int:
    """Return the first row that is laid out like most, unlike a title such as ``Scan 7 of 2024``."""
    layouts = [tuple(_DIGITS.fullmatch(cell) is not None for cell in row) for row in rows]
    counts = collections.Counter(layout for layout in layouts if any(layout))
    if not counts:
        return len(rows)
    usual = max(counts, key=lambda layout: counts[layout] * sum(layout) ** 2 / len(layout))
    for index, layout in enumerate(layouts):
        shared = sum(map(min, layout, usual))
        if shared and (all(layout) or 2 * shared >= sum(usual) + (len(layout) != len(usual))):
            numbered = [cell for cell, digits in zip(rows[index], layout, strict=True) if digits]
            # pandas titles columns with their numbers.
            is_title = not layout[0] and numbered == [str(k) for k in range(len(numbered))] and usual[0]
            if not is_title and (len(layout) == len(usual) or sum(usual) > 1 or all(layout)):
                return index
    return len(rows)


_HEADING_LINES = 5  # a title further down belongs to a second list


def _above_angles(rows: list[list[str]]) -> int:
    """Count the rows above a table's title for angles. Numbers there describe the scan, as in Nikon's lists."""
    for index, row in enumerate(rows[: min(_HEADING_LINES, len(rows) // 2)]):
        if len(row) > 1 and any(map(names_angles, row)) and not any(map(_DIGITS.fullmatch, row)):
            return index
    return 0


_SAMPLED_LINES = 200  # enough to find the delimiter and the end of the heading
_SAMPLED_CELLS = 32  # the start of a line shows whether it is a title
_SAMPLED_LENGTH = 1024  # characters that hold so many cells


def _start(line: str) -> str:
    return line if len(line) <= _SAMPLED_LENGTH else line[:_SAMPLED_LENGTH].rstrip("0123456789").rstrip(",")


_SPARE = 2  # lines or columns that may hold labels
_MOST_CELLS = max(MAX_VIEWS, MAX_BINS) + _SPARE  # in a line or a column; the table may be transposed


def _require_limits(path: Path, lines: list[str], delimiter: str | None, may_be_a_list: bool) -> None:
    """Refuse a table that no scan fits before its numbers are parsed. A list of any length may be folded."""
    line = lines[len(lines) // 2]
    # Cells are counted up to a little past the limit only.
    width = len(line.split(delimiter, _MOST_CELLS)) if '"' not in line else len(_raw_cells(line, delimiter))
    if max(len(lines), width) > _MOST_CELLS and not (may_be_a_list and min(len(lines), width) <= _SPARE):
        cells = f"over {_MOST_CELLS - _SPARE:,}" if width > _MOST_CELLS else f"{width:,}"
        raise ValueError(
            f"{path} has {len(lines):,} lines of {cells} values; the limits are {MAX_VIEWS:,} views and "
            f"{MAX_BINS:,} bins. Write one view in each line, or give a list of the angles to fold it by"
        )


@dataclass(frozen=True)
class _Parsed:
    values: Array  # NaN where there is no number
    is_word: Array
    is_filled: Array  # of each column: some cell is not empty
    lengths: Array  # of each line, in cells


_UNQUOTED = "\x01"  # a delimiter that no text holds


def _unquoted(line: str, delimiter: str) -> str:
    between = f'"{delimiter}"'
    if line[0] == line[-1] == '"' and line.count('"') == 2 * line.count(between) + 2:  # all cells are quoted
        return line[1:-1].replace(between, _UNQUOTED)
    return _UNQUOTED.join(_raw_cells(line, delimiter))


def _plain_numbers(lines: list[str], delimiter: str | None, decimal_comma: bool) -> _Parsed | None:
    """The quick way, for lines of equal length that hold numbers, gaps, and words in the same columns."""
    first = _cells(lines[0], delimiter) if len(lines) > 1 else []  # a single line may be a very long list
    words = [k for k, number in enumerate(_numbers(first, decimal_comma)) if number is None]

    @functools.lru_cache(maxsize=1)
    def word(cell: str) -> float:
        if not re.search("[a-zA-Z]{2}", cell) or _spelt_number(cell.strip(_AROUND_CELL), False) is not None:
            raise ValueError(cell)
        return np.nan

    if decimal_comma:  # a point between thousands must not pass for a decimal one
        lines = [line.replace(".", "_").replace(",", ".") for line in lines]
    try:
        values = np.loadtxt(
            (_with_nans(line, delimiter) for line in lines),
            delimiter=delimiter,
            comments=None,
            ndmin=2,
            converters=dict.fromkeys(words, word),
        )
    except ValueError:
        return None
    is_word = np.zeros(values.shape, bool)
    is_word[:, words] = True
    # A column of NaN is a dead bin, unlike an empty one.
    if not (is_filled := np.asarray(~np.isnan(values).all(axis=0))).all():
        is_filled |= np.array([bool(cell) for cell in first or _cells(lines[0], delimiter)])
    return _Parsed(values, is_word, is_filled, np.full(len(lines), values.shape[1]))


def _with_nans(line: str, delimiter: str | None) -> str:
    """Spell out the empty cells, and the gaps of spreadsheets and R."""
    if "A" in line:
        line = line.replace("#N/A", "nan").replace("NA", "nan")
    if delimiter is None:
        return line
    gap, line = 2 * delimiter, delimiter + line + delimiter
    while gap in line:
        line = line.replace(gap, f"{delimiter}nan{delimiter}")
    return line[1:-1]


def _numbers(cells: list[str], decimal_comma: bool) -> list[float | None]:
    """Most cells need only Python's float. But that also takes 1_000, and knows no point between thousands."""
    numbers: list[float | None] = []
    for cell in cells:
        if "_" not in cell and not (decimal_comma and "." in cell):
            try:
                numbers.append(float(cell.replace(",", ".") if decimal_comma else cell))
                continue
            except ValueError:
                pass
        numbers.append(_spelt_number(cell.strip(_AROUND_CELL), decimal_comma))
    return numbers


def _parse(lines: list[str], delimiter: str | None, decimal_comma: bool) -> _Parsed:
    if parsed := _plain_numbers(lines, delimiter, decimal_comma):
        return parsed
    rows, words = [], []
    filled: set[int] = set()  # columns with a word or a spelt gap
    for index, line in enumerate(lines):
        cells = _raw_cells(line, delimiter)
        numbers = _numbers(cells, decimal_comma)
        if None in numbers:
            words += [(index, k) for k, number in enumerate(numbers) if number is None]
        rows.append(row := np.array(numbers, float))
        filled.update(k for k in np.flatnonzero(np.isnan(row)).tolist() if cells[k].strip(_AROUND_CELL))
    lengths = np.array([len(row) for row in rows])
    _checks.require_memory("a table with lines of unequal length", 9.0 * len(rows) * lengths.max(), "check it")
    values = np.full((len(rows), lengths.max()), np.nan)
    for place, row in zip(values, rows, strict=True):
        place[: len(row)] = row
    is_word, is_filled = np.zeros(values.shape, bool), np.asarray(~np.isnan(values).all(axis=0))
    is_word[tuple(np.array(words, int).reshape(-1, 2).T)] = is_filled[list(filled)] = True
    return _Parsed(values, is_word, is_filled, lengths)


def read_table(path: Path, *, one_column: bool = False, may_be_a_list: bool = True) -> Table:
    """`one_column` reads ``1,5`` as one number where it can; it also lets the last line be short."""
    all_lines, comments = _bare_lines(_text(path))
    lines = [line for line in all_lines if line.strip(_NOTHING)]
    delimiter = _splitter([_start(line) for line in lines[len(lines) // 2 :][:_SAMPLED_LINES]])
    starts = [_cells(_start(line), delimiter)[:_SAMPLED_CELLS] for line in lines[:_SAMPLED_LINES]]
    skipped = _above_angles(starts) if one_column else 0
    first = skipped + _first_numbers(starts[skipped:])
    if first == len(lines[:_SAMPLED_LINES]):
        raise ValueError(f"{path} holds no lines of numbers; it is empty or the wrong kind of file")
    body = lines[first:]
    _require_limits(path, body, delimiter, may_be_a_list)
    heading = [_cells(line, delimiter) for line in lines[skipped:first] or comments]
    if one_column and delimiter == "," and _has_decimal_commas(body, heading[-1] if first else []):
        delimiter = None
    if delimiter and any('"' in line for line in body):
        body, delimiter = [_unquoted(line, delimiter) for line in body], _UNQUOTED
    mark, is_sure, notes = "", False, []
    if not one_column:
        if delimiter == "," and splits_thousands([_start(line) for line in body[:_SAMPLED_LINES]]):
            raise ValueError(
                f"{path} has commas both between values and between thousands; save it without the latter"
            )
        mark, is_sure = grouping_mark(body, delimiter)
    if is_sure:
        body = [line.replace(mark, "") for line in body]
        notes.append(f"took {mark!r} for a separator of thousands")
    decimal_comma = delimiter != "," and _decimal_comma(body, delimiter)
    if not is_sure and mark == ".,"[decimal_comma]:
        notes.append(f"took {mark!r} for a decimal mark; if it separates thousands, multiply the values by 1000")
    parsed = _parse(body, delimiter, decimal_comma)

    width = parsed.values.shape[1]
    heading = [[*row, ""] for row in heading if width - 1 <= len(row) <= width + 1]
    titles = np.full(width, "", object)
    if heading:
        titles[:] = [" ".join(row[k] for row in heading).strip() for k in range(width)]
    # Columns of words, such as file names, are left out; so are empty ones without a title.
    is_kept = parsed.is_filled | (titles != "") if heading and first else parsed.is_filled
    if len(body) > 1:
        is_kept = is_kept & (2 * parsed.is_word.sum(axis=0) <= len(body))
    if not is_kept.any():
        raise ValueError(f"{path} holds no column of numbers; it is the wrong kind of file")

    needed = np.flatnonzero(is_kept)[-1] + 1
    is_wrong, is_short = parsed.is_word & is_kept, parsed.lengths < needed
    is_short[-1] &= not one_column
    if (faulty := is_wrong.any(axis=1) | is_short).any():
        row = int(np.argmax(faulty))
        number = [number for number, line in enumerate(all_lines, 1) if line.strip(_NOTHING)][first + row]
        if is_wrong[row].any():
            cell = _cells(body[row], delimiter)[np.argmax(is_wrong[row])]
            raise ValueError(
                f"{path}, line {number}: {cell[:40]!r} is not a number; correct it, or put # before the line"
            )
        raise ValueError(
            f"{path}, line {number}: {parsed.lengths[row]} values, where other lines have {needed}; "
            "the file is cut off, or its lines are of unequal length"
        )
    return Table(
        parsed.values if is_kept.all() else parsed.values[:, is_kept],
        {k: title for k, title in enumerate(titles[is_kept]) if title} if heading else {},
        " ".join([*map(_start, lines[: first + 1]), *comments]),
        notes,
        is_sure,
    )


def _decimal_comma(lines: list[str], delimiter: str | None) -> bool:
    """Commas in cells are decimal marks, unless some cell shows that points are: ``0.5`` or ``1,234.5``."""
    return any("," in line for line in lines) and not any(
        re.fullmatch(r"[-+]?([\d,]*\.(\d{1,2}|\d{4,})|0\.\d+|\d+,[\d,]+\.\d+)", cell.strip(_AROUND_CELL))
        for line in lines
        if "." in line
        for cell in _raw_cells(line, delimiter)
        if "." in cell
    )


def _has_decimal_commas(lines: list[str], titles: list[str]) -> bool:
    """Whether lines such as ``1,5`` mean one and a half, not an index and an angle."""
    if len(lines) < 2 or len(titles) > 1:
        return False
    if not all(re.fullmatch(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*°?\s*", line) for line in lines):
        return False
    if not all(re.fullmatch(r"\s*\d+,(0|[1-9]\d*)\s*", line) for line in lines):
        return True
    index, angle = np.array([line.split(",") for line in lines], dtype=float).T
    return not (counts_up(index) and abs(np.sign(np.diff(angle)).sum()) == len(lines) - 1)


_MIN_COUNTED = 2  # a run of numbers must be longer than this to be an index, not chance


def counts_up(values: Array) -> bool:
    return len(values) > _MIN_COUNTED and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
