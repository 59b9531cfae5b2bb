"""What the calibrations share: their goals, their seeded data sets and their tables."""

import zlib

import numpy as np

COVERAGE, RIGHT, RARE = (0.55, 0.80), (0.9, 1), (0, 0.05)


def data_sets(system, how, amount, count):
    for number in range(count):
        generator = np.random.default_rng(
            [zlib.crc32(f"{system.name}{how}{amount}".encode()), number]
        )
        yield number, system.sample(how, amount, generator)


def within(truth, interval):
    return (interval[0] <= truth) & (truth <= interval[1])


class Table:
    """Prints shares as Markdown, with a star on each that misses its goal."""

    misses = 0

    def __init__(self, title, names, goals):
        self.goals = goals
        headings = [
            name if goal is None else f"{name} ({100 * goal[0]:.0f} to {goal[1]:.0%})"
            for name, goal in goals.items()
        ]
        print(f"\n{title}\n\n| {' | '.join(names + headings)} |")
        print("|---" * (len(names) + len(goals)) + "|", flush=True)

    def add(self, names, outcomes, undefined=()):
        """A share that is NaN misses its goal, unless its column is named as `undefined`."""
        cells, shares = [], np.nanmean(outcomes, axis=0)
        for share, (name, goal) in zip(shares, self.goals.items(), strict=True):
            missed = goal is not None and name not in undefined and not goal[0] <= share <= goal[1]
            Table.misses += missed
            cells.append(("" if np.isnan(share) else f"{share:.0%}") + r"\*" * missed)
        print(f"| {' | '.join([*names, *cells])} |", flush=True)
