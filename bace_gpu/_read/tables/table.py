"""Rows of numbers with what stood around them, before anything is decided about their meaning."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError, plural
from ..._base.machine import require_memory
from ..._data.counts import is_whole, real_array

Array = NDArray[Any]

GAP_ADVICE = "; labels are whole numbers, and a missing frame is written as -1"
_NO_NAME = ("nan", "None", "<NA>")  # a data frame's missing values, as text


@dataclass(frozen=True)
class Table:
    """A missing cell is NaN, and one that cannot be read is infinite."""

    sections: list[Array]  # each holds rows that have one width and follow each other
    header: list[str] = field(default_factory=list)  # the line of text above the numbers
    texts: dict[int, list[str]] = field(default_factory=dict)  # a text column's cells index these
    # The rest is known only for text files.
    lines: list[int] = field(default_factory=list)  # where each section starts
    spacing: int = 1  # from one row's line to the next
    spaced: bool = False  # cells are split by spaces, so that an empty one leaves no trace
    comments: list[list[str]] = field(default_factory=list)  # those above the numbers, as cells
    units: list[str] = field(default_factory=list)  # of the first columns
    set_lines: list[int] = field(default_factory=list)  # where Grace's sets end or begin
    # These two read the file again, to see cells as they are written.
    cell_fault: Callable[[int, int], str] | None = None
    with_text_column: "Callable[[int, int, bool], Table | None] | None" = None

    @cached_property
    def widths(self) -> NDArray[np.int64]:
        """Of the sections."""
        return np.array([section.shape[1] for section in self.sections])

    @cached_property
    def starts(self) -> NDArray[np.int64]:
        """The first row of each section, and the number of rows."""
        return np.cumsum([0, *map(len, self.sections)])

    @cached_property
    def width(self) -> int:
        return int(self.widths.max())

    @property
    def height(self) -> int:
        return int(self.starts[-1])

    @property
    def is_ragged(self) -> bool:
        return bool(self.widths.min() < self.width)

    @property
    def has_only_short_last_row(self) -> bool:
        short_rows = np.diff(self.starts)[self.widths < self.width].sum()
        return bool(short_rows == 1 and self.widths[-1] < self.width)

    @property
    def first_row(self) -> Array:
        return np.asarray(self.sections[0][0])

    @cached_property
    def usual_width(self) -> int:
        """That of the median row, or the wider of two."""
        order = np.argsort(self.widths)
        rows_up_to = np.cumsum(np.diff(self.starts)[order])
        return int(self.widths[order][np.searchsorted(rows_up_to, self.height / 2, side="right")])

    def padded(self, width: int | None = None) -> Array:
        """The first columns as one array, with NaN where a row is short."""
        width = min(width or self.width, self.width)
        if self.widths.min() >= width:
            return joined([section[:, :width] for section in self.sections])
        require_memory(8 * self.height * width, "a table of such uneven lines", "check the layout")
        values = np.full((self.height, width), np.nan)
        for start, section in zip(self.starts, self.sections, strict=False):
            values[start : start + len(section), : section.shape[1]] = section[:, :width]
        return values

    def column(self, number: int) -> Array:
        """With NaN where a row is short."""
        cells = (rows[:, number : number + 1] for rows in self.sections)
        return joined([own[:, 0] if own.size else np.full(len(own), np.nan) for own in cells])

    def names(self, number: int) -> tuple[Array, list[str] | None]:
        """A column of names, as codes and the words that they index, or as plain numbers."""
        cells, words = self.column(number), self.texts.get(number)
        missing = np.isin(cells, [at for at, word in enumerate(words or ()) if not word])
        if (missing := missing | np.isnan(cells)).any():
            raise self.bad_cell(int(np.argmax(missing)), number)
        if words is None and self.with_text_column:
            are_integers = is_whole(cells) and cells.max() < 2**53
            if spelt := self.with_text_column(self.lines[0], number, are_integers):
                return spelt.column(number)[: self.height], spelt.texts[number]
        return cells, words

    def row_names(self) -> list[str]:
        return [self.texts[0][int(code)] for code in self.column(0)] if 0 in self.texts else []

    def rows(self) -> Iterator[Array]:
        return itertools.chain.from_iterable(self.sections)

    def below_first_row(self) -> "Table":
        top, *rest = self.sections
        if len(top) == 1:
            return replace(self, sections=rest, lines=self.lines[1:])
        lines = [line + self.spacing for line in self.lines[:1]] + self.lines[1:]
        return replace(self, sections=[top[1:], *rest], lines=lines)

    def trimmed(self) -> "Table":
        """Without columns on the right that are empty throughout."""
        filled = max(map(_filled_width, self.sections))
        texts = {column: words for column, words in self.texts.items() if column < filled}
        return replace(self, sections=[rows[:, :filled] for rows in self.sections], texts=texts)

    def sets(self) -> list["Table"]:
        """One table for each of Grace's sets."""
        numbers = np.searchsorted(self.set_lines, self.lines)
        firsts = [0, *(np.flatnonzero(np.diff(numbers)) + 1), len(self.sections)]
        cuts = itertools.starmap(slice, itertools.pairwise(firsts))
        return [replace(self, sections=self.sections[cut], lines=self.lines[cut]) for cut in cuts]

    def interruptions(self) -> dict[int, int]:
        """Each row that follows a blank line or a comment, with the number of that line."""
        ends = [a + len(b) * self.spacing for a, b in zip(self.lines, self.sections, strict=False)]
        following = zip(self.starts[1:].tolist(), self.lines[1:], ends, strict=False)
        return {row: end for row, line, end in following if line > end}

    def place(self, row: int) -> str:
        return f"line {self._line(row)}" if self.lines else f"row {row}"

    def bad_cell(self, row: int, column: int, advice: str = "") -> InputError:
        if self.cell_fault:
            return InputError(self.cell_fault(self._line(row), column) + advice)
        what = "empty" if column in self.texts else self.column(column)[row]
        return InputError(f"row {row}, column {column} (from 0) is {what}{advice}")

    def check_rectangle(self) -> None:
        if self.is_ragged:
            odd = int(np.argmax(self.widths != self.widths[0]))
            sizes = self.widths - (0 in self.texts)
            raise InputError(
                f"{self.place(self.starts[odd])} has {plural(sizes[odd], 'value')} and "
                f"{self.place(0)} has {sizes[0]}; is the file truncated, or a cell empty?"
            )

    def check_short_lines(self) -> None:
        """Short lines may be those below the end of a column, if it is clear which that is."""
        first = self.widths[0]
        wider_below = first < self.usual_width or max(first, len(self.header)) < self.width
        if self.spaced or wider_below or self.has_only_short_last_row:
            self.check_rectangle()

    def _line(self, row: int) -> int:
        section = int(np.searchsorted(self.starts, row, side="right")) - 1
        return self.lines[section] + int(row - self.starts[section]) * self.spacing


def joined(arrays: list[Array]) -> Array:
    """End to end. Views that follow each other in one array are not copied."""
    first = arrays[0]
    for a, b in itertools.pairwise(arrays):
        follows = b.ctypes.data == a.ctypes.data + len(a) * a.strides[0] and a.strides == b.strides
        if not follows or b.base is None or b.base is not a.base:
            return np.concatenate(arrays)
    shape = (sum(map(len, arrays)), *first.shape[1:])
    return np.lib.stride_tricks.as_strided(first, shape, first.strides) if arrays[1:] else first


def has_headings(data: Any) -> bool:
    """Whether this is a data frame, or an array of records."""
    return hasattr(data, "columns") or bool(getattr(getattr(data, "dtype", None), "names", None))


def table_of(data: Any) -> Table:
    """From a 2-D array, a data frame or an array of records, none of them empty."""
    if not has_headings(data):
        return Table([real_array(data, "the table")])
    names = list(data.columns if hasattr(data, "columns") else data.dtype.names)
    return table_from_columns({name: data[name] for name in names})


def table_from_columns(named: Mapping[Any, Any]) -> Table:
    columns: list[Array] = []
    texts = {}
    for number, (name, cells) in enumerate(named.items()):
        column = np.asarray(cells)
        if columns and column.shape != columns[0].shape:
            raise InputError(f"the column {name!r} is not as long as the first")
        if column.ndim != 1 or not len(column):
            raise InputError(f"the column {name!r} is empty, or is more than one column")
        try:
            columns.append(real_array(column, "it"))
        except InputError:
            # As in a file, spaces around a name do not count.
            words, codes = np.unique(column.astype(str), return_inverse=True)
            tidy = ["" if word in _NO_NAME else " ".join(word.split()) for word in words.tolist()]
            words, merged = np.unique(tidy, return_inverse=True)
            texts[number] = words.tolist()
            columns.append(merged[codes])
    if not columns:
        raise InputError("the table has no columns")
    return Table([np.column_stack(columns)], list(map(str, named)), texts)


def _filled_width(section: Array) -> int:
    columns = range(section.shape[1] - 1, 0, -1)
    filled = (n for n in columns if not (np.isnan(section[0, n]) and np.isnan(section[:, n]).all()))
    return 1 + next(filled, 0)
