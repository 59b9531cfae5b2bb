"""Numbers and lists as the report and the command write them."""

import math
from collections.abc import Iterable, Sequence


def number(value: float) -> str:
    """Three digits, and all those before the point."""
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "infinite"
    return f"{value:,.0f}" if 99.95 <= abs(value) < 1e12 else f"{value:#.3g}" if value else "0"


def span(bounds: Iterable[float]) -> str:
    return " to ".join(map(number, bounds))


def some(items: Sequence[object], most: int = 15) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + ("" if text.endswith(".") else ".")
