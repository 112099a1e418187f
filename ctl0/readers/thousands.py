"""Tell a separator for thousands from a decimal mark: ``3,095`` may be either."""

import re

_UNLABELLED = slice(2, -1)  # a line's cells without those at its ends, which may number it or give its angle
_SAMPLED_LINES = 16  # enough to show decimals, which spares a search of the whole text


def grouping_mark(lines: list[str], delimiter: str | None) -> tuple[str, bool]:
    """Return the mark that always stands as it would between thousands, if any, and whether that is sure.

    It is sure where a number has two marks, or small ones have none: with three decimals, 894 would be 894,000.
    """
    for mark in ".,".replace(delimiter or " ", ""):
        sign = re.escape(mark)
        # The mark has not three digits after it, or none, or four, or a lone 0 before it.
        decimal = re.compile(rf"{sign}(?=\d)(?:(?!\d{{3}}(?![\deEdD]))|(?<!\d.)|(?<=\d{{4}}.)|(?<=\b0.))")
        marked = [line for line in lines if mark in line]
        sample = marked[:: 1 + len(marked) // _SAMPLED_LINES]
        if any(map(decimal.search, sample)) or not any(re.search(rf"{sign}\d", line) for line in sample):
            continue
        if not any(_shows_thousands(line, mark, delimiter) for line in lines[1:]):  # the first may be labels
            return mark, False
        if not any(map(decimal.search, marked)):
            return mark, True
    return "", False


def _shows_thousands(line: str, mark: str, delimiter: str | None) -> bool:
    if delimiter and line.count(mark) == line.count(delimiter) + 1:
        return False
    cells = line.split(delimiter)[_UNLABELLED]
    if "".join(cells).count(mark) == len(cells):
        return False
    return any(cell.count(mark) > 1 or re.fullmatch(r"\s*[-+]?[1-9]\d{0,2}\s*", cell) for cell in cells)


def splits_thousands(lines: list[str]) -> bool:
    """Whether commas stand both between cells and between thousands, as in ``3,095,2,955``."""
    text = ",".join(lines)
    is_grouped = not re.search(r"\d{4}|[^\d,\s]", text)
    return is_grouped and bool(re.search(r",[1-9]\d?,0\d\d,", text))
