"""What the headings of a table's columns say."""

import re
from enum import Enum

from ..._base.errors import InputError
from ..._base.units import seconds_in
from ..._data.counts import is_whole
from ..._data.trajectories import is_time_column
from . import patterns
from .table import Table


class Role(Enum):
    """What a column may hold, with the words in a heading that say so."""

    TIME = "time t frame step timestep snapshot index idx fs ps ns us µs μs ms"
    RUN = "run traj trj trajectory replica rep replicate sim simulation walker clone chain file"
    STATE = "state microstate micro label cluster assignment dtraj bin"
    FROM = "from source src start origin i row"
    TO = "to target dst dest destination end j col column"
    COUNT = (
        "count n weight value data transition c cij nij frequency length duration dwell lifetime"
    )


_ROLES = {word: role for role in Role for word in role.value.split()}
_FILLERS = {"id", "idx", "index", "no", "nr", "num", "number", "name", "in", "of", "md"}
_WORDS = re.compile(r"[^\W\d_]+|\d+")
_ROW_NUMBERS = re.compile("index|idx|unnamed: 0", re.IGNORECASE)


def headings_of(table: Table) -> list[str]:
    """One for each column, from the header or else a comment; none if no line fits."""
    for cells in [table.header, *reversed(table.comments)]:
        cells = _with_units_joined(cells) if table.spaced else cells
        if len(cells) == table.width:
            return cells
    header = table.header
    if len(header) > table.width and not table.spaced:  # the last columns are empty
        for heading in header[table.width :]:
            if role(heading) in (Role.STATE, Role.COUNT):
                raise InputError(f"the column {heading!r} is empty")
        return header[: table.width] if table.width > 1 else []
    return []


def roles_of(table: Table, headings: list[str]) -> list[Role | None]:
    """The role of each column.

    A line of words above the numbers may be only a title, as in "state of run 3". Unless it is
    split by the table's delimiter, its words count only if the columns look like what they name.
    """
    roles = list(map(role, headings))
    if (headings == table.header and not table.spaced) or {Role.TIME, Role.STATE} <= set(roles):
        return roles
    if not any(roles) or table.height < 2:
        return roles
    columns = [table.column(number) for number in range(table.width)]
    labels = columns[roles.index(Role.STATE) if Role.STATE in roles else -1]
    if Role.STATE in roles and is_time_column(labels):
        return [None] * len(roles)
    fits = []
    for number, (found, cells) in enumerate(zip(roles, columns, strict=True)):
        if found is Role.TIME:
            fits.append(patterns.may_be_time(cells))
        elif found is Role.RUN:
            fits.append(number in table.texts or patterns.tells_runs_apart(cells, labels))
        elif found is None and not {Role.TIME, Role.RUN} & set(roles) and headings[number]:
            fits.append(number in table.texts or not is_whole(cells))
    return roles if all(fits) else [None] * len(roles)


def role(heading: str) -> Role | None:
    """None for a numbered heading such as `run3`, which is one of a series."""
    words = _words(heading)
    if words == ["unnamed", "0"]:  # an index that pandas has read and written again
        return Role.TIME
    words = [word for word in words if word not in _FILLERS] or words
    roles = {
        _ROLES.get(word) or _ROLES.get(re.sub("ies$", "y", word).rstrip("s")) for word in words
    }
    for special in Role.FROM, Role.TO:  # as in from_state
        if roles == {special, Role.STATE}:
            return special
    if roles == {Role.RUN, Role.TIME}:  # as in simulation_time
        return Role.TIME
    return roles.pop() if len(roles) == 1 else None


def time_rank(title: str) -> int:
    """How surely a column is the time: 0 with a unit, 1 by its heading, 2 for row numbers."""
    if time_unit(title):
        return 0
    return 1 if role(title) is Role.TIME and not _ROW_NUMBERS.fullmatch(title) else 2


def time_unit(title: str) -> str:
    """The "ps" of `time (ps)`, `t/ps` or `time_ps`. A scale such as `0.1 ns` is no plain unit."""
    words = _WORDS.findall(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title))
    return "" if any(map(str.isdecimal, words)) else next(filter(seconds_in, words[::-1]), "")


def is_series(headings: list[str]) -> bool:
    """Whether they differ only in a number or a letter, as headings of like things do."""
    return len(headings) > 1 and len(set(map(_stem, headings))) == 1


def series_role(headings: list[str]) -> Role | None:
    """What `run0, run1, ...` or `frame0, frame1, ...` are a series of."""
    return role(_stem(headings[0])) if is_series(headings) else None


def _stem(heading: str) -> str:
    words = [word for word in _words(heading) if not word.isdecimal()]
    if words and len(words[-1]) == 1 and not re.search("[0-9]", heading):
        words.pop()
    return " ".join(words)


def _words(heading: str) -> list[str]:
    bare = re.sub(r"\(.*\)|\[.*\]|\.(txt|dat|npy|xtc|dcd|csv)$", "", heading)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare)
    return _WORDS.findall(spaced.lower())


def _with_units_joined(cells: list[str]) -> list[str]:
    """`Time (ps)` is one heading, although a space splits it."""
    return re.sub(r"\n(?=(\(.*\)|\[.*\])$)", " ", "\n".join(cells), flags=re.M).splitlines()
