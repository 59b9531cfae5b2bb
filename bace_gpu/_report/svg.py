"""A figure as SVG, the same from run to run, whose text stays text."""

import io
import re
import threading
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

_INCHES = 6.0, 3.5  # small, so that the text can still be read at a phone's width
_STYLE: dict[Any, object] = {  # Matplotlib's type for the keys is not public
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 10,
}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
_EXCESS_DIGITS = re.compile(r"(?<=\.\d\d)\d+")
_PATH = re.compile(r' d="[^"]*"')
# Matplotlib's settings are the process's. A second thread would save ours, and restore those.
_settings_lock = threading.Lock()


def draw(name: str, paint: Callable[[Axes], None]) -> str:
    """`name` keeps the identifiers of one page's figures apart."""
    # The user's own matplotlibrc must not change the report, nor this their figures.
    with _settings_lock, matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE | {"svg.hashsalt": name})
        figure, text = Figure(figsize=_INCHES, dpi=72), io.StringIO()
        FigureCanvasSVG(figure)
        paint(figure.add_subplot())
        TightLayoutEngine().execute(figure)  # as the figure's own engine, it would draw twice
        figure.savefig(text, format="svg", metadata=_NO_METADATA)
    svg = text.getvalue()
    svg = svg[svg.index("<svg") :]
    svg = _PATH.sub(lambda path: " " + " ".join(_EXCESS_DIGITS.sub("", path[0]).split()), svg)
    return re.sub(r'(?<=<g) id="[^"]*"|(?<=>)\n *(?=<)', "", svg)
