"""Features: numbers such as angles or TICA coordinates, for each frame or for each microstate."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .._base.errors import InputError, naming, plural, warn
from .._data.counts import is_whole, real_array
from .._data.trajectories import as_label_array, is_time_column
from .arrays.containers import contents
from .arrays.stored import Arrays, candidates, distinct
from .files import collected_doubts, opened
from .folders import expand, list_files, natural
from .inputs import are_paths
from .periods import Period, declared_periods, find_periods, value_range
from .tables import patterns
from .tables.dialect import chunks
from .tables.extract import group_runs
from .tables.headings import Role, headings_of, role, series_role
from .tables.table import Array, Table, has_headings, joined, table_from_columns, table_of
from .tables.text import read_table
from .trajectories import is_collection


@dataclass(frozen=True)
class Features:
    runs: list[Array]  # each (frames, features), of any real type; NaN is a missing value
    names: tuple[str, ...]
    periods: tuple[Period | None, ...]  # (low, high) of each feature that wraps
    per_microstate: bool  # `runs` is then one array, with a row for each microstate number


class _Found(NamedTuple):
    """One array of an input: a run, several runs end to end, or a row for each microstate."""

    values: Array
    names: tuple[str, ...]  # "" where the input gives none
    source: str = ""


class _Labels(NamedTuple):
    """The sizes that the features must fit."""

    lengths: list[int]
    n_states: int
    start_at_1: bool

    def may_fit(self, rows: int) -> bool:
        return rows in (sum(self.lengths), *self.lengths) or self.fits_states(rows)

    def fits_states(self, rows: int) -> bool:
        return rows in (self.n_states, self.n_states - self.start_at_1)


def read_features(
    source: Any,
    lengths: Sequence[int],
    n_states: int,
    names: Sequence[str] | None = None,
    periodic: Sequence[str] | None = None,
    *,
    start_at_1: bool = False,
    keep_order: bool = False,
    allow_pickle: bool = False,
) -> Features:
    """Features from files or memory, checked against labels whose runs have these `lengths`.

    `periodic` names the features that wrap. If it is None, they are told from their values.
    `start_at_1` says that the lowest label is 1, and `keep_order` that files are not to be sorted.
    """
    labels = _Labels(list(map(int, lengths)), n_states, start_at_1)
    declared: dict[str, Period] = {}
    found: list[_Found] = []
    with collected_doubts() as doubts:
        if are_paths(source):
            groups = expand(source) if keep_order else [source]
            for path in itertools.chain.from_iterable(map(list_files, groups)):
                found += _in_file(path, labels, declared, allow_pickle, doubts[path])
        else:
            with naming("features"):
                found += _from("features", _in_object(source, labels, doubts["features"]))
    runs, own, per_microstate = _side_by_side(found, labels)
    final = [name or f"feature {number}" for number, name in enumerate(own, 1)]
    if names is not None:
        final = [names] if isinstance(names, str) else list(map(str, names))
        if len(final) != len(own) or len(set(final)) < len(final):
            raise InputError(
                f"{found[0].source} has {plural(len(own), 'feature')}, and each needs a name of "
                f"its own; the names given are {', '.join(final)}"
            )
    known = [declared.get(name) for name in own]
    periods = find_periods(runs, final, known, () if per_microstate and not periodic else periodic)
    return Features(runs, tuple(final), periods, per_microstate)


def _from(source: str, found: Iterator[_Found]) -> list[_Found]:
    """Names each array's source, and refuses infinite values."""
    arrays = list(found)
    for number, array in enumerate(arrays):
        place = array.source or (f"run {number}" if len(arrays) > 1 else "")
        low, high = value_range([array.values])
        if np.isinf(low).any() or np.isinf(high).any():
            row = np.argmax(np.isinf(array.values).any(axis=1))
            raise InputError(f"{place} row {row} is infinite; write NaN if it is missing".lstrip())
        arrays[number] = array._replace(source=f"{source} ({place})" if place else source)
    if not arrays:
        raise InputError("it holds no features")
    return arrays


def _in_file(
    path: Path, labels: _Labels, declared: dict[str, Period], allow_pickle: bool, doubts: list[str]
) -> list[_Found]:
    """Adds the periods that the file states to `declared`."""
    with opened(path) as (kind, stream):
        if kind == "text":
            return _from(str(path), _in_text(stream, labels, declared, doubts))
        if kind == "mtx":
            raise InputError("this is a count matrix, and holds no features")
        with contents(kind, stream, allow_pickle, doubts) as arrays:
            return _from(str(path), _in_arrays(arrays, labels, doubts))


def _in_arrays(arrays: Arrays, labels: _Labels, doubts: list[str]) -> Iterator[_Found]:
    """Arrays whose names differ only in a number are runs. Other names are those of features."""
    series: dict[str, list[str]] = {}
    for name in distinct(arrays, candidates(arrays)):
        stem = re.sub(r"[_/]?\d+", "", name).strip("/")
        is_other = stem == "lengths" or role(stem.rpartition("/")[2]) in (Role.TIME, Role.STATE)
        if len(arrays) == 1 or not is_other:
            series.setdefault(stem, []).append(name)
    for stem, members in series.items():
        for name in sorted(members, key=natural):
            for found in _in_object(arrays[name].load(), labels, doubts):
                names, width = found.names, len(found.names)
                if len(series) > 1 and not any(names):
                    names = tuple(f"{stem} {n + 1}" if width > 1 else stem for n in range(width))
                yield _Found(found.values, names, name if len(arrays) > 1 else "")


def _in_object(data: Any, labels: _Labels, doubts: list[str]) -> Iterator[_Found]:
    if isinstance(data, Mapping) and len(data) > 1:
        shapes = {np.shape(member) for member in data.values()}
        if shapes in ({(sum(labels.lengths),)}, {(labels.n_states,)}):
            yield from _in_table(table_from_columns(data), labels, doubts)
            return
    if has_headings(data):
        if role(str(getattr(getattr(data, "index", None), "name", ""))) is Role.STATE:
            data = data.reset_index()
        yield from _in_table(table_of(data), labels, doubts)
    elif is_collection(data):
        for member in data.values() if isinstance(data, Mapping) else getattr(data, "flat", data):
            yield from _in_object(member, labels, doubts)
    else:
        values = real_array(data, "an array of features")
        if not 1 <= values.ndim <= 3 or 0 in values.shape[1:]:
            raise InputError(f"expected a row of features for each frame, not shape {values.shape}")
        if values.ndim == 1 or _has_run_per_row(values, labels):
            values = values[..., None]
        for run in values if values.ndim == 3 else [values]:
            yield _Found(run, ("",) * run.shape[1])


def _has_run_per_row(values: Array, labels: _Labels) -> bool:
    """Whether this is one feature, laid out like labels that have a run in each row."""
    one_length = set(labels.lengths) == {values.shape[-1]}
    return values.ndim == 2 and one_length and len(values) == len(labels.lengths)


def _in_text(
    stream: IO[bytes], labels: _Labels, declared: dict[str, Period], doubts: list[str]
) -> Iterator[_Found]:
    table = read_table(stream, None, "features", doubts)
    # PLUMED's notes start with "#!", and Grace's with "@".
    marked = (chunk for _, chunk in chunks(stream) if "#!" in chunk or "@" in chunk)
    notes = "\n".join(line for chunk in marked for line in re.findall(r"(?m)(?:#!|^@).*", chunk))
    fields = list(dict.fromkeys(tuple(line.split()) for line in re.findall("FIELDS(.*)", notes)))
    if len(fields) > 1:
        raise InputError(f"its FIELDS change from {' '.join(fields[0])} to {' '.join(fields[1])}")
    if fields and len(fields[0]) != table.usual_width:
        raise InputError(f"it names {len(fields[0])} FIELDS, and has {table.usual_width} columns")
    declared |= declared_periods(notes)
    named = list(fields[0]) if fields else []
    for one in table.trimmed().sets():
        top = one.first_row
        numbered = not one.header and top[0] == 0 and patterns.counts_up(top)  # as pandas writes
        if numbered and labels.may_fit(one.height - 1) and not labels.may_fit(one.height):
            one = one.below_first_row()
        yield from _in_table(one, labels, doubts, named or _grace_headings(notes, one.width))


def _grace_headings(notes: str, width: int) -> list[str]:
    """The label of the x axis, then each set's legend or the label of the y axis."""
    found = re.findall(r'(?m)^@\s*(?:([xy])axis\s+label|s(\d+)\s+legend)\s+"(.*)"', notes)
    texts = {axis or int(number): re.sub(r"\\[sSN]", "", text) for axis, number, text in found}
    texts.setdefault(0, texts.get("y", ""))
    return [texts.get(key, "") for key in ("x", *range(width - 1))] if found else []


def _in_table(
    table: Table, labels: _Labels, doubts: list[str], headings: list[str] | None = None
) -> Iterator[_Found]:
    table.check_rectangle()
    headings = headings or headings_of(table) or [""] * table.width
    if headings[0].endswith(":"):  # a comment such as "Source: GROMACS"
        headings = [""] * table.width
    roles = _column_roles(table, headings)
    columns = [n for n, found in enumerate(roles) if found is None and n not in table.texts]
    if not columns:
        raise InputError(f"none of its columns is a feature: {', '.join(headings)}")
    if skipped := [headings[n] for n in table.texts if roles[n] is None and headings[n]]:
        doubts.append(f"the column {skipped[0]!r} holds text, and is no feature")
    names = tuple("" if headings[n].isdecimal() else headings[n] for n in columns)
    for column in columns if table.lines else ():
        if (unreadable := np.isinf(table.column(column))).any():
            raise table.bad_cell(int(np.argmax(unreadable)), column)
    values = _take_columns(table, columns)
    if series_role(list(names)) is Role.RUN or _has_run_per_row(values, labels):
        for run in values if _has_run_per_row(values, labels) else values.T:
            yield _Found(run[:, None], ("",))
    elif Role.STATE in roles and (states := _listed_states(table, roles, labels)) is not None:
        by_state = np.full((labels.n_states, len(columns)), np.nan)
        by_state[states] = values
        yield _Found(by_state, names)
    else:
        for run in _split_table(table, roles, values, labels, doubts):
            yield _Found(run, names)


def _column_roles(table: Table, headings: list[str]) -> list[Role | None]:
    """The columns of times, runs and states. All others get None."""
    roles: list[Role | None] = []
    for number, found in enumerate(map(role, headings)):
        is_name = found in (Role.RUN, Role.STATE) and is_whole(table.column(number))
        roles.append(found if is_name or found is Role.TIME else None)
    unnamed = table.lines and table.width > 1 and not headings[0] and 0 not in table.texts
    if unnamed and (patterns.counts_up(table.column(0)) or _runs_like_time(table.column(0))):
        roles[0] = Role.TIME
    return roles


def _runs_like_time(cells: Array) -> bool:
    return patterns.is_time(cells, least=4) or (len(cells) > 20 and is_time_column(cells))


def _take_columns(table: Table, columns: list[int]) -> Array:
    """Without a copy, if the table is one array and the columns stand together."""
    together = columns[-1] - columns[0] == len(columns) - 1
    taken = slice(columns[0], columns[-1] + 1) if together else columns
    return joined([section[:, taken] for section in table.sections])


def _listed_states(table: Table, roles: list[Role | None], labels: _Labels) -> Array | None:
    """The microstate of each row, if the table has a row for each and not for each frame."""
    column = roles.index(Role.STATE)
    if column in table.texts or patterns.repeats(table.column(column)):
        return None
    states = as_label_array(table.column(column), "row")
    if states.min() < 0 or states.max() >= labels.n_states:
        raise InputError(
            f"it lists the microstates {states.min()} to {states.max()}, and the labels go from 0 "
            f"to {labels.n_states - 1}"
        )
    return states


def _split_table(
    table: Table, roles: list[Role | None], values: Array, labels: _Labels, doubts: list[str]
) -> list[Array]:
    """The runs that the table itself shows, by their names or by a time that starts again."""
    named = [n for n, found in enumerate(roles) if found is Role.RUN]
    if named := [n for n in named if patterns.repeats(table.column(n))]:
        order, starts, _ = group_runs(table, named, timed=Role.TIME in roles)
        if len(starts):
            return np.split(values if order is None else values[order], starts)
    for column in (n for n, found in enumerate(roles) if found is Role.TIME):
        times = table.column(column)
        stalls = np.flatnonzero(times[1:] <= times[:-1]) + 1
        if not len(stalls) or column in table.texts:
            continue
        if (times[stalls] <= times[0]).all():
            if len(stalls) + 1 == len(labels.lengths) or not labels.may_fit(len(values)):
                return np.split(values, stalls)
        elif not labels.may_fit(len(values)):
            # A simulation that goes on from a checkpoint writes the frames since then again.
            latest = np.append(times[:-1] < np.minimum.accumulate(times[::-1])[-2::-1], True)
            if labels.may_fit(int(latest.sum())):
                doubts.append("a restart wrote some times again; the later lines were kept")
                return [values[latest]]
    return [values]


def _side_by_side(found: list[_Found], labels: _Labels) -> tuple[list[Array], list[str], bool]:
    """Arrays with the same features are runs. Those with other features are further columns."""
    groups: dict[tuple[str, ...], list[_Found]] = {}
    for array in found:
        groups.setdefault(array.names, []).append(array)
    for first, second in itertools.combinations(groups, 2):
        if set(first) & set(second) or not (any(first) and any(second)):
            one, other = (
                f"{groups[names][0].source} has {plural(len(names), 'feature')}"
                + f" ({', '.join(names)})" * any(names)
                for names in (first, second)
            )
            raise InputError(f"{one}, and {other}; all runs need the same features in one order")
    fitted = [_fit(group, labels) for group in groups.values()]
    if len({per_microstate for _, per_microstate in fitted}) > 1:
        raise InputError("some features are given for each frame, and some for each microstate")
    runs, per_microstate = fitted[0]
    if len(fitted) > 1:
        runs = [np.hstack(columns) for columns in zip(*(runs for runs, _ in fitted), strict=True)]
    return runs, [name for names in groups for name in names], per_microstate


def _fit(found: list[_Found], labels: _Labels) -> tuple[list[Array], bool]:
    """An array for each run of labels, or one with a row for each microstate; and which it is."""
    lengths, sizes = labels.lengths, [len(array.values) for array in found]
    if sizes == lengths:
        return [array.values for array in found], False
    if lengths and sizes == [sum(lengths)]:
        return np.split(found[0].values, np.cumsum(lengths)[:-1]), False
    if len(sizes) == 1 and labels.fits_states(sizes[0]):
        return [_by_microstate(found[0], labels)], True
    source = found[0].source + f" to {found[-1].source}" * (len(found) > 1)
    rows, states = plural(sum(sizes), "row"), plural(labels.n_states, "microstate")
    if not lengths:
        raise InputError(
            f"{source}: there are {rows} of features and {states}; counts have no frames, so "
            "give one row for each microstate"
        )
    if len(sizes) == 1:
        raise InputError(
            f"{source}: there are {rows} of features, and the labels have "
            f"{plural(sum(lengths), 'frame')} in {plural(len(lengths), 'run')}, and {states}"
            + (_shape_advice(found[0].values, lengths) or _stride_advice(sizes, [sum(lengths)]))
        )
    if len(sizes) != len(lengths):
        raise InputError(
            f"{source}: there are features of {len(sizes):,} runs ({rows}), and labels of "
            f"{plural(len(lengths), 'run')} ({plural(sum(lengths), 'frame')})"
        )
    run = next(n for n, size in enumerate(sizes) if size != lengths[n])
    reordered = "; the same lengths come in another order, so give the runs in the labels' order"
    raise InputError(
        f"{found[run].source}: there are features of {plural(sizes[run], 'frame')}, and run {run} "
        f"of the labels has {lengths[run]:,}"
        + (reordered if sorted(sizes) == sorted(lengths) else _stride_advice(sizes, lengths))
    )


def _by_microstate(found: _Found, labels: _Labels) -> Array:
    """With a row for microstate 0, also where the labels start at 1."""
    values = found.values
    if len(values) in labels.lengths:
        warn(f"{found.source} was read as a row for each microstate, and not as one run")
    if len(values) < labels.n_states:
        return np.vstack([np.full(values.shape[1], np.nan), values])
    if labels.start_at_1 and not np.isnan(values[0]).all():
        warn(
            f"{found.source}: the first row is taken for microstate 0, which never occurs; if it "
            "is that of microstate 1, leave out the last row"
        )
    return values


def _shape_advice(values: Array, lengths: list[int]) -> str:
    """For one array whose rows are not frames."""
    rows, width = values.shape
    if width == sum(lengths) or (width > 1 and lengths == [rows] * width):
        return f"; it has {width:,} columns, so it may need to be transposed"
    if rows == len(lengths):
        other = next((run for run, length in enumerate(lengths) if length != width), 0)
        return (
            f"; if each row is a run, it has {plural(width, 'frame')}, and run {other} of the "
            f"labels has {lengths[other]:,}"
        )
    return ""


def _stride_advice(sizes: list[int], lengths: list[int]) -> str:
    for what, long, short in ("features", sizes, lengths), ("labels", lengths, sizes):
        stride = max(1, round(max(long) / max(*short, 1)))
        # Thinning may start at any of the first frames, and each joined run rounds by itself.
        pairs = zip(long, short, strict=True)
        fits = all(abs(a / stride - b) < max(1, 0.002 * b) for a, b in pairs)
        if fits and 1 < stride <= max(short):  # some larger stride fits any few rows by chance
            return f"; a stride of {stride} would fit: keep one frame in {stride} of the {what}"
    return ""
