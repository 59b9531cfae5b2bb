"""Counts that are listed as from, to and count."""

import re
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._base.errors import InputError
from ..._data.counts import is_whole
from ..._data.trajectories import as_label_array
from ..options import ReadOptions, spelt
from . import patterns
from .headings import Role, headings_of, role
from .table import Table

EDGES = spelt("layout", "edges")


class Edges(NamedTuple):
    table: Table
    columns: list[int]  # from, to and count; without a count, each line is one transition
    headed: bool = False
    lost_header: bool = False  # whether a first row 0 1 2 was taken for the header


def find_edges(table: Table, declared: bool = False) -> Edges | None:
    """The list, if the headings or the numbers show one, or the user has `declared` it."""
    if columns := _by_headings(table):
        return Edges(table, columns, headed=True)
    if table.height == 3 < table.width and not (table.is_ragged or table.texts or table.header):
        turned = table.padded().T
        if declared or (patterns.has_heavy_stays(turned) and patterns.is_edge_list(turned)):
            return Edges(Table([turned]), [0, 1, 2])
    first = int(table.header[:1] == [""])  # a column of row numbers
    if table.usual_width != first + 3 or table.texts:
        return None
    columns = [first, first + 1, first + 2]
    values = table.padded(first + 3)[:, first:]
    values = values[:-1] if table.widths[-1] < first + 3 else values
    may_be_header = bool(table.lines) and not table.header and len(values) > 4
    numbered = may_be_header and values[0].tolist() == [0, 1, 2]
    if numbered and not patterns.is_in_order(values) and patterns.is_edge_list(values[1:]):
        return Edges(table.below_first_row(), columns, lost_header=True)
    if declared:
        return Edges(table, columns)
    others = {Role.TIME, Role.RUN} & set(map(role, headings_of(table)))
    return Edges(table, columns) if not others and patterns.is_edge_list(values) else None


def _by_headings(table: Table) -> list[int] | None:
    headings = headings_of(table)
    roles = list(map(role, headings))
    if roles.count(Role.FROM) != 1 or roles.count(Role.TO) != 1:
        return None
    pair = [roles.index(Role.FROM), roles.index(Role.TO)]
    others = [n for n, heading in enumerate(headings) if heading and n not in pair]
    counted = [n for n in others if roles[n] is Role.COUNT]
    if Role.STATE in roles:  # the start and the end of each visit to a state
        return None
    if counted:  # of several, such as count and frequency, the one that is most like counts
        vague = {n: not re.search(r"(?i)count|^n$", headings[n]) for n in counted}
        return [*pair, min(counted, key=lambda n: (vague[n], not is_whole(table.column(n))))]
    return pair + others if not others or [roles[n] for n in others] == [None] else None


def edge_matrix(edges: Edges, options: ReadOptions, doubts: list[str]) -> sparse.coo_array:
    table, columns = edges.table, edges.columns
    if edges.lost_header:
        doubts.append("the first row, 0 1 2, was read as a header and not as two counts")
    elif options.header and not table.header and table.height > 1:
        table = table.below_first_row()
    table.check_rectangle()
    if named := set(columns) & table.texts.keys():
        word = table.texts[named.pop()][0]
        raise InputError(f"states and counts must be numbers, and not text such as {word!r}")
    origins, ends = (as_label_array(table.column(number), "entry") for number in columns[:2])
    counts = table.column(columns[2]) if len(columns) > 2 else np.ones(table.height)
    if min(origins.min(), ends.min()) < 0:
        at = int(np.argmin(np.minimum(origins, ends)))
        raise InputError(f"{table.place(at)} has the state -1; states are numbered from 0")
    size = int(max(origins.max(), ends.max())) + 1
    sized = origins[0] == ends[0] == size - 1 and counts[0] == len(counts) - 1
    if sized and len(counts) > 2 and origins[1] < origins[0] and options.header is None:
        raise InputError(
            f"{table.place(0)} may give the size, as in MatrixMarket: if so, pass over it with "
            f"{EDGES} and {spelt('header', True)}; if not, give that layout and "
            f"{spelt('header', False)}"
        )
    moves = np.sign(ends.astype(np.int64) - origins)[counts != 0]
    if np.count_nonzero(moves) > 2 and not (moves.min() < 0 < moves.max()):
        doubts.append("every pair is listed in one direction only, and was not counted both ways")
    matrix = sparse.coo_array((counts.astype(np.float64), (origins, ends)), shape=(size, size))
    repeated = matrix.tocsr().nnz < table.height
    if len(columns) == 2 and not repeated:
        doubts.append("it has no counts and no pair comes twice; each line was counted once")
    elif repeated and 2 < len(columns) < table.width:  # another column may tell several lists apart
        doubts.append("some pairs come more than once, and their counts were added up")
    return matrix
