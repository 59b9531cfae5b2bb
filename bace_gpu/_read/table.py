"""A text file as rows of numbers, with whatever title, header and row names it has."""

import io
import itertools
import re
from collections.abc import Iterator
from contextlib import closing
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError, one_of, warn
from . import cells
from .files import decoded

_CHUNK = 1 << 20  # characters
_SAMPLE = 40  # lines

Row = tuple[int, list[str]]  # line number and cells


class Table(NamedTuple):
    blocks: list[NDArray[Any]]  # runs of rows of one width
    lines: list[int]  # where each block starts
    header: list[str]  # the line of text above the numbers, if any
    names: list[str]  # of the rows, if they start with text
    interruption: int | None  # the first blank or comment line between rows

    def widths(self) -> set[int]:
        return {block.shape[1] for block in self.blocks}

    def array(self) -> NDArray[Any]:
        """Raises unless all rows have the same width."""
        expected = self.blocks[0].shape[1]
        for block, line in zip(self.blocks, self.lines, strict=True):
            if block.shape[1] != expected:
                raise InputError(
                    f"line {line} has {block.shape[1]} values and line {self.lines[0]} has "
                    f"{expected}; is the file truncated, or a cell empty?"
                )
        return np.concatenate(self.blocks)


class _Dialect(NamedTuple):
    delimiter: str
    decimal: str
    first_line: int
    margin: int  # empty columns on the left
    has_names: bool
    spacing: int  # 2 if every row is followed by a blank line


def read_table(stream: IO[bytes], decimal: str | None, square: bool = False) -> Table:
    """With `square`, "3,0" is two cells; otherwise it may be one number with a decimal comma."""
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    dialect, header = _sniff(stream, decimal, square)
    blocks, lines, names = [], [], []
    interruption, expected = None, dialect.first_line
    for line, block, row_names in _blocks(stream, dialect):
        if line > expected and interruption is None:
            interruption = expected
        expected = line + len(block) * dialect.spacing
        blocks.append(_narrowed(block))
        lines.append(line)
        names += row_names
    return Table(blocks, lines, header, names, interruption)


def _chunks(stream: IO[bytes], first_line: int = 1) -> Iterator[tuple[int, str]]:
    with decoded(stream) as text:
        for _ in range(first_line - 1):
            text.readline()
        while chunk := text.read(_CHUNK) + text.readline():
            yield first_line, chunk
            first_line += chunk.count("\n")


def _content(first_line: int, chunk: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(io.StringIO(chunk), first_line):
        line = cells.without_comment(line.lstrip("\ufeff"))
        if line.strip(" \t,;|"):
            yield number, line


def _sniff(stream: IO[bytes], decimal: str | None, square: bool) -> tuple[_Dialect, list[str]]:
    with closing(_chunks(stream)) as chunks:  # type: ignore[type-var]
        content = itertools.chain.from_iterable(itertools.starmap(_content, chunks))
        sample = list(itertools.islice(content, _SAMPLE))
    delimiter = cells.find_delimiter([line for _, line in sample], decimal, square)
    rows = [(number, cells.split(line, delimiter)) for number, line in sample]
    typical = next((row for _, row in reversed(rows) if any(map(cells.is_number, row))), None)
    if typical is None:
        raise InputError(
            "the file holds no numbers"
            + (f": line {sample[0][0]} is {sample[0][1][:40]!r}" if sample else "")
        )
    margin = min(_margin(row) for _, row in rows if len(row) == len(typical))
    has_names = _is_named(typical[margin:]) and sum(
        _is_named(row[margin:]) for _, row in rows
    ) >= sum(all(map(cells.is_number, row[margin:])) for _, row in rows)
    width = len(typical) - margin if has_names else None
    start = _first_of_data(rows, margin, width)
    header, body = rows[start - 1][1][margin:] if start else [], rows[start:]
    steps = set(np.diff([number for number, _ in body]).tolist())

    if decimal is None:
        plain = any(cell.isdigit() for _, row in body for cell in row)
        may_group = delimiter in ";\t" or len(typical) == 1
        with closing(_marked_rows(stream, body[0][0], delimiter)) as marked:  # type: ignore[type-var]
            decimal = cells.find_decimal(marked, may_group, plain)
    return _Dialect(delimiter, decimal, body[0][0], margin, has_names, 1 + (steps == {2})), header


def _margin(row: list[str]) -> int:
    return next((i for i, cell in enumerate(row) if cell), 0)


def _is_named(row: list[str]) -> bool:
    return len(row) > 1 and cells.is_word(row[0]) and all(map(cells.is_number, row[1:]))


def _is_heading(row: list[str], named_width: int | None) -> bool:
    """A title or header, as opposed to a row of data, which may be a faulty one."""
    numeric, words = (sum(map(test, row)) for test in (cells.is_number, cells.is_word))
    if not row or (len(row) == named_width and row[0] and numeric):
        return False
    if len(row) > 1 and numeric == len(row) - 1 and not cells.is_number(row[0]):
        if len(row) == 2:  # pandas' header of a series, or a title such as "Lag 50"
            return row == ["", "0"] or words > 0
        numbers = [int(cell) for cell in row[1:] if cell.isdecimal()]
        return (
            len(set(numbers)) == numeric
            and numbers == sorted(numbers)
            and (words > 0 or not row[0])
        )
    return words > 0 and (cells.is_word(row[0]) or words > numeric)


def _first_of_data(rows: list[Row], margin: int, named_width: int | None) -> int:
    headings = [_is_heading(row[margin:], named_width) for _, row in rows]
    for start, (_, row) in enumerate(rows):
        if not headings[start] and (any(row) or not any(headings[start:])):
            break
    else:
        raise InputError(
            f"there are no rows of numbers: line {rows[-1][0]} has the cells {rows[-1][1][:9]}"
        )
    if start and rows[start - 1][0] + 1 == rows[start][0]:
        above = " ".join(rows[start - 1][1]).split()
        if (
            len(above) == len(rows[start][1]) + 1
            and all(map(cells.is_number, above[1:]))
            and not named_width
        ):
            warn(
                f"line {rows[start - 1][0]}, {' '.join(above)[:40]!r}, was read as a title and "
                "not as data"
            )
    return start


def _marked_rows(stream: IO[bytes], first_line: int, delimiter: str) -> Iterator[Row]:
    for start, chunk in _chunks(stream, first_line):
        if "." in chunk or '"' in chunk or ("," in chunk and delimiter != ","):
            yield from ((n, cells.split(line, delimiter)) for n, line in _content(start, chunk))


def _blocks(stream: IO[bytes], dialect: _Dialect) -> Iterator[tuple[int, NDArray[Any], list[str]]]:
    for start, chunk in _chunks(stream, dialect.first_line):
        if (block := _plain_block(chunk, dialect)) is not None:
            yield start, block, []
            continue
        rows = (_parse(number, line, dialect) for number, line in _content(start, chunk))
        # Rows belong together while they have one width and follow each other.
        for _, run in itertools.groupby(
            enumerate(rows), lambda row: (len(row[1][1]), row[1][0] - row[0] * dialect.spacing)
        ):
            numbers, values, names = zip(*(row for _, row in run), strict=True)
            yield numbers[0], np.array(values), list(names) if dialect.has_names else []


def _plain_block(chunk: str, dialect: _Dialect) -> NDArray[Any] | None:
    """NumPy's fast reader, for text with nothing in it but a rectangle of ordinary numbers."""
    if dialect.has_names or dialect.margin or not chunk.isascii():
        return None
    allowed = f"0123456789eE+- \t\n{dialect.decimal}{dialect.delimiter}".encode()
    if chunk.encode().translate(None, allowed) or not re.search("[0-9]", chunk):
        return None
    delimiter = None if dialect.delimiter == cells.WHITESPACE else dialect.delimiter
    if dialect.decimal == "," != delimiter:
        chunk = chunk.replace(",", ".")
    lines = chunk.removesuffix("\n").split("\n")
    try:
        block = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return block if len(block) == len(lines) else None


def _parse(line: int, text: str, dialect: _Dialect) -> tuple[int, list[float], str]:
    row, values = cells.split(text, dialect.delimiter), []
    first = dialect.margin + dialect.has_names
    for column, cell in enumerate(row):
        if column < dialect.margin and cell:
            raise InputError(f"line {line} has {cell[:40]!r} in a column that is empty above")
        if column >= first or len(row) <= first:
            if (value := cells.number(cell, dialect.decimal)) is None:
                what = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
                raise InputError(f"line {line}, column {column + 1}: {what}")
            values.append(value)
    if not values:
        raise InputError(f"line {line}: the cell is empty")
    return line, values, row[dialect.margin]


def _narrowed(block: NDArray[Any]) -> NDArray[Any]:
    """Whole numbers in fewer bytes, since a trajectory can be very long."""
    if np.abs(block).max() < 2**31 and (block == np.floor(block)).all():
        return block.astype(np.int32)
    return block
