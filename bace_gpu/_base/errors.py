"""The two errors, warnings, and the checks of plain arguments."""

import inspect
import math
import numbers
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

MAX_STATES = 10_000_000


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> try:
    ...     bg.coarse_grain([[9, 1], [1, 9]], min_states=0)
    ... except bg.InputError as error:
    ...     print(error)
    min_states must be a whole number of at least 1, not 0
    """


class BackendError(RuntimeError):
    """The back end that was asked for cannot do the work. The message gives the remedy.

    Examples
    --------
    >>> import bace_gpu as bg
    >>> try:
    ...     bg.coarse_grain([[9, 1], [1, 9]], backend="cuda", variant="classic")
    ... except bg.BackendError as error:
    ...     print(str(error).partition("; ")[2])
    use backend='cpu' or 'auto'
    """


Heard = dict[str, bool]  # each message, and whether it tells of something that was left out
_own_listener: ContextVar[Heard | None] = ContextVar("listener", default=None)
_listeners: dict[int, Heard] = {}
_subject: ContextVar[str | None] = ContextVar("subject", default="")


@contextmanager
def listening(is_private: bool = False) -> Iterator[Heard]:
    """Collects the package's warnings, each once, whatever the caller's filters do with them.

    A private listener hears only its own thread.
    """
    heard: Heard = {}
    token = _own_listener.set(heard)
    if not is_private:
        _listeners[id(heard)] = heard
    try:
        yield heard
    finally:
        _listeners.pop(id(heard), None)
        _own_listener.reset(token)


def record(messages: Heard) -> None:
    own = _own_listener.get()
    # A worker thread does not know which job it serves, so it tells them all.
    for heard in list(_listeners.values()) if own is None else [own]:
        heard.update(messages)


def warn(message: str, is_omission: bool = False) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    record({message: is_omission})
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    if (subject := _subject.get()) is not None:
        warnings.warn(subject + message, stacklevel=level)


@contextmanager
def about(subject: str | None) -> Iterator[None]:
    """Start each warning that the user sees with what it is about. With None, show none.

    Unlike a filter of the `warnings` module, this leaves other threads alone.
    """
    token = _subject.set(None if subject is None else f"{subject}: ")
    try:
        yield
    finally:
        _subject.reset(token)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Start the message of any InputError with the file or batch member it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error.__cause__


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """A float such as 5.0 is whole too."""
    number: Any = value
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and minimum <= number < math.inf and number == int(number)):
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(number)


def one_of(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_state_limit(n_states: int, cause: str) -> None:
    if n_states > MAX_STATES:
        raise InputError(
            f"{cause} means {n_states:,} states, and the limit is 10 million ({MAX_STATES:,}); "
            "number the states from 0 without large gaps"
        )


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
