"""A seeded random walk on a landscape with planted basins, for `demo` and `doctor`."""

import numpy as np
from numpy.typing import NDArray

from .._data.trajectories import Trajectory

SIDE = 24  # the microstates are the cells of a square grid
LAG = 10
# Centre, depth in kT and width of each basin.
BASINS = (
    (0.20, 0.22, 5.0, 0.11),
    (0.55, 0.17, 4.6, 0.09),
    (0.82, 0.42, 4.8, 0.10),
    (0.62, 0.80, 5.2, 0.11),
    (0.20, 0.70, 4.7, 0.10),
)


def centres() -> NDArray[np.float64]:
    """The x and y of each microstate, in a unit square."""
    return (np.column_stack(np.divmod(np.arange(SIDE * SIDE), SIDE))[:, ::-1] + 0.5) / SIDE


def energies() -> NDArray[np.float64]:
    """Shape (SIDE, SIDE), in kT; microstate y * SIDE + x is at [y, x]."""
    y, x = (np.mgrid[:SIDE, :SIDE] + 0.5) / SIDE
    wells = [d * np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * w * w)) for a, b, d, w in BASINS]
    return -np.sum(wells, axis=0)


def simulate(n_walkers: int = 40, n_frames: int = 5000) -> list[Trajectory]:
    """Metropolis steps between neighbouring cells, from the equilibrium distribution."""
    generator, energy = np.random.default_rng(2012), energies().ravel()
    state = generator.choice(len(energy), n_walkers, p=np.exp(-energy) / np.exp(-energy).sum())
    y, x = np.divmod(np.arange(len(energy)), SIDE)
    steps = (1, 0), (-1, 0), (0, 1), (0, -1)
    beside = np.array(
        [(y + dy).clip(0, SIDE - 1) * SIDE + (x + dx).clip(0, SIDE - 1) for dy, dx in steps]
    )
    directions = generator.integers(len(steps), size=(n_frames, n_walkers))
    allowances = generator.exponential(size=(n_frames, n_walkers))
    frames = np.empty((n_walkers, n_frames), np.int64)
    for frame in range(n_frames):
        proposal = beside[directions[frame], state]
        state = np.where(energy[proposal] - energy[state] < allowances[frame], proposal, state)
        frames[:, frame] = state
    return list(frames)
