"""A text file as a table of numbers."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import IO

import numpy as np

from ..._base.errors import InputError
from ..._data.counts import is_whole
from . import cells
from .dialect import Dialect, Holds, chunks, content, sniff
from .table import GAP_ADVICE, Array, Table

_TOTALS = ("all", "total", "totals", "sum")
_GRACE_SET = re.compile(r"(?im)^[ \t]*(&[ \t]*$|@[ \t]*target\b)")


def read_table(stream: IO[bytes], decimal: str | None, holds: Holds, doubts: list[str]) -> Table:
    """A table of counts is read strictly.

    Others may have missing cells, and under headings also unreadable ones: that is an error
    only in a column that is used.
    """
    return _parse(stream, sniff(stream, decimal, holds, doubts))


def _parse(stream: IO[bytes], dialect: Dialect) -> Table:
    parser = _Parser(dialect)
    set_lines: list[int] = []
    with closing(chunks(stream, dialect.first_line)) as parts:
        pieces = (
            (line, _narrowed(block))
            for start, chunk in parts
            for line, block in parser.blocks(start, chunk, set_lines)
        )
        lines, blocks = _joined(pieces, dialect.spacing)
    if not blocks:
        raise InputError("there are no rows of numbers")
    names = list(parser.codes.get(0, ()))
    if names and (name := names[int(blocks[-1][-1, 0])]).lower() in _TOTALS:
        raise InputError(f"the last row, {name!r}, holds totals; remove them from the table")
    return Table(
        blocks,
        dialect.header,
        {column: list(codes) for column, codes in parser.codes.items()},
        lines,
        dialect.spacing,
        dialect.delimiter == cells.WHITESPACE,
        dialect.comments,
        dialect.units,
        set_lines,
        partial(_complaint, stream, dialect),
        partial(_with_text_column, stream, dialect),
    )


def _with_text_column(
    stream: IO[bytes], dialect: Dialect, line: int, column: int, are_integers: bool
) -> Table | None:
    """The table from this line on, read again with this column as text; None if that is needless.

    As names, 1.1 and 1.10 differ, and so do 7 and 007, or 1e3 and 1000.
    """
    with closing(chunks(stream, line)) as parts:
        if are_integers and not any(_has_unusual_integer(chunk) for _, chunk in parts):
            return None
    text_columns = (*dialect.text_columns, column)
    return _parse(stream, dialect._replace(first_line=line, text_columns=text_columns))


def _has_unusual_integer(chunk: str) -> bool:
    # Each pattern starts with a plain character, which makes the search several times quicker.
    patterns = {"0": r"0(?<![\d.]0)\d"} | {mark: rf"{mark}(?<=\d.)\d" for mark in "eEdD"}
    return any(mark in chunk and re.search(pattern, chunk) for mark, pattern in patterns.items())


def _joined(pieces: Iterable[tuple[int, Array]], spacing: int) -> tuple[list[int], list[Array]]:
    """Like pieces that follow each other grow one buffer, so that no second copy is needed."""
    forms: list[tuple[np.dtype[np.generic], int]] = []
    lines, buffers, next_line = [], [], 0
    for line, piece in pieces:
        form = piece.dtype, piece.shape[1]
        if line != next_line or forms[-1] != form:
            lines.append(line)
            buffers.append(bytearray())
            forms.append(form)
        buffers[-1] += piece.tobytes()
        next_line = line + len(piece) * spacing
    pairs = zip(buffers, forms, strict=True)
    return lines, [np.frombuffer(data, dtype).reshape(-1, width) for data, (dtype, width) in pairs]


class _Parser:
    def __init__(self, dialect: Dialect) -> None:
        self.dialect, self.strict = dialect, dialect.holds == "counts"
        self.advice = GAP_ADVICE if dialect.holds == "labels" else ""
        self.codes: dict[int, dict[str, int]] = {column: {} for column in dialect.text_columns}
        self.lenient_below = 0 if self.strict or len(dialect.header) < 2 else len(dialect.header)
        self.allowed = f"0123456789eE+- \t\n{dialect.decimal}{dialect.delimiter}".encode()

    def blocks(self, start: int, chunk: str, set_lines: list[int]) -> Iterator[tuple[int, Array]]:
        """Runs of rows with the lines at which they start. Adds to `set_lines`."""
        if "&" in chunk or "@" in chunk:
            *whole_sets, chunk = _GRACE_SET.sub("\0", chunk).split("\0")
            for text in whole_sets:
                yield from self._blocks(start, _below_mark(text, start, set_lines))
                start += text.count("\n")
                set_lines.append(start)
            chunk = _below_mark(chunk, start, set_lines)
        yield from self._blocks(start, chunk)

    def _blocks(self, start: int, chunk: str) -> Iterator[tuple[int, Array]]:
        top = re.match(r"(?:(?:[@#] .*|@[a-z].*)?\n)*", chunk)
        assert top is not None
        start, chunk = start + top.group().count("\n"), chunk[top.end() :]
        if (block := self._plain_block(chunk)) is not None:
            yield start, block
            return
        rows = ((number, self._row(number, line)) for number, line in content(start, chunk))
        # Rows belong together while they have one width and follow each other.
        spacing = self.dialect.spacing
        marked = ((len(row), line - at * spacing, line, row) for at, (line, row) in enumerate(rows))
        for _, run in itertools.groupby(marked, lambda entry: entry[:2]):
            _, _, numbers, values = zip(*run, strict=True)
            yield numbers[0], np.array(values, np.float64)

    def _plain_block(self, chunk: str) -> Array | None:
        """NumPy's fast reader, for text with nothing in it but a rectangle of ordinary cells."""
        mark, comma = self.dialect.delimiter, self.dialect.decimal == ","
        if self.dialect.margin or not chunk.isascii() or not re.search("[0-9]", chunk):
            return None
        if not self.codes and (block := _one_label_a_line(chunk)) is not None:
            return block
        if self.codes:
            if comma or self.strict or re.search("[\"'#%@`\x00-\x08\x0b-\x1f]", chunk):
                return None
        elif chunk.encode().translate(None, self.allowed):
            return None
        if comma and mark != ",":
            chunk = chunk.replace(",", ".")
        chunk = chunk.removesuffix("\n")
        whole = not self.codes and not any(sign in chunk for sign in ".eE")
        block = self._load(chunk, np.int64) if whole else None
        # Older versions of NumPy let a number that is too large wrap around.
        if block is None or not -(2**31) <= block.min() <= block.max() < 2**31:
            block = self._load(chunk, np.float64)
        if block is None and not (self.strict or self.codes or mark == cells.WHITESPACE):
            edge = re.escape(mark)
            block = self._load(re.sub(f"(?<![^{edge}\n])(?![^{edge}\n])", "nan", chunk), np.float64)
            if block is not None and np.isnan(block).all(axis=1).any():  # a blank line
                return None
        return block

    def _load(self, chunk: str, dtype: type) -> Array | None:
        lines, mark = chunk.split("\n"), self.dialect.delimiter
        try:
            block: Array = np.loadtxt(
                lines,
                dtype,
                comments=None,
                delimiter=None if mark == cells.WHITESPACE else mark,
                converters={column: partial(self._code, column) for column in self.codes} or None,
                ndmin=2,
                encoding=None,
            )
        except ValueError:
            return None
        return block if len(block) == len(lines) else None

    def _code(self, column: int, cell: str) -> int:
        codes = self.codes[column]
        return codes.setdefault(" ".join(cell.split()), len(codes))

    def _row(self, line: int, text: str) -> list[float]:
        margin = self.dialect.margin
        row = cells.split(text, self.dialect.delimiter, keep_empty=not self.strict)
        if stray := next(filter(None, row[:margin]), None):
            raise InputError(f"line {line} has {stray[:40]!r} in a column that is empty above")
        row = row[margin:]
        if not any(row):
            raise InputError(_about(line, margin, "") + self.advice)
        if len(row) == 1 and 0 in self.codes:
            raise InputError(f"line {line} has only {row[0][:40]!r}; is the file truncated?")
        values: list[float] = []
        for column, cell in enumerate(row):
            if column in self.codes:
                values.append(self._code(column, cell))
            elif (value := cells.number(cell, self.dialect.decimal)) is not None:
                values.append(value)
            elif not self.strict and not cells.is_text(cell):
                values.append(math.nan)
            elif column < self.lenient_below:
                values.append(math.inf)
            else:
                raise InputError(_about(line, margin + column, cell) + self.advice)
        return values


def _one_label_a_line(chunk: str) -> Array | None:
    """The commonest file is read faster still when it is not split into lines."""
    if not chunk[: chunk.find("\n")].isdigit() or chunk.encode().translate(None, b"0123456789\n"):
        return None
    labels = np.fromstring(chunk, np.int64, sep="\n")
    if len(labels) != chunk.count("\n") + (chunk[-1] != "\n") or labels.max() >= 2**31:
        return None
    return labels.astype(np.int32)[:, None]


def _below_mark(text: str, start: int, set_lines: list[int]) -> str:
    """Without what is left of the line that began a set."""
    return re.sub(".*", "", text, count=1) if set_lines[-1:] == [start] else text


def _complaint(stream: IO[bytes], dialect: Dialect, line: int, column: int) -> str:
    """The cell is read again, so that no text need be kept for the sake of an error."""
    with closing(chunks(stream, line)) as parts:
        _, text = next(content(*next(parts)))
    column += dialect.margin
    row = cells.split(text, dialect.delimiter)
    return _about(line, column, row[column] if column < len(row) else "")


def _about(line: int, column: int, cell: str) -> str:
    what = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
    return f"line {line}, column {column + 1}: {what}"


def _narrowed(block: Array) -> Array:
    """Whole numbers in fewer bytes, since a trajectory can be very long."""
    if block.dtype.kind == "i" or (np.abs(block).max() < 2**31 and is_whole(block)):
        return block.astype(np.int32, copy=False)
    return block
