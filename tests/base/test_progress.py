import sys
from types import SimpleNamespace

import pytest

from bace_gpu._base.progress import progress_bar

NOTEBOOK, SCRIPT_UNDER_IPYTHON = SimpleNamespace(kernel=object()), SimpleNamespace()


@pytest.mark.parametrize(
    ("shell", "show", "is_shown"),
    [
        (NOTEBOOK, None, True),
        (NOTEBOOK, False, False),
        (SCRIPT_UNDER_IPYTHON, None, False),
        (None, None, False),  # IPython was only imported
        (None, True, True),
    ],
)
def test_a_notebook_shows_the_bar_and_a_log_does_not(monkeypatch, capsys, shell, show, is_shown):
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    with progress_bar("counting", 3, show) as advance:
        advance(3)
    assert ("3/3" in capsys.readouterr().err) == is_shown
