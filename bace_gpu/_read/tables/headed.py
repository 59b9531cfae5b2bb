"""A table while its layout is decided: what each column may be for, and questions for the user."""

import itertools
from functools import cached_property

import numpy as np

from ..._base.errors import InputError
from ..._data.persistence import Persistence, persistence
from ..options import ReadOptions, spelt
from . import patterns
from .headings import Role, headings_of, is_series, role, roles_of
from .table import Array, Table

NARROW = 10  # a table with fewer columns may hold another kind of thing in each
SETTLE_NUMBERING = (
    f"{spelt('header', True)} if it is only numbering, or {spelt('header', False)} if it "
    "holds labels"
)


class HeadedTable:
    """Columns are given by their numbers. `table` loses its first row if that holds no labels."""

    def __init__(
        self, table: Table, options: ReadOptions, doubts: list[str], rows_expected: bool
    ) -> None:
        self.table, self.options, self.doubts = table, options, doubts
        self.rows_expected = rows_expected
        self.is_chosen = options.column is not None or options.layout is not None
        self.headings = headings_of(table)
        if not self.headings and len(table.header) == table.width - 1 > 0:  # as R writes them
            numbered = table.height > 1 and table.width > 2 and patterns.counts_up(table.column(0))
            no_title = is_series(table.header) or any(map(role, table.header))
            if 0 in table.texts or (numbered and no_title):
                self.headings = ["", *table.header]
        self.roles = roles_of(table, self.headings)
        # An empty first heading marks a column of row numbers.
        indexed = "" in (self.headings or table.header)[:1] and table.width > 1
        self.index = 0 if indexed and 0 not in table.texts else None
        self.numeric = [n for n in range(table.width) if n not in table.texts and n != self.index]
        if not self.numeric:
            raise InputError("no column holds labels, which are whole numbers")

    def titles(self) -> list[str]:
        """Each column's heading, with its unit if that stands apart."""
        pairs = itertools.zip_longest(self.headings, self.table.units, fillvalue="")
        titles = [f"{heading} {unit.strip('-:')}".strip() for heading, unit in pairs]
        return titles + [""] * (self.table.width - len(titles))

    def named(self, columns: list[int]) -> list[str]:
        return [self.headings[n] for n in columns] if self.headings else []

    def with_role(self, wanted: Role) -> list[int]:
        return [n for n in self.numeric if self.roles[n] is wanted] if self.headings else []

    def other_than(self, *columns: int) -> list[int]:
        return [n for n in self.numeric if n not in columns]

    def run_columns(self) -> list[int]:
        """Those headed like runs, unless they differ in every row, as names of frames do."""
        headed = [n for n, found in enumerate(self.roles) if found is Role.RUN]
        runs = [n for n in headed if patterns.repeats(self.table.column(n))]
        return runs if self.other_than(*runs, *self.with_role(Role.TIME)) else []

    def time_columns(self) -> list[int]:
        """Columns of times or frame numbers, by their headings or their even rise."""
        named, numeric = self.with_role(Role.TIME), self.numeric
        if self.options.header is False:
            return named
        searched = numeric if len(numeric) < NARROW else [*numeric[:2], numeric[-1]]
        rising = [n for n in searched if patterns.is_time(self.table.column(n))]
        if self.options.header and patterns.counts_up(self.table.column(numeric[0])):
            rising.append(numeric[0])
        found = sorted({*named, *rising})
        return found if len(found) < len(searched) else found[:1] if len(named) > 1 else named

    def has_time_row(self) -> bool:
        if self.table.height < 2 or self.table.header or self.options.header is False:
            return False
        top, second = (row[self.numeric[0] :] for row in itertools.islice(self.table.rows(), 2))
        from_0 = len(top) >= patterns.SURE and top[0] == 0 and patterns.counts_up(top)
        if from_0 and self.table.lines:
            return True
        if len(top) < len(second) or not patterns.is_time(top) or patterns.is_time(second):
            return False
        # A short row may just as well visit the states in turn.
        persists = patterns.stays(second).rate >= 0.5
        return bool(persists or len(np.unique(top)) >= 20 or top.max() > second.max())

    def label_cells(self) -> Array:
        """The cells that are labels whichever way the table is read. Very long rows are cut."""
        values = self.table.padded(2 * self.table.usual_width)[:, self.numeric[0] :]
        if values.shape[1] > 2 and patterns.is_time(values[:, 0]):
            values = values[:, 1:]
        return values[1:] if len(values) > 1 and values.size and self.has_time_row() else values

    @cached_property
    def trend(self) -> Persistence:
        """How often labels repeat along the rows, and down the columns."""
        return persistence(self.label_cells())

    def find_column(self, wanted: int | str) -> int:
        """The column that an option names, by its heading or its place."""
        if isinstance(wanted, int):
            if wanted + self._uncounted() < self.table.width:
                return wanted + self._uncounted()
            raise InputError(
                f"there is no column {wanted}: the table has {self.table.width - self._uncounted()}"
                + " besides the rows' names" * self._uncounted()
                + ", counted from 0"
            )
        for same in (str, str.casefold):
            found = [n for n, heading in enumerate(self.headings) if same(heading) == same(wanted)]
            if len(found) == 1:
                return found[0]
        known = ", ".join(self.headings[:20])
        known = f"the headings are {known}" if known else "it has no headings"
        problem = "several columns are" if found else "no column is"
        raise InputError(f"{problem} called {wanted!r}: {known}; give its place, counted from 0")

    def option_for(self, column: int, with_runs: bool = False) -> int | str:
        """How users name a column; `with_runs` if they will give `run_column`."""
        heading = self.headings[column] if self.headings else ""
        if heading and not heading.isdecimal() and self.headings.count(heading) == 1:
            return heading
        return column - (0 if with_runs else self._uncounted())

    def _uncounted(self) -> int:
        """A first column of names has no number, unless it may have to be named as the runs'."""
        return int(0 in self.table.texts and self.options.run_column is None)

    def ask(self, problem: str, options: str) -> InputError:
        message = f"{problem}; say how to read it with {options}"
        if self.options.header is None and not self.table.header:
            for name, cells in ("row", self.table.first_row), ("column", self.table.column(0)):
                if len(cells) < patterns.SURE and patterns.may_be_numbering(cells):
                    advice = f"Its first {name} counts up: add {SETTLE_NUMBERING}"
                    return InputError(f"{message}. {advice}")
        return InputError(message)

    def ask_for_column(self, candidates: list[int], problem: str, more: str = "") -> InputError:
        names = [self.option_for(n) for n in candidates]
        option = spelt("column", names[0]) if len(names) == 1 else spelt("column")
        among = f", one of {', '.join(map(repr, names[:8]))}" if 1 < len(names) <= 8 else ""
        return self.ask(problem, f"{option}{among}{more}")
