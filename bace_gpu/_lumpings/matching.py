"""The heaviest one-to-one matching in a sparse table, by shortest augmenting paths.

Only a row and a column with an entry can be matched, so some may be left over. Each column has a
price and each row a profit, whose sum covers their entry, and equals it if they are matched. Rows
join one by one, each along the chain of displacements that gives up the least. When two lumpings
are alike most rows find their best column free, and the time follows the number of entries.
"""

from typing import NamedTuple

import numpy as np

from ._compiled_or_plain import Pointer, inner
from .counters import Counters

_FAR = 1 << 62  # the entries of a table must sum to less than half of this


class Scratch(NamedTuple):
    """Scratch, with an item for each column (`profit`: for each row)."""

    profit: Pointer
    price: Pointer
    owner: Pointer  # the row that it is matched with, or -1
    distance: Pointer  # the loss on the cheapest known chain that ends by taking it
    via: Pointer  # the row that takes it on that chain
    reached: Pointer  # a list: first those whose distance is final, then the others


def empty_scratch(k: int) -> Scratch:
    return Scratch(*np.empty((len(Scratch._fields), k), np.int64))


@inner
def match_rows(table: Counters, first_row: int, k: int, match: Pointer, scratch: Scratch) -> None:
    """Set `match` to the column, or -1, of each of the k rows from `first_row` on."""
    profit, price, owner, distance, via, reached = scratch
    for column in range(k):
        price[column], owner[column], distance[column] = 0, -1, _FAR
    for new in range(k):
        # A chain ends at a free column, or with a row that gives up its profit and goes without.
        match[new] = -1
        best_loss, free, unmatched = 0, -1, new
        row, loss, n_reached, n_final = new, 0, 0, 0
        while True:
            start = table.starts[first_row + row]
            for place in range(start, start + table.lengths[first_row + row]):
                column = table.columns[place]
                further = loss + price[column] - table.amounts[place]
                if further < best_loss and further < distance[column]:
                    if distance[column] == _FAR:
                        reached[n_reached] = column
                        n_reached += 1
                    distance[column], via[column] = further, row

            nearest, column, loss = -1, -1, best_loss
            for place in range(n_final, n_reached):
                other = reached[place]
                if distance[other] < loss or (distance[other] == loss and other < column):
                    nearest, column, loss = place, other, distance[other]
            if nearest < 0:
                break
            row = owner[column]
            if row < 0:
                best_loss, free = loss, column
                break
            reached[nearest], reached[n_final] = reached[n_final], column
            n_final += 1
            loss += profit[row]
            if loss < best_loss:
                best_loss, unmatched = loss, row

        profit[new] = -best_loss
        for place in range(n_reached):
            column = reached[place]
            if place < n_final:
                price[column] += best_loss - distance[column]
                profit[owner[column]] -= best_loss - distance[column]
            distance[column] = _FAR
        if free < 0:
            free, match[unmatched] = match[unmatched], -1
        while free >= 0:
            row = via[free]
            owner[free] = row
            match[row], free = free, match[row]
