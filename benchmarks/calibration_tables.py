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

    def add(self, names, outcomes):
        cells = []
        for share, goal in zip(np.nanmean(outcomes, axis=0), self.goals.values(), strict=True):
            missed = goal is not None and bool(share < goal[0] or share > goal[1])
            Table.misses += missed
            cells.append("" if np.isnan(share) else f"{share:.0%}" + r"\*" * missed)
        print(f"| {' | '.join([*names, *cells])} |", flush=True)
