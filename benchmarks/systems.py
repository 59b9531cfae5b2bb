"""Markov chains whose truth is known, and the ways in which people sample them."""

from functools import cached_property

import numba
import numpy as np
from scipy import sparse

from bace_gpu._cli import demo_data


class System:
    """A reversible chain, from its symmetric flows. `basins` is 1 if nothing is metastable."""

    def __init__(self, name, flows, basins, lag):
        self.name, self.basins, self.lag = name, basins, lag
        self.stationary = flows.sum(axis=1) / flows.sum()
        self.matrix = flows / flows.sum(axis=1, keepdims=True)
        steps = sparse.csr_array(self.matrix)
        self._table = steps.indptr, steps.indices, np.cumsum(self.matrix, axis=1)[self.matrix > 0]

    @cached_property
    def timescales(self):
        """In frames, slowest first."""
        moduli = np.sort(np.abs(np.linalg.eigvals(self.matrix)))[::-1][1:]
        return -1 / np.log(np.maximum(moduli, 1e-300))

    def walk(self, starts, length, generator):
        return _walk(*self._table, starts, generator.random((len(starts), length)))

    def sample(self, how, n_timescales, generator):
        """Trajectories with that many slowest timescales in all, where one is at least 20 lags."""
        slowest = max(self.timescales[0], 20 * self.lag)
        frames, n = int(n_timescales * slowest), len(self.matrix)
        if how == "adaptive":
            return self._adaptive(frames, int(slowest / 2), generator)
        runs = {"one long": 1, "25 medium": 25, "many short": 2 * n_timescales}[how]
        starts = generator.choice(n, runs, p=self.stationary)
        return list(self.walk(starts, frames // runs, generator))

    def _adaptive(self, frames, length, generator):
        """Rounds of ten runs, which start from visited states in proportion to 1 / visits."""
        runs, visits = [], np.zeros(len(self.matrix))
        starts = np.full(10, np.argmax(self.stationary))
        while len(runs) * length < frames:
            runs.extend(latest := self.walk(starts, length, generator))
            visits += np.bincount(latest.ravel(), minlength=len(visits))
            chances = (visits > 0) / np.maximum(visits, 1)
            starts = generator.choice(len(visits), 10, p=chances / chances.sum())
        return runs


@numba.njit
def _walk(row_starts, targets, thresholds, starts, uniforms):
    frames = np.empty(uniforms.shape, np.int32)
    for run, state in enumerate(starts):
        for time in range(uniforms.shape[1]):
            frames[run, time] = state
            entry, last = row_starts[state], row_starts[state + 1] - 1
            while entry < last and thresholds[entry] < uniforms[run, time]:
                entry += 1
            state = targets[entry]
    return frames


def planted(name, populations, leak):
    """Basins of twelve states that mix within a few frames, joined by a tenth of the pairs."""
    generator = np.random.default_rng(len(populations))
    basin = np.repeat(np.arange(len(populations)), 12)
    weights = generator.lognormal(0, 0.5, len(basin))
    weights *= (populations / np.bincount(basin, weights))[basin]
    inside = (basin[:, None] == basin) * np.outer(weights, weights / np.take(populations, basin))
    gates = np.triu((generator.random(inside.shape) < 0.1) & (basin[:, None] != basin))
    between = (gates + gates.T) * leak * np.sqrt(np.outer(weights, weights))
    return System(name, 0.3 * inside + 0.7 * np.diag(weights) + between, len(populations), lag=5)


def on_grid(name, energies, basins, lag=10):
    """Metropolis steps between the neighbouring cells of a grid of energies, in kT."""
    weights, cells = np.exp(-energies.ravel()), np.indices(energies.shape).reshape(2, -1)
    adjacent = np.abs(cells[:, :, None] - cells[:, None]).sum(axis=0) == 1
    flows = adjacent * np.minimum.outer(weights, weights) / 5
    return System(name, flows + np.diag(weights - flows.sum(axis=1)), basins, lag)


def wells(name, centres, depths):
    """Gaussian wells on a square of 12 by 12 cells."""
    points = np.stack(np.meshgrid(*[np.linspace(-1, 1, 12)] * 2), axis=-1)
    squares = np.square(points[:, :, None] - np.array(centres)).sum(axis=-1)
    return on_grid(name, -(np.exp(-squares / 0.18) * depths).sum(axis=-1), len(centres))


CORNERS = [(-0.62, -0.62), (-0.62, 0.62), (0.62, -0.62), (0.62, 0.62)]
METASTABLE = [
    planted("planted, even", [1 / 3] * 3, leak=1.5e-3),
    planted("planted, uneven", [0.7, 0.2, 0.07, 0.03], leak=1.5e-3),
    wells("landscape, even", CORNERS, [5] * 4),
    wells("landscape, uneven", [*CORNERS[:2], (0.62, 0)], [6.5, 5.3, 4.5]),
]
SHALLOW = [
    on_grid("the demo's five wells", demo_data.energies(), len(demo_data.BASINS)),
    wells("four shallow wells", CORNERS, [2.5] * 4),
    wells("three shallow wells", [*CORNERS[:2], (0.62, 0)], [4.5, 4, 3.5]),
    wells("two shallow wells", [(-0.62, 0), (0.62, 0)], [4.2, 3.7]),
]


def along_a_path(name, wells, barriers, basins):
    """A strip of 4 by 40 cells, with wells of these energies and these barriers between them."""
    heights = np.ravel(list(zip(wells, [*barriers, 0], strict=True)))[:-1]
    place = np.linspace(-0.5, len(heights) - 0.5, 40)
    profile = np.interp(place, range(len(heights)), heights)
    return on_grid(name, profile + 0.3 * np.array([[1], [0], [0], [1]]), basins)


def rare_basin():
    """A flat square, whose halves BACE tells apart first, and a basin of 1% behind a barrier."""
    square = on_grid("", np.zeros((6, 6)), 1)
    flows = np.pad(square.stationary[:, None] * square.matrix, (0, 3))
    flows[-3:, -3:] = 0.01 / 9
    flows[0, -1] = flows[-1, 0] = 4e-5
    return System("a basin of 1%", flows, 2, lag=5)


UNEVEN = [
    rare_basin(),
    along_a_path("a ladder of barriers", [0, 0, 0, 0], [2.5, 4.2, 3.3], 4),
    along_a_path("a ladder with a rare end", [0, 0, 3], [2.8, 6.8], 3),
]
_RING = sum(np.roll(np.eye(40), shift, axis=1) for shift in (-1, 0, 1))
_RADII = np.hypot(*np.meshgrid(*[np.linspace(-1, 1, 12)] * 2))
FEATURELESS = [
    System("noise", np.ones((60, 60)), 1, lag=1),
    on_grid("flat line", np.zeros((1, 30)), 1),
    System("flat ring", _RING, 1, lag=5),
    on_grid("flat square", np.zeros((12, 12)), 1, lag=5),
    on_grid("single well", 4 * _RADII**2, 1, lag=2),
]
SAMPLINGS = "one long", "25 medium", "many short", "adaptive"
