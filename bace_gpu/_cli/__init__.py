"""The `bace-gpu` command: exit status, messages and signals."""

import gc
import importlib
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .._base.errors import BackendError, InputError
from .arguments import parse

_INTERRUPTED = 130
_SECONDS_TO_STOP = 1.5


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            command = importlib.import_module(f".{arguments.command}", __name__)
            return int(command.main(arguments))
        except InputError as error:
            _say(f"error: {error}")
            return 2
        except (BackendError, OSError, MemoryError) as error:
            cause = getattr(error, "strerror", None) or str(error) or "out of memory"
            path = getattr(error, "filename", None)
            _say(f"error: {path}: {cause}" if path else f"error: {cause}")
            return 1
        except KeyboardInterrupt:
            return _interrupted()


def entry_point() -> NoReturn:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the job uses no more, so none need start
    gc.set_threshold(100_000)  # importing and compiling make many objects and little garbage
    _stop_promptly()
    status = main()
    if status == _INTERRUPTED:
        os._exit(status)  # a thread may still be compiling, and Python would wait for it
    gc.freeze()  # spares the exit a last collection
    sys.exit(status)


def _say(message: str) -> None:
    print(f"bace-gpu: {message}", file=sys.stderr, flush=True)


def _interrupted() -> int:
    _say("interrupted; the same command goes on from the models that were finished")
    return _INTERRUPTED


def _stop_promptly() -> None:
    """Treat SIGTERM as Ctrl-C, and end the process if a long call keeps Python from noticing.

    That is safe at any moment, because every file appears whole or not at all.
    """
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.default_int_handler)
    listener, bell = socket.socketpair()
    bell.setblocking(False)
    signal.set_wakeup_fd(bell.detach())

    def watch() -> None:
        while listener.recv(1)[0] not in (signal.SIGINT, signal.SIGTERM):
            pass
        time.sleep(_SECONDS_TO_STOP)
        os._exit(_interrupted())

    threading.Thread(target=watch, daemon=True).start()
