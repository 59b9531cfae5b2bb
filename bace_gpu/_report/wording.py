"""Numbers and lists as the report and the command write them."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral


def number(value: float) -> str:
    """Three digits, and all those before the point."""
    if isinstance(value, Integral):
        return f"{value:,}"
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "infinite"
    return f"{value:,.0f}" if 99.95 <= abs(value) < 1e12 else f"{value:#.3g}" if value else "0"


def short_time(value: float) -> str:
    """Two digits, for a label that has little room."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if 10 <= rounded < 1e7 else f"{rounded:g}"


def span(bounds: Iterable[float]) -> str:
    return " to ".join(map(number, bounds))


def some(items: Sequence[object], most: int = 15) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def listed(items: Sequence[object]) -> str:
    """Such as "1, 2 and 3"."""
    return f"{some(items[:-1])} and {items[-1]}" if 1 < len(items) <= 15 else some(items)


def macrostates(numbers: Sequence[int]) -> str:
    """Such as "macrostates 1 and 3"."""
    return f"macrostate{'s' * (len(numbers) > 1)} {listed(numbers)}"


def percent(share: float) -> str:
    """Two digits, and more where those would round to everything."""
    value = 100 * share
    return f"{value:.1f}%" if 99 < value < 99.95 else f"{float(f'{value:.2g}'):g}%"


def slow_processes(count: int, article: str = "the") -> str:
    if count == 1:
        return f"{article} slow process"
    return f"{'the ' * (article == 'the')}{count} slow processes"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + ("" if text.endswith(".") else ".")
