"""A text file as a table of numbers."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np

from ..._base.errors import InputError
from ..._data.counts import is_whole
from . import cells
from .dialect import Dialect, Holds, chunks, data_lines, find_dialect
from .table import GAP_ADVICE, Array, Table

_TOTALS = ("all", "total", "totals", "sum")
# Whole lines of comment, as Grace and PLUMED write them. Some of Grace's end or begin a set.
_COMMENT_LINE = re.compile(r"(?m)^[ \t]*(&[ \t]*|@.*|#[ !].*)(?:\n|\Z)")
_NEEDS_CARE = "[\"'#%@`\x00-\x08\x0b-\x1f]"  # quotes, comments and control characters
_GRACE_SET = re.compile(r"(?i)&|@[ \t]*target\b")


def read_table(stream: IO[bytes], decimal: str | None, holds: Holds, doubts: list[str]) -> Table:
    """A table of counts is read strictly.

    Others may have missing cells, and under headings also unreadable ones: that is an error
    only in a column that is used.
    """
    return TextFile(stream, find_dialect(stream, decimal, holds, doubts)).read()


class TextFile:
    def __init__(self, stream: IO[bytes], dialect: Dialect) -> None:
        self.stream, self.dialect, self.strict = stream, dialect, dialect.holds == "counts"
        self.advice = GAP_ADVICE if dialect.holds == "labels" else ""
        self.codes: dict[int, dict[str, int]] = {column: {} for column in dialect.text_columns}
        self.set_lines: list[int] = []
        # Under headings a column may go unused, so its unreadable cells are only marked, as inf.
        headings = len(dialect.template.header)
        self.lenient_below = 0 if self.strict or headings < 2 else headings
        self.allowed = f"0123456789eE+- \t\n{dialect.decimal}{dialect.delimiter}".encode()

    def read(self) -> Table:
        dialect = self.dialect
        with closing(chunks(self.stream, dialect.first_line)) as texts:
            found = itertools.chain.from_iterable(itertools.starmap(self._between_comments, texts))
            lines, sections = _joined(found, dialect.template.spacing)
        if not sections:
            raise InputError("there are no rows of numbers")
        words = {column: list(codes) for column, codes in self.codes.items()}
        if words.get(0) and (name := words[0][int(sections[-1][-1, 0])]).lower() in _TOTALS:
            raise InputError(f"the last row, {name!r}, holds totals; remove them from the table")
        return replace(
            dialect.template,
            sections=sections,
            texts=words,
            lines=lines,
            set_lines=self.set_lines,
            cell_fault=self._cell_fault,
            with_text_column=self._with_text_column,
        )

    def _with_text_column(self, line: int, column: int, are_integers: bool) -> Table | None:
        """The table from this line on, read again with this column as text; None if needless.

        As names, 1.1 and 1.10 differ, and so do 7 and 007, or 1e3 and 1000.
        """
        # Each pattern starts with a plain character, which makes the search several times quicker.
        odd = {"0": r"0(?<![\d.]0)\d"} | {mark: rf"{mark}(?<=\d.)\d" for mark in "eEdD"}
        with closing(chunks(self.stream, line)) as texts:
            found = (
                re.search(odd[mark], text) for _, text in texts for mark in odd if mark in text
            )
            if are_integers and not any(found):
                return None
        columns = (*self.dialect.text_columns, column)
        dialect = self.dialect._replace(first_line=line, text_columns=columns)
        return TextFile(self.stream, dialect).read()

    def _cell_fault(self, line: int, column: int, row: list[str] | None = None) -> str:
        """Without its `row`, the cell is read again: no text is kept for the sake of an error."""
        if row is None:
            with closing(chunks(self.stream, line)) as texts:
                row = cells.split(next(data_lines(*next(texts)))[1], self.dialect.delimiter)
        column += self.dialect.margin
        cell = row[column] if column < len(row) else ""
        what = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
        return f"line {line}, column {column + 1}: {what}"

    def _between_comments(self, line: int, chunk: str) -> Iterator[tuple[int, Array]]:
        """Sections, with the lines at which they start."""
        texts = _COMMENT_LINE.split(chunk) if any(mark in chunk for mark in "&@#") else [chunk]
        for text, comment in itertools.zip_longest(texts[::2], texts[1::2], fillvalue=""):
            plain = self._plain_section(text)
            yield from self._line_by_line(line, text) if plain is None else [(line, plain)]
            if comment:
                line += text.count("\n") + 1
                self.set_lines += [line - 1] if _GRACE_SET.match(comment) else []

    def _line_by_line(self, start: int, chunk: str) -> Iterator[tuple[int, Array]]:
        rows = ((number, self._row(number, line)) for number, line in data_lines(start, chunk))
        # Rows belong together while they have one width and follow each other.
        spacing = self.dialect.template.spacing
        marked = ((len(row), line - at * spacing, line, row) for at, (line, row) in enumerate(rows))
        for _, section in itertools.groupby(marked, lambda entry: entry[:2]):
            _, _, numbers, values = zip(*section, strict=True)
            yield numbers[0], np.array(values, np.float64)

    def _plain_section(self, chunk: str) -> Array | None:
        """NumPy's fast reader, for text with nothing in it but a rectangle of ordinary cells."""
        mark, comma = self.dialect.delimiter, self.dialect.decimal == ","
        if self.dialect.margin or not chunk.isascii() or not re.search("[0-9]", chunk):
            return None
        if not self.codes and (section := _one_label_a_line(chunk)) is not None:
            return section
        if self.codes and (comma or self.strict or re.search(_NEEDS_CARE, chunk)):
            return None
        if not self.codes and chunk.encode().translate(None, self.allowed):
            return None
        if comma and mark != ",":
            chunk = chunk.replace(",", ".")
        chunk = chunk.removesuffix("\n")
        whole = not self.codes and not any(sign in chunk for sign in ".eE")
        section = self._load(chunk, np.int64) if whole else None
        # Older versions of NumPy let a number that is too large wrap around.
        if section is None or not -(2**31) <= section.min() <= section.max() < 2**31:
            section = self._load(chunk, np.float64)
        if section is None and not (self.strict or self.codes or mark == cells.WHITESPACE):
            edge = re.escape(mark)
            section = self._load(
                re.sub(f"(?<![^{edge}\n])(?![^{edge}\n])", "nan", chunk), np.float64
            )
            if section is not None and np.isnan(section).all(axis=1).any():  # a blank line
                return None
        return section

    def _load(self, chunk: str, dtype: type) -> Array | None:
        lines, mark = chunk.split("\n"), self.dialect.delimiter.strip(cells.WHITESPACE) or None
        coders: Any = {column: partial(self._code, column) for column in self.codes} or None
        try:
            section: Array = np.loadtxt(lines, dtype, None, mark, coders, ndmin=2, encoding=None)
        except ValueError:
            return None
        return section if len(section) == len(lines) else None

    def _code(self, column: int, cell: str) -> int:
        codes = self.codes[column]
        return codes.setdefault(" ".join(cell.split()), len(codes))

    def _row(self, line: int, text: str) -> list[float]:
        margin = self.dialect.margin
        whole = cells.split(text, self.dialect.delimiter, keep_empty=not self.strict)
        if stray := next(filter(None, whole[:margin]), None):
            raise InputError(f"line {line} has {stray[:40]!r} in a column that is empty above")
        if not any(row := whole[margin:]):
            raise InputError(self._cell_fault(line, 0, whole) + self.advice)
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
                raise InputError(self._cell_fault(line, column, whole) + self.advice)
        return values


def _one_label_a_line(chunk: str) -> Array | None:
    """The commonest file is read faster still when it is not split into lines."""
    if not chunk[: chunk.find("\n")].isdigit() or chunk.encode().translate(None, b"0123456789\n"):
        return None
    labels = np.fromstring(chunk, np.int64, sep="\n")
    if len(labels) != chunk.count("\n") + (chunk[-1] != "\n") or labels.max() >= 2**31:
        return None
    return labels[:, None]


def _joined(found: Iterable[tuple[int, Array]], spacing: int) -> tuple[list[int], list[Array]]:
    """Rows of one width and type grow one buffer, so that no second copy is needed."""
    lines, sections, next_line = [], [], 0
    narrowed = ((line, _narrowed(rows)) for line, rows in found)
    for (dtype, width), alike in itertools.groupby(narrowed, lambda x: (x[1].dtype, x[1].shape[1])):
        buffer, starts = bytearray(), []
        for line, rows in alike:
            if line != next_line or not buffer:
                lines.append(line)
                starts.append(len(buffer) // rows[0].nbytes)
            buffer += rows.tobytes()
            next_line = line + len(rows) * spacing
        sections += np.split(np.frombuffer(buffer, dtype).reshape(-1, width), starts[1:])
    return lines, sections


def _narrowed(rows: Array) -> Array:
    """Whole numbers in fewer bytes, since a trajectory can be very long."""
    if rows.dtype.kind == "i" or (np.abs(rows).max() < 2**31 and is_whole(rows)):
        return rows.astype(np.int32, copy=False)
    return rows
