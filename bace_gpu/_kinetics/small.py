"""Inverses and eigenvalues of many small matrices, on which LAPACK spends its time setting out."""

import numpy as np
from numpy.typing import NDArray

from .._compiled import compiled, inner
from .._compiled.aliases import Pointer
from .._compiled.pointers import as_pointers

_SWEEPS = 30  # for one eigenvalue


def inverses(stack: NDArray[np.float64]) -> NDArray[np.float64]:
    """Not finite for a singular matrix."""
    result, k = np.array(stack, np.float64, order="C"), stack.shape[-1]
    _invert((result, np.empty(k, np.int64)), len(stack), k)
    return result


def eigenvalues(stack: NDArray[np.float64]) -> NDArray[np.complex128]:
    """NaN for a matrix on which plain shifts stall, such as a permutation."""
    k = stack.shape[-1]
    padded = np.pad(stack, [(0, 0), (0, 1), (0, 1)])  # so that a reflection always has three rows
    parts = np.full((len(stack), 2 * k), np.nan)
    _find_eigenvalues((np.ascontiguousarray(padded), parts), len(stack), k)
    return parts.view(np.complex128)


@compiled
def _invert(arrays: tuple[Pointer, ...], count: int, k: int) -> None:
    """Gauss-Jordan elimination in place, with partial pivoting."""
    stack, pivots = as_pointers(arrays)
    for number in range(count):
        a = stack + number * k * k
        for step in range(k):
            best = step
            for i in range(step + 1, k):
                if abs(a[i * k + step]) > abs(a[best * k + step]):
                    best = i
            pivots[step], row, other = best, a + step * k, a + best * k
            scale, other[step] = 1 / other[step], 1.0
            for j in range(k):
                other[j], row[j] = row[j], other[j] * scale
            for i in range(k):
                if i != step:
                    other = a + i * k
                    factor, other[step] = other[step], 0.0
                    for j in range(k):
                        other[j] -= factor * row[j]
        for step in range(k - 1, -1, -1):
            if pivots[step] != step:
                for i in range(k):
                    row = a + i * k
                    row[step], row[pivots[step]] = row[pivots[step]], row[step]


@compiled
def _find_eigenvalues(arrays: tuple[Pointer, ...], count: int, k: int) -> None:
    """Hessenberg form, then Francis's double-shift QR (Golub and Van Loan, section 7.5)."""
    stack, all_parts = as_pointers(arrays)
    n = k + 1
    for number in range(count):
        h, parts = stack + number * n * n, all_parts + number * 2 * k
        for column in range(k - 2):
            top = k - 2 - (k - 1 - column) % 2
            for at in range(top, column, -2):
                below = h + (at * n + column)
                _reflect(h, n, at, below[0], below[n], below[2 * n], column, 0, k - 1, k - 1)
                below[n] = below[2 * n] = 0.0

        last, sweeps = k - 1, 0
        while last >= 0 and sweeps < _SWEEPS:
            first = last  # of the block that has no negligible entry under its diagonal
            while first > 0:
                corner = h + (first - 1) * (n + 1)
                if abs(corner[n]) <= 1e-15 * (abs(corner[0]) + abs(corner[n + 1])):
                    corner[n] = 0.0
                    break
                first -= 1
            if first == last:
                parts[2 * last], parts[2 * last + 1] = h[last * (n + 1)], 0.0
                last, sweeps = last - 1, 0
                continue
            corner = h + (last - 1) * (n + 1)
            mean, half_gap = (corner[0] + corner[n + 1]) / 2, (corner[0] - corner[n + 1]) / 2
            square = half_gap * half_gap + corner[1] * corner[n]  # the shifts are mean ± its root
            if first == last - 1:
                real, imaginary = np.sqrt(max(square, 0.0)), np.sqrt(max(-square, 0.0))
                parts[2 * first], parts[2 * first + 1] = mean + real, imaginary
                parts[2 * last], parts[2 * last + 1] = mean - real, -imaginary
                last, sweeps = last - 2, 0
                continue

            corner = h + first * (n + 1)
            offset = corner[0] - mean
            x = offset * offset - square + corner[1] * corner[n]
            y, z = corner[n] * (offset + corner[n + 1] - mean), corner[n] * corner[2 * n + 1]
            for at in range(first, last):  # chase the bulge down
                _reflect(h, n, at, x, y, z, max(first, at - 1), first, min(at + 3, last), last)
                below = h + (at * n + at)
                if at > first:
                    below[n - 1] = below[2 * n - 1] = 0.0
                x, y = below[n], below[2 * n]
                z = below[3 * n] if at + 3 <= last else 0.0
            sweeps += 1


@inner
def _reflect(
    h: Pointer,
    n: int,
    at: int,
    x: float,
    y: float,
    z: float,
    left: int,
    top: int,
    bottom: int,
    right: int,
) -> None:
    """Apply the reflection that takes (x, y, z) to the first axis to three rows from `at`, in the
    columns `left` to `right`, and to those three columns in the rows `top` to `bottom`."""
    if y == 0 and z == 0:
        return
    length = np.copysign(np.sqrt(x * x + y * y + z * z), x)
    x += length
    scale = 1 / (x * length)
    scaled_x, scaled_y, scaled_z = x * scale, y * scale, z * scale
    for j in range(left, right + 1):
        cells = h + (at * n + j)
        along = x * cells[0] + y * cells[n] + z * cells[2 * n]
        cells[0] -= along * scaled_x
        cells[n] -= along * scaled_y
        cells[2 * n] -= along * scaled_z
    for i in range(top, bottom + 1):
        cells = h + (i * n + at)
        along = x * cells[0] + y * cells[1] + z * cells[2]
        cells[0] -= along * scaled_x
        cells[1] -= along * scaled_y
        cells[2] -= along * scaled_z
