"""A chart as inline SVG. Matplotlib would double the time of a small run."""

import base64
import html
import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._report.charts import Chart, Scale, log_steps, short_number

_WIDTH, _HEIGHT = 900, 440
_LEFT, _RIGHT, _TOP, _BOTTOM = 112, 778, 12, 360
_DASHES = {"-": "none", "--": "7 4", ":": "2 3"}
_DARKEST = np.array([8, 48, 107])


def svg(chart: Chart, title: str) -> str:
    head = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{html.escape(title)}">'
    return "\n".join([head, *_marks(chart), *_frame(chart), "</svg>"])


def _marks(chart: Chart) -> Iterator[str]:
    def points(x: Any, y: Any, on_right: bool) -> list[tuple[float, float]]:
        scale = chart.right if on_right and chart.right else chart.left
        places = _place(chart.x, x, _LEFT, _RIGHT), _place(scale, y, _BOTTOM, _TOP)
        return [(a, b) for a, b in zip(*places, strict=True) if not math.isnan(b)]

    def listed(pairs: list[tuple[float, float]]) -> str:
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in pairs)

    if chart.shares is not None:
        yield _image(chart.shares, _LEFT, _RIGHT)
        yield _image(np.linspace(1, 0, 64)[:, None], _RIGHT + 14, _RIGHT + 30)
        yield from _y_axis(Scale("share of votes", 0, 1), _RIGHT + 30, 1, _RIGHT + 85)
    for x, low, high, colour, on_right in chart.bands:
        outline = points(x, low, on_right) + points(x, high, on_right)[::-1]
        yield f'<polygon points="{listed(outline)}" fill="{colour}" opacity=".18"/>'
    for x, y, colour, style, dots, width, on_right in chart.lines:
        path = points(x, y, on_right)
        yield (
            f'<polyline points="{listed(path)}" fill="none" stroke="{colour}" '
            f'stroke-width="{1.3 * width:.1f}" stroke-dasharray="{_DASHES[style]}"/>'
        )
        for a, b in path if dots else ():
            yield f'<circle cx="{a:.1f}" cy="{b:.1f}" r="{0.8 * dots:.1f}" fill="{colour}"/>'


def _frame(chart: Chart) -> Iterator[str]:
    yield f'<path d="M{_LEFT},{_TOP}H{_RIGHT}V{_BOTTOM}H{_LEFT}Z" fill="none" stroke="black"/>'
    ticks: dict[Any, str] = chart.x.names or {x: short_number(x) for x in _ticks(chart.x, 9)}
    for x, name in zip(_place(chart.x, list(ticks), _LEFT, _RIGHT), ticks.values(), strict=True):
        if chart.x.names:
            yield _text(name, x, _BOTTOM + 8, "end", upright=True, size=11)
        else:
            yield f'<path d="M{x:.1f},{_BOTTOM}v5" stroke="black"/>' + _text(name, x, _BOTTOM + 17)
    yield _text(chart.x.label, (_LEFT + _RIGHT) / 2, _BOTTOM + (69 if chart.x.names else 44))
    yield from _y_axis(chart.left, _LEFT, -1, 12)
    if chart.right:
        yield from _y_axis(chart.right, _RIGHT, 1, _WIDTH - 12)


def _y_axis(scale: Scale, x: float, outward: int, label_x: float) -> Iterator[str]:
    values = _ticks(scale, 20 if scale.kind == "whole" else 8)
    for value, y in zip(values, _place(scale, values, _BOTTOM, _TOP), strict=True):
        yield f'<path d="M{x},{y:.1f}h{5 * outward}" stroke="black"/>'
        anchor = "start" if outward > 0 else "end"
        yield _text(short_number(value), x + 9 * outward, y, anchor, scale.colour)
    yield _text(scale.label, label_x, (_TOP + _BOTTOM) / 2, colour=scale.colour, upright=True)


def _place(scale: Scale, values: Any, start: float, end: float) -> NDArray[np.float64]:
    ends, numbers = np.array([scale.low, scale.high]), np.asarray(values, np.float64)
    if scale.kind == "log":
        ends, numbers = np.log(ends), np.log(np.maximum(numbers, scale.low))
    return start + (end - start) * (numbers - ends[0]) / (ends[1] - ends[0])


def _ticks(scale: Scale, most: int) -> list[float]:
    low, high = sorted((scale.low, scale.high))
    if scale.kind == "log":
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        values = (step * 10.0**power for power in powers for step in log_steps(scale))
        return [value for value in values if low <= value <= high]
    least = max((high - low) / most, scale.kind == "whole")
    decade = 10.0 ** math.floor(math.log10(least))
    step = next(multiple * decade for multiple in (1, 2, 5, 10) if multiple * decade >= least)
    return [step * i for i in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _text(
    text: str,
    x: float,
    y: float,
    anchor: str = "middle",
    colour: str = "black",
    upright: bool = False,
    size: int = 14,
) -> str:
    return (
        f'<text transform="translate({x:.1f},{y:.1f}) rotate({-90 * upright})" dy=".35em" '
        f'text-anchor="{anchor}" fill="{colour}" font-size="{size}">{html.escape(text)}</text>'
    )


def _image(shares: NDArray[np.float64], left: float, right: float) -> str:
    from PIL import Image

    png = io.BytesIO()
    Image.fromarray((255 - shares[..., None] * (255 - _DARKEST)).astype(np.uint8)).save(png, "png")
    return (
        f'<image x="{left}" y="{_TOP}" width="{right - left}" height="{_BOTTOM - _TOP}" '
        'preserveAspectRatio="none" style="image-rendering: pixelated" '
        f'href="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"/>'
    )
