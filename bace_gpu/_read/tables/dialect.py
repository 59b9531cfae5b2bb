"""How a text table is written: its delimiter, its decimal mark, and where its numbers begin."""

import io
import itertools
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import IO, Literal, NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..files import decoded
from . import cells, patterns
from .headings import Role, role
from .table import Table

_CHUNK = 1 << 20  # characters
_SAMPLE, _LONGEST_PROSE = 40, 2000  # lines
_COMMENTS = 5  # so many of the last ones above the numbers may hold the headings
_UNIT = re.compile(r":?-*:?|\(.*\)|\[.*\]|[fpnuµμm]?s|nm|frames")
_WHOLE_WITH_COMMA = r"-?[0-9]+,(?:0+|[0-9]{2,}[eE][+-][0-9]+)"  # 3,0 or 3,00e+00
_TWO_CELLS = re.compile(rf"(?m)^ *(?!{_WHOLE_WITH_COMMA} *(#.*)?$)[0-9]+, *-?[0-9]")

Holds = Literal["counts", "labels", "features"]
Row = tuple[int, list[str]]  # line number and cells


class Dialect(NamedTuple):
    holds: Holds
    delimiter: str
    decimal: str
    first_line: int
    margin: int  # empty columns on the left
    text_columns: tuple[int, ...]  # counted from the margin
    template: Table  # what stands above the numbers, in a table that has no rows yet


def chunks(stream: IO[bytes], first_line: int = 1) -> Generator[tuple[int, str], None, None]:
    """Whole lines, many at a time, with the number of the first."""
    with decoded(stream) as text:
        for _ in range(first_line - 1):
            text.readline()
        while chunk := text.read(_CHUNK) + text.readline():
            yield first_line, chunk
            first_line += chunk.count("\n")


def data_lines(first_line: int, chunk: str) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor comments, with their numbers."""
    for number, line in enumerate(io.StringIO(chunk), first_line):
        line = cells.without_comment(line.lstrip("\ufeff"))
        if line.strip(" \t,;|"):
            yield number, line


def find_dialect(
    stream: IO[bytes], decimal: str | None, holds: Holds, doubts: list[str]
) -> Dialect:
    with closing(chunks(stream)) as texts:
        sample = list(_first_lines(texts))
    delimiter = cells.find_delimiter([line for _, line in sample], decimal)
    if delimiter == "," and not decimal and _has_decimal_commas(stream, sample, holds):
        delimiter = cells.WHITESPACE
    rows = [(number, cells.split(line, delimiter)) for number, line in sample]
    unit_rows = [row for above, row in itertools.pairwise(rows) if _are_units(above, row)]
    rows = [row for row in rows if row not in unit_rows]
    typical = next((row for _, row in reversed(rows) if any(map(cells.is_number, row))), None)
    if typical is None:
        first = "".join(f": line {number} is {line[:40]!r}" for number, line in sample[:1])
        raise InputError(f"the file holds no numbers{first}")
    size = len(typical)
    data = (r for _, r in rows if len(r) == size or (len(r) > size and cells.is_number(r[-1])))
    margin = min(next((at for at, cell in enumerate(row) if cell), 0) for row in data)
    whole = [(number, row[margin:]) for number, row in rows]
    further = _further_text([row for _, row in whole])
    bare = [(number, _without(further, row)) for number, row in whole]
    typical = _without(further, typical[margin:])
    unnamed_rows = sum(all(map(cells.is_number, row)) for _, row in bare)
    has_names = _is_named(typical) and sum(_is_named(row) for _, row in bare) >= unnamed_rows
    start = _first_of_data(bare, len(typical) if has_names else None, delimiter)
    if not has_names:
        doubts += _doubt_title(bare, start, delimiter)
    header, body = whole[start - 1][1] if start else [], whole[start:]
    first_line = body[0][0]
    spacing = 1 + (set(np.diff([number for number, _ in body]).tolist()) == {2})
    if decimal is None:
        plain = any(cell.isdigit() for _, row in body for cell in row)
        may_group = delimiter in ";\t" or len(typical) + margin == 1
        with closing(_marked_rows(stream, first_line, delimiter)) as marked:
            decimal = cells.find_decimal(marked, may_group and plain, holds == "features")
    columns = (0,) * (has_names and 0 not in further) + further
    with decoded(stream) as text:
        preamble = "".join(itertools.islice(text, first_line - 1))
    axis = re.findall(r'(?m)^@\s*xaxis\s+label\s+"(.*)"', preamble)
    units = unit_rows[0][1][margin:] if unit_rows else axis[:1]
    spaced, comments = delimiter == cells.WHITESPACE, _comments(preamble, delimiter)
    template = Table([], header, spacing=spacing, spaced=spaced, comments=comments, units=units)
    return Dialect(holds, delimiter, decimal, first_line, margin, columns, template)


def _first_lines(texts: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Enough lines to show the dialect. Prose above the table does not count towards them."""
    lines, with_digits = itertools.chain.from_iterable(itertools.starmap(data_lines, texts)), 0
    for number, line in itertools.islice(lines, _LONGEST_PROSE):
        yield number, line.rstrip()
        with_digits += bool(re.search("[0-9]", line))
        if with_digits == _SAMPLE:
            return


def _has_decimal_commas(stream: IO[bytes], sample: list[tuple[int, str]], holds: Holds) -> bool:
    """Whether lines such as `3,0` are one number each, and not two cells."""
    lines = [line.strip(" ") for _, line in sample]
    bare = cells.bare_lines(lines)
    if (
        holds == "features"
        and bare
        and all(re.fullmatch(r"-?\d+,\d+(?i:e[+-]\d+)?", s) for s in bare)
    ):
        if not (titles := lines[: lines.index(bare[0])]):
            raise InputError(
                f"{bare[0]!r} may be two features, or one with a decimal comma; put a line with "
                "their names above the numbers"
            )
        return "," not in titles[-1]
    if holds != "labels" or not (
        bare and all(re.fullmatch(_WHOLE_WITH_COMMA, line) for line in bare)
    ):
        return False
    above = [cells.split(line, ",") for line in lines[: lines.index(bare[0])]]
    is_prose = ", " in lines[len(above) - 1]
    if above and len(above[-1]) == 2 and (role(above[-1][1]) is Role.STATE or not is_prose):
        return False
    before_commas = []
    with closing(chunks(stream)) as texts:
        for _, chunk in texts:
            if _TWO_CELLS.search(chunk):
                return False
            # One stretch of each chunk is enough to tell times from labels.
            before_commas += re.findall(r"(?m)^ *([0-9]+),", chunk[: _CHUNK // 100 + 1000])
    return not patterns.is_time(np.array(before_commas, np.float64))


def _are_units(above: Row, row: Row) -> bool:
    """Whether this is a second line of the header, such as `ps, -`."""
    headings, units = above[1], row[1]
    fits = len(headings) == len(units) > 1 and not any(map(cells.is_number, headings))
    return fits and all(map(_UNIT.fullmatch, units))


def _without(columns: tuple[int, ...], row: list[str]) -> list[str]:
    return [cell for at, cell in enumerate(row) if at not in columns] if columns else row


def _is_named(row: list[str]) -> bool:
    return len(row) > 1 and cells.is_word(row[0]) and all(map(cells.is_number, row[1:]))


def _further_text(rows: list[list[str]]) -> tuple[int, ...]:
    """Columns of text, other than a first one of words. Titles cannot outvote the last rows."""
    numeric = [row for row in rows if any(map(cells.is_number, row))]
    if len(numeric) < 2:
        return ()
    last = numeric[-max(2, len(numeric) // 2) :]
    columns = enumerate(zip(*last, strict=False))
    texts = ((at, column) for at, column in columns if all(map(cells.is_text, column)))
    return tuple(at for at, column in texts if at or not all(map(cells.is_word, column)))


def _is_heading(row: list[str], named_width: int | None) -> bool:
    """A title or header, as opposed to a row of data, which may be a faulty one."""
    if row and all(map(cells.is_number, row)):  # the usual case, and quick to see
        return False
    numeric, words = (sum(map(test, row)) for test in (cells.is_number, cells.is_word))
    if not row or (len(row) == named_width and row[0] and numeric):
        return False
    if len(row) > 1 and numeric == len(row) - 1 and not cells.is_number(row[0]):
        if len(row) == 2:  # pandas' header of a series, or a title such as "Lag 50"
            return row == ["", "0"] or words > 0
        return _numbers_columns(row) and (words > 0 or not row[0])
    numbers = list(filter(cells.is_number, row))
    if words and not row[0] and numeric > 1 and numbers == list(map(str, range(numeric))):
        return True  # pandas' header, with a name among the columns' numbers
    return words > 0 and (cells.is_word(row[0]) or words > numeric)


def _numbers_columns(row: list[str]) -> bool:
    """Whether rising whole numbers follow the corner."""
    names = list(map(cells.plain_name, row[1:]))
    numbers = [int(name) for name in names if name.isdecimal() and len(name) < 20]
    return len(set(numbers)) == len(names) and numbers == sorted(numbers)


def _first_of_data(rows: list[Row], named_width: int | None, delimiter: str) -> int:
    headings = [_is_heading(row, named_width) for _, row in rows]
    for start, (_, row) in enumerate(rows):
        if not headings[start] and (any(row) or not any(headings[start:])):
            break
    else:
        raise InputError(
            f"there are no rows of numbers: line {rows[-1][0]} has the cells {rows[-1][1][:9]}"
        )
    # Below a sure header, a line with a number is data, however faulty.
    above = start
    while above and any(map(cells.is_number, rows[above - 1][1])):
        above -= 1
    if 0 < above < start and _is_sure_header(rows[above - 1][1], rows[start][1], delimiter):
        return above if rows[start - 1][1][0] or rows[above - 1][1][0] == "" else start
    return start


def _is_sure_header(row: list[str], data: list[str], delimiter: str) -> bool:
    roles = set(map(role, row))
    if len(row) != len(data) or len(row) == 1:
        return False
    if delimiter == cells.WHITESPACE:  # where any title may have as many words as there are columns
        return {Role.TIME, Role.STATE} <= roles
    return bool(roles - {None})


def _doubt_title(rows: list[Row], start: int, delimiter: str) -> list[str]:
    if not start or rows[start - 1][0] + 1 != rows[start][0]:
        return []
    (line, title), width = rows[start - 1], len(rows[start][1])
    words = " ".join(title).split()
    word_before = len(words) == width + 1 and all(map(cells.is_number, words[1:]))
    one_faulty = len(title) == width > 1 and sum(map(cells.is_number, title)) == width - 1
    numbered = title[1:] == ["0"] or (width > 2 and _numbers_columns(title))
    if word_before or (one_faulty and not numbered and delimiter != cells.WHITESPACE):
        return [f"line {line}, {' '.join(words)[:40]!r}, was read as a title and not as data"]
    return []


def _comments(preamble: str, delimiter: str) -> list[list[str]]:
    lines = re.findall("(?m)^[#%].*", preamble)
    # PLUMED names its columns first, and may go on for long.
    lines = lines[-_COMMENTS:] + [line for line in lines[:1] if line.startswith("#! FIELDS")]
    bare = (re.sub(r"^[#%]+(! FIELDS)?[\s,;|]*", "", line).rstrip() for line in lines)
    return [cells.split(line, delimiter if delimiter in line else " ") for line in bare]


def _marked_rows(stream: IO[bytes], first_line: int, delimiter: str) -> Generator[Row, None, None]:
    """The rows that may show a decimal mark."""
    marks = re.compile(r'[."]' if delimiter == "," else "[.,]")
    for start, chunk in chunks(stream, first_line):
        if "." in chunk or '"' in chunk or ("," in chunk and delimiter != ","):
            lines = (pair for pair in data_lines(start, chunk) if marks.search(pair[1]))
            yield from ((number, cells.split(line, delimiter)) for number, line in lines)
