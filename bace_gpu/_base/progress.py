"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    task: str, total: int | None, show: bool | None = None, done: int = 0
) -> Iterator[Callable[[float], object]]:
    """Yields the function that adds finished models. By default, a log gets no bar."""
    if not (_is_interactive() if show is None else show):
        yield lambda _: None
        return
    from tqdm import tqdm

    share = "{percentage:3.0f}%|{bar}| {n:.0f}/{total} [{elapsed}<{remaining}]"
    layout = "{desc}: " + (share if total else "{n:.0f} [{elapsed}]")
    with tqdm(desc=task, total=total, initial=done, bar_format=layout) as bar:
        # Work that a failed GPU had begun is reported twice, and must not overfill the bar.
        yield lambda amount: bar.update(min(amount, total - bar.n) if total else amount)


def _is_interactive() -> bool:
    """Whether standard error is a terminal or a notebook's cell, which can both redraw a line."""
    if sys.stderr is None:
        return False
    # Jupyter, Colab, Spyder and VS Code run IPython inside a kernel.
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return sys.stderr.isatty() or getattr(shell, "kernel", None) is not None
