"""A table with its headings and the user's options, and the ways to take trajectories from it."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._base.errors import InputError
from ..._data.persistence import Share
from ..._data.trajectories import is_time_column
from ..files import ONE_LABEL_A_FRAME
from ..options import ReadOptions, spelt
from ..runs import UNWEIGHTED, WEIGHTS, RunInfo, Runs, phrase, pooled
from . import evidence, margins
from .columns import (
    Columns,
    check_lines,
    column_number,
    similar_names,
    split_columns,
    timed_infos,
    without_padding,
)
from .evidence import SURE
from .headings import Role, clock_rank, headings_of, is_series, role, roles_of
from .table import Array, Table

_SEARCHED = 10  # in a wider table, only the first two columns and the last may be the time
_SETTLE_MARGIN = (
    f"{spelt('header', True)} if it is only numbering, or {spelt('header', False)} if it "
    "holds labels"
)


class Sheet:
    def __init__(self, table: Table, options: ReadOptions, doubts: list[str]) -> None:
        self.table, self.options, self.doubts = table, options, doubts
        self.headings = headings_of(table)
        if not self.headings and len(table.header) == table.width - 1 > 0:  # as R writes them
            rows_numbered = table.height > 1 and evidence.counts_up(self.table.column(0))
            if 0 in table.texts or (rows_numbered and table.width > 2 and _is_like(table.header)):
                self.headings = ["", *table.header]
        self.roles = roles_of(table, self.headings)
        # An empty corner marks a column of row numbers.
        cornered = "" in (self.headings or table.header)[:1] and table.width > 1
        self.index = 0 if cornered and 0 not in table.texts else None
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

    def run_columns(self) -> list[int]:
        """Those headed like runs, unless they differ in every row, as names of frames do."""
        headed = [n for n, found in enumerate(self.roles) if found is Role.RUN]
        runs = [n for n in headed if evidence.repeats(self.table.column(n))]
        return runs if set(self.numeric) - {*runs, *self.with_role(Role.TIME)} else []

    def clocks(self) -> list[int]:
        """Columns of times or frame numbers, by their headings or their even rise."""
        named = self.with_role(Role.TIME)
        if self.options.header is False:
            return named
        numeric = self.numeric
        searched = numeric if len(numeric) < _SEARCHED else [*numeric[:2], numeric[-1]]
        rising = [n for n in searched if evidence.is_clock(self.table.column(n))]
        if self.options.header and evidence.counts_up(self.table.column(numeric[0])):
            rising.append(numeric[0])
        found = sorted({*named, *rising})
        return found if len(found) < len(searched) else found[:1] if len(named) > 1 else named

    def inner(self) -> Array:
        """The cells that are labels whichever way the table is read, at most twice as many."""
        table, first = self.table, self.numeric[0]
        values = table.padded(2 * table.usual_width)[:, first:]
        if values.shape[1] > 2 and evidence.is_clock(values[:, 0]):
            values = values[:, 1:]
        return values[1:] if len(values) > 1 and values.size and self.has_time_row() else values

    def row_ends(self) -> tuple[Array, Array]:
        """The first and the last cell of each row."""
        return self.table.column(0), np.concatenate([block[:, -1] for block in self.table.blocks])

    def has_time_row(self) -> bool:
        if self.table.height < 2 or self.table.header or self.options.header is False:
            return False
        rows, first = self.table.rows(), self.numeric[0]
        top, second = next(rows)[first:], next(rows)[first:]
        if self.table.lines and len(top) >= SURE and top[0] == 0 and evidence.counts_up(top):
            return True
        if len(top) < len(second) or not evidence.is_clock(top) or evidence.is_clock(second):
            return False
        # A short row may just as well visit the states in turn.
        persists = evidence.stays(second).rate >= 0.5
        return bool(persists or len(np.unique(top)) >= 20 or top.max() > second.max())

    def chosen_column(self) -> int | None:
        if (wanted := self.options.column) is None:
            return None
        number = column_number(self.table, self.headings, wanted, self._uncounted())
        if number in self.table.texts:
            word = self.table.texts[number][0]
            raise InputError(f"column {wanted!r} holds text, such as {word!r}, and no labels")
        if number in self.chosen_runs() and self.options.run_column is not None:
            raise InputError(f"column {wanted!r} cannot hold both the labels and the runs")
        return number

    def chosen_runs(self) -> list[int]:
        if (wanted := self.options.run_column) is None:
            return self.run_columns()
        return [column_number(self.table, self.headings, wanted)]

    def option_for(self, column: int, with_runs: bool = False) -> int | str:
        """How users name a column."""
        heading = self.headings[column] if self.headings else ""
        if heading and not heading.isdecimal() and self.headings.count(heading) == 1:
            return heading
        return column - (0 if with_runs else self._uncounted())

    def ask(self, problem: str, options: str) -> InputError:
        message = f"{problem}; say how to read it with {options}"
        if self.options.header is None and not self.table.header:
            for name, cells in ("row", self.table.blocks[0][0]), ("column", self.table.column(0)):
                if len(cells) < SURE and margins.may_be_numbering(cells):
                    return InputError(
                        f"{message}. Its first {name} counts up: add {_SETTLE_MARGIN}"
                    )
        return InputError(message)

    def ask_for_column(self, candidates: list[int], problem: str, more: str = "") -> InputError:
        names = [self.option_for(n) for n in candidates]
        option = spelt("column", names[0]) if len(names) == 1 else spelt("column")
        among = f", one of {', '.join(map(repr, names[:8]))}" if 1 < len(names) <= 8 else ""
        return self.ask(problem, f"{option}{among}{more}")

    def check_lines(self) -> None:
        check_lines(self.table)

    def by_rows(self, stay: Share, may_ask: bool = False) -> Runs:
        if any(n > 0 for n in self.table.texts):
            raise self.ask_for_column(self.numeric, "its rows hold text, and are no trajectories")
        first, how, starts = self.numeric[0], "one a row", np.empty(0, np.int64)
        infos = [RunInfo()]
        if self.has_time_row():
            times = self.table.blocks[0][0, first:]
            starts = np.flatnonzero(times[1:] <= times[0]) + 1
            infos = timed_infos(itertools.repeat(None), self._row_names()[0] or "", times, starts)
            self.doubts.append(_dropped("row"))
            self.table = self.table.below_first_row()
            how += ", below a row of times"
        elif self.options.header is None and margins.may_number_frames(self.table):
            # Labels that persist hardly change at every frame.
            chance = (1 - stay.rate) ** (self.table.widths[0] - 1) if may_ask else 1
            if self._settled("row", chance, may_ask and chance < 0.1):
                self.table = self.table.below_first_row()
        if first == 0 and self.table.usual_width > 1:
            cells = self.table.column(0), self.table.column(1)
            if self.options.header is not False and margins.begin_with_lengths(self.table):
                first, how = 1, f"{how}, after its length"
            elif self._is_numbering("column", *cells, stay, may_ask):
                first, how = 1, f"{how}, after its number"
        if first and self.table.width == 2 and self.table.height > 1:
            raise InputError("its columns are the time and the state; read it without a layout")
        rows = [
            without_padding(self.table, row[first:], number, first)
            for number, row in enumerate(self.table.rows())
        ]
        if self.table.lines and self.options.layout is None and evidence.are_member_lists(rows):
            raise InputError(f"each line lists the frames of one cluster; {ONE_LABEL_A_FRAME}")
        how = how.removeprefix("one a row, ") if len(rows) == 1 else how
        if not len(starts) and infos[0].start is None and not self.table.texts:
            return Runs(rows, how)
        parts = []
        for row, name in zip(rows, self._row_names(), strict=True):
            pieces = np.split(row, starts[starts < len(row)])
            parts.append(Runs(pieces, "", [info._replace(name=name) for info in infos]))
        return pooled(parts, how)

    def _row_names(self) -> Sequence[str | None]:
        if words := self.table.texts.get(0):
            return [words[int(code)] for code in self.table.column(0)]
        return [None] * self.table.height

    def wrapped(self) -> Runs:
        table = self.table
        if table.texts or self.index is not None:
            raise InputError("its rows have names or numbers, and are not one wrapped trajectory")
        cells = np.concatenate([block.ravel() for block in table.blocks])
        if cells.dtype.kind == "f" and not np.isfinite(cells).all():
            rows = enumerate(table.rows())
            cells = np.concatenate([without_padding(table, row, number) for number, row in rows])
        if interruption := next(table.interruptions(), None):
            self.doubts.append(_joined(interruption[1]))
        return Runs([cells], f"wrapped over {table.height:,} lines")

    def by_columns(self, stay: Share, may_ask: bool = False) -> Runs:
        self.drop_column_numbers(stay, may_ask)
        runs = self.run_columns() if self.with_role(Role.STATE) else []
        labels = [n for n in self.numeric if n not in {*self.clocks(), *runs}]
        return self.down(labels or self.numeric, runs)

    def drop_column_numbers(self, stay: Share, may_ask: bool = False) -> None:
        table = self.table
        if table.height > 1 and not table.header and table.widths[0] == table.width:
            rows = table.rows()
            top, second = next(rows), next(rows)
            if len(top) == len(second) and self._is_numbering("row", top, second, stay, may_ask):
                self.table = table.below_first_row()

    def down(
        self, labels: list[int], runs: list[int] | None = None, clocks: list[int] | None = None
    ) -> Runs:
        """Trajectories that run down these columns."""
        runs = [n for n in runs or [] if n not in labels]
        clocks = [n for n in clocks or self._timers() if n not in {*labels, *runs}]
        titles = self.titles()
        # Where a heading names the time, another column that rises and falls splits nothing.
        clocks.sort(key=lambda n: clock_rank(titles[n]))
        if clocks and clock_rank(titles[clocks[0]]) < 2 and clocks[0] in self.with_role(Role.TIME):
            clocks = [n for n in clocks if self.roles[n] is Role.TIME]
        chosen = self.options.column is not None or self.options.layout is not None
        if not (runs or clocks or chosen):
            self._refuse_unnamed_runs(labels)
        split = split_columns(self.table, Columns(labels, clocks, runs), titles)
        self.doubts += similar_names(split.infos) if runs else []
        weights = (n for n in self.numeric if WEIGHTS.fullmatch(titles[n]) and n not in labels)
        if any(np.ptp(self.table.column(n)) > 0 for n in weights):
            self.doubts.append(UNWEIGHTED)
        if split.uneven and not chosen:
            raise InputError(
                f"{split.uneven}; space the frames evenly, with -1 for a missing one, or take "
                f"every line as the next frame with {self._as_it_is(labels)}"
            )
        if split.uneven and (self.table.width > 2 or self.options.column is None):
            self.doubts.append(f"{split.uneven}, and the frames were taken as evenly spaced")
        if split.joined_at is not None:
            self.doubts.append(_joined(split.joined_at))
        how = [self._where(labels)]
        how += ["beside the time"] * (bool(clocks) and not split.by_time)
        how += [f"split by column {self.option_for(n, True)!r}" for n in runs if split.by_run]
        how += ["split where the time starts again"] * split.by_time
        return Runs(split.trajectories, phrase(*how), split.infos)

    def _timers(self) -> list[int]:
        """The clocks, or else row numbers that run like one."""
        chosen = self.options.column is not None or self.options.layout is not None
        clocks = self.clocks() if self.table.width > 1 else []
        if chosen:  # a heading alone is then no reason to split
            clocks = [n for n in clocks if evidence.is_clock(self.table.column(n), least=2)]
        if not clocks and self.index is not None:
            index = self.table.column(self.index)
            if is_time_column(index) or evidence.is_clock(index):
                return [self.index]
        return clocks

    def _uncounted(self) -> int:
        """A first column of names has no number, unless it may have to be named as the runs'."""
        return int(0 in self.table.texts and self.options.run_column is None)

    def _where(self, labels: list[int]) -> str:
        if len(labels) > 1:
            return "one a column"
        return f"in column {self.option_for(labels[0])!r}" if self.table.width > 1 else ""

    def _refuse_unnamed_runs(self, labels: list[int]) -> None:
        for number in set(range(self.table.width)) - set(labels):
            if evidence.names_runs(self.table.column(number)):
                runs = spelt("run_column", self.option_for(number, with_runs=True))
                raise InputError(
                    f"column {self.option_for(number, True)!r} may tell runs apart: if so, give "
                    f"{runs}; if not, {self._as_it_is(labels)}"
                )

    def _as_it_is(self, labels: list[int]) -> str:
        """The option that takes these columns, whatever the others hold."""
        if len(labels) > 1:
            return spelt("layout", "columns")
        return spelt("column", self.option_for(labels[0]))

    def _is_numbering(
        self, name: str, first: Array, second: Array, stay: Share, may_ask: bool
    ) -> bool:
        if self.options.header is False or not margins.may_be_numbering(first):
            return False
        if self.options.header:
            return True
        inner = self.inner()[1:, 1:]
        highest = np.nanmax(inner, initial=0) if inner.size else np.inf
        chance = margins.chance_of_labels(first, second, highest, stay)
        if chance > 0.999 and len(first) == 2:
            return False
        # A table in columns is never the obvious reading, so there any doubt is asked about.
        return self._settled(name, chance, may_ask and chance < (0.999 if name == "row" else 0.1))

    def _settled(self, name: str, chance_of_labels: float, ask: bool) -> bool:
        """Whether the first row or column, which counts up, is numbering. It is said either way."""
        numbering = chance_of_labels < 0.01
        if ask and not numbering:
            raise InputError(f"its first {name} counts up; give {_SETTLE_MARGIN}")
        self.doubts.append(_dropped(name) if numbering else _kept(name))
        return numbering


def _is_like(header: list[str]) -> bool:
    """Whether these are headings, and not the words of a title."""
    return is_series(header) or any(map(role, header))


def _dropped(name: str) -> str:
    return f"the first {name} counts up, and was read as a header and not as labels"


def _kept(name: str) -> str:
    return f"the first {name} counts up, and was read as labels; give {_SETTLE_MARGIN}"


def _joined(line: int) -> str:
    return (
        f"line {line} is blank or a comment, and the frames around it were joined; write -1 for "
        f"a missing frame, and split runs with {spelt('lengths')}"
    )
