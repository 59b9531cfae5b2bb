"""Tables of counts, as squares and as lists, and their look-alikes."""

import numpy as np
import pandas as pd
import pytest

import bace_gpu as bg

from .forms import lines, npy, refusal, savetxt, tidy, timed
from .forms import walk_lists as runs

pytestmark = pytest.mark.filterwarnings("error")

COUNTS = [[9, 3, 0], [2, 8, 1], [0, 1, 7]]
EDGES = [[i, j, n] for i, row in enumerate(COUNTS) for j, n in enumerate(row) if n]
A, B = [1, 1, 0, 0, 0, 1], [0, 1, 2, 2, 3, 2]


@pytest.mark.parametrize(
    "content",
    [
        lines(EDGES),
        npy(EDGES),
        "from,to,count\n" + lines(EDGES, ","),
        "# i j C_ij\n" + lines(EDGES),
        "weight,target,source\n" + lines((row[::-1] for row in EDGES), ","),
        lines([i, j, COUNTS[i][j]] for i, j in np.ndindex(3, 3)),
        lines([*EDGES, [2, 2, 0]]),
        npy(np.transpose(EDGES)),
        "from,to,count,note\n" + lines(([*row, "checked"] for row in EDGES), ","),
        pd.DataFrame(EDGES).to_csv(),
        "from,to\n" + "".join(f"{i},{j}\n" * n for i, j, n in EDGES),
    ],
)
def test_an_edge_list(file, content):
    path = file(content)
    assert bg.read_counts(path).toarray().tolist() == COUNTS
    assert bg.read_counts(path, transpose=True).toarray().T.tolist() == COUNTS
    assert "read it without a lag" in refusal(path)
    assert "--layout" not in refusal(path)


def test_look_alikes_of_an_edge_list(file):
    for table in tidy(runs(12, 12, 9)).to_numpy(), np.transpose(runs(50, 50, 50)), timed(A, B):
        assert "must be square" in refusal(file(lines(table)), bg.read_counts)
    few = file("0 0 9\n0 1 3\n1 1 8\n")
    assert "--layout edges" in refusal(few, bg.read_counts)
    assert bg.read_counts(few, layout="edges").toarray().tolist() == [[9, 3], [0, 8]]
    assert bg.read_counts(few, header=False).shape == (3, 3)
    with pytest.warns(UserWarning, match="0 1 2, was read as a header"):
        assert bg.read_counts(file(lines([[0, 1, 2], EDGES[0], *EDGES[2:]]))).sum() == 28
    assert bg.read_counts(file(lines([[0, 1, 2], *EDGES[2:]]))).sum() == 21
    assert "'count' is empty" in refusal(file("from,to,count\n0,0,\n0,1,\n"), bg.read_counts)
    with pytest.warns(UserWarning, match="no pair comes twice"):
        bg.read_counts(file("from,to\n0,0\n0,1\n1,0\n"))
    twice = file(lines(EDGES * 2))
    assert bg.read_counts(twice, layout="edges").sum() == 62
    sized = file(lines([[3, 3, 7], *(np.array(EDGES) + np.array([1, 1, 0]))]))
    assert "may give the size" in refusal(sized, bg.read_counts, layout="edges")
    assert bg.read_counts(sized, layout="edges", header=True).sum() == 31
    with pytest.warns(UserWarning, match="one direction only"):
        bg.read_counts(file("from,to,n\n0,0,9\n0,1,2\n0,2,1\n1,2,3\n"))


@pytest.mark.parametrize("labels", [[0.0, 1.0, 2.0], [1, 2, 3]])
def test_a_cross_table(file, labels):
    pairs = np.repeat(np.array(EDGES)[:, :2], np.array(EDGES)[:, 2], axis=0)
    table = pd.crosstab(*np.array(labels)[pairs].T)
    for text in table.to_csv(), table.to_string():
        assert bg.read_counts(file(text)).toarray().tolist() == COUNTS
    assert "--layout" not in refusal(file(table.to_csv()))
    assert refusal(file(table.iloc[:, :2].to_csv()), bg.read_counts)


def test_a_matrix_that_lost_its_last_line(file):
    assert "truncated" in refusal(file(lines([[0, 1, 2], *COUNTS[:2]])), bg.read_counts)
    assert "truncated" in refusal(file(lines(COUNTS[:2])), bg.read_counts)
    assert "truncated" in refusal(file(",0,1,2\n0,9"), bg.read_counts)


def test_probabilities_by_the_digits_printed(file):
    rounded = 0.01 + 0.88 * np.eye(9)
    for matrix in rounded, rounded + 0.06 * np.eye(9):
        assert "2 decimals" in refusal(file(savetxt(matrix, fmt="%.2f")), bg.read_counts)
    with pytest.warns(UserWarning, match="sums to about 1"):
        bg.read_counts(file(savetxt(rounded + 1e-4, fmt="%.4f")))
    with pytest.warns(UserWarning, match="in percent"):
        bg.read_counts(file("97.5 2.5\n10.1 89.9\n"))
    for counts in "90 10\n5 95\n", "0.9 0.3\n0.1 0.2\n":
        assert bg.read_counts(file(counts)).shape == (2, 2)


def test_squares_that_are_no_count_matrix(file):
    with pytest.warns(UserWarning, match="repeat along its rows or columns like labels"):
        bg.read_counts(file(npy(runs(*[30] * 30))))
    totals = file("9,3,12\n2,8,10\n11,11,22\n")
    assert "totals" in refusal(totals, bg.read_counts)
    assert bg.read_counts(totals, header=False).sum() == 88
