"""The example of the cpu engine in docs/architecture.md, drawn from the engine's own arrays."""

import numpy as np

from bace_gpu._engines.cpu.graph import NEVER

from .test_bounds import stopped_after

COUNTS = [[8, 6, 1, 0], [5, 7, 2, 0], [1, 2, 30, 4], [0, 0, 0, 50]]
DRAWING = """\
list of                                      [2]                 [3]       [1]
link.state       0    1    2    1    0    2    2    0    1    3    3    2    1    2
flow.out         8    6    1    7    5    2   30    1    2    4   50    0   26    3
flow.into        8    5    1    7    6    2   30    1    2    0   50    4   26    3
link.score       -    -    -    -  0.5    -    - 19.2 15.0 45.0    -    -    - 25.5

state            0    1    2    3
born             -    1    0    0
merged_at        1    -    -    -
current          1    1    2    3

sketch of 2  010 111011 11100000000000000000000   column 2, count 30
sketch of 2  001 111000 10000000000000000000000   column 1, count 3
sketch of 2  011 111001 00000000000000000000000   column 3, count 4"""


def line(title, cells):
    return f"{title:<13}{''.join(f'{cell:>5}' for cell in cells)}".rstrip()


def drawn_pool(graph):
    end = graph.status[0]["pool_end"]
    living = {graph.states[i]["start"]: i for i in np.flatnonzero(graph.born != NEVER)}
    links, flows = graph.links[:end], graph.flows[:end]
    return [
        line("list of", (f"[{living[at]}]" if at in living else "" for at in range(end))),
        line("link.state", links["state"]),
        line("flow.out", flows["out"].astype(int)),
        line("flow.into", flows["into"].astype(int)),
        line("link.score", ("-" if x == np.inf else f"{x:.1f}" for x in links["score"])),
    ]


def drawn_times(graph):
    def times(values):
        return ("-" if time == NEVER else time for time in values)

    return [
        line("state", range(graph.n)),
        line("born", times(graph.born)),
        line("merged_at", times(graph.past["merged_at"])),
        line("current", graph.current),
    ]


def drawn_sketch(graph, packing, i):
    state, bits = graph.states[i], packing.count_bits
    for word in graph.words[state["start"] :][: state["n_words"]].tolist():
        column, small_float = divmod(word, 2**bits)
        count = np.uint32(small_float << (29 - bits)).view(np.float32) * packing.unscale
        digits = f"{word:032b}"
        fields = f"{digits[:-bits]} {digits[-bits:][:6]} {digits[-bits:][6:]}"
        yield f"sketch of {i}  {fields}   column {column}, count {count:g}"


def test_the_drawing_is_true():
    graph, bounds, merges = stopped_after(COUNTS, 1, "default")
    assert np.sort(merges).tolist() == [[0, 1]]
    parts = drawn_pool(graph), drawn_times(graph), drawn_sketch(graph, bounds.sketches.packing, 2)
    assert "\n\n".join(map("\n".join, parts)) == DRAWING
