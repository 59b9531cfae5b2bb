"""How a text table writes its cells and its numbers."""

import csv
import itertools
import re
from collections.abc import Iterable

from ..._base.errors import InputError

WHITESPACE = " "

_SPACERS = " '\u00a0\u202f\u2019"  # which group thousands in various countries
_MISSING = re.compile(r"#?(n/?a|nv|null|none|<na>|value!|div/0!|ref!|num!|name\?)", re.IGNORECASE)
_DOUBTFUL = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 or 1.234
# Comments of MATLAB and Grace, Excel's `sep=`, DOS's end of file, and Markdown's fences.
_SKIPPED_LINE = re.compile(r'\s*("?[%@]|sep=.\s*$|\x1a|```|~~~)')
_SPACED_CELL = re.compile(r'"[^"]*"|[^ \t]+')
_QUOTED = re.compile('"[^"]*"')
_WORD = re.compile(r"[^\w+.-]*[^\W\d]")
_WORD_OR_DATE = re.compile(r"[^\W\deEdD]|[0-9][-:/][0-9]")
_DOUBTS_TO_READ = 10_000


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}([{grouping}{_SPACERS}][0-9]{{3}})+"
    finite = rf"(({whole})([{decimal}][0-9]*)?|[{decimal}][0-9]+)([ed][+-]?[0-9]+)?"
    return re.compile(rf"[+\u2212-]?({finite}|nan|inf|infinity)", re.IGNORECASE)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CANONICAL = {
    decimal: str.maketrans(f"{decimal}dD\u2212", ".ee-", grouping + _SPACERS)
    for decimal, grouping in (".,", ",.")
}


def number(cell: str, decimal: str) -> float | None:
    if cell.isascii() and cell.isdigit():
        return float(cell)
    return float(cell.translate(_CANONICAL[decimal])) if _NUMBER[decimal].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    if cell.isascii() and cell.isdigit():
        return True
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_text(cell: str) -> bool:
    """Neither a number, nor empty, nor a mark for a missing number."""
    return bool(cell) and not is_number(cell) and not _MISSING.fullmatch(cell)


def plain_name(cell: str) -> str:
    """A state's number without the decimals that pandas gives it in a column of floats."""
    return re.sub(r"^([0-9]+)[.,]0*$", r"\1", cell)


def is_word(cell: str) -> bool:
    """Text that is neither a number, a mistyped one nor a mark for a missing one."""
    return bool(_WORD.match(cell) and is_text(cell))


def without_comment(line: str) -> str:
    """The line up to its `#`, or "" if it holds no data. A spreadsheet's `#N/A` is a cell."""
    if _SKIPPED_LINE.match(line):
        return ""
    start = line.find("#")
    if start > 0 and line[start - 1].isalpha():  # a name such as run#1
        start = -1
    if start < 0 or (
        (error := _MISSING.match(line, start)) and not line[error.end() :][:1].isalpha()
    ):
        return line.rstrip(" \n") if line.strip() else ""  # a last tab ends an empty cell
    return "" if line[:start].strip() == '"' else line[:start].rstrip()


def split(line: str, delimiter: str, keep_empty: bool = False) -> list[str]:
    """The cells of a line, by default without empty ones at its end."""
    if delimiter == WHITESPACE:
        cells = _SPACED_CELL.findall(line)
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(delimiter)
    while not keep_empty and cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip().strip("\"'\ufeff").strip() for cell in cells]


def bare_lines(lines: list[str]) -> list[str]:
    """The lines that hold numbers and no words."""
    return [line for line in lines if re.search("[0-9]", line) and not _WORD_OR_DATE.search(line)]


def find_delimiter(lines: list[str], decimal: str | None) -> str:
    """From the lines of bare numbers if there are any, since titles may hold anything."""
    bare = bare_lines(lines)
    sample = [_QUOTED.sub("1", line).strip(" ") for line in bare or lines[-1:]]
    text = "\n".join(sample)
    for delimiter in ";\t|":
        if delimiter in text:
            return delimiter
    # Commas beside spaces are decimal ones, unless the spaces may belong to a row's name.
    spaced = bare and re.search(r"[^,\s] +[^,\s]", text) and ", " not in text
    return WHITESPACE if "," not in text or decimal == "," or spaced else ","


def find_decimal(
    rows: Iterable[tuple[int, list[str]]], may_group_by_dots: bool, are_fractions: bool
) -> str:
    """The decimal mark, from the first cell that allows only one.

    `are_fractions` tells that 1,234 is more likely a fraction than a large whole number.
    """
    doubts = []
    marked = ((line, cell) for line, cells in rows for cell in cells if "." in cell or "," in cell)
    for line, cell in itertools.islice(marked, _DOUBTS_TO_READ):
        if _DOUBTFUL.fullmatch(cell):
            doubts.append((line, cell))
        elif fitting := [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]:
            return fitting[0]
    for line, cell in doubts:
        if are_fractions:
            return cell[-4]
        if "," in cell or may_group_by_dots:
            raise InputError(
                f"line {line} has {cell!r}, where the mark may be a decimal one or may group "
                "thousands; name the decimal mark with decimal='.' or ',' (--decimal)"
            )
    return "."
