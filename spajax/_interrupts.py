"""Ctrl-C for the command.

Python acts on a signal only between its own instructions, and waits for XLA's threads as it exits.
So the command leaves SIGINT to the operating system, which ends the process at once.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any


def _end(*_: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.raise_signal(signal.SIGINT)
    os._exit(128 + signal.SIGINT)


# A container's first process is deaf to a signal that has no handler.
_AT_ONCE = _end if os.getpid() == 1 else signal.SIG_DFL


def _handler_is(handler: Any) -> bool:
    """Only the main thread may change it."""
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and signal.getsignal(signal.SIGINT) is handler


@contextlib.contextmanager
def _swapping(old: Any, new: Any) -> Iterator[None]:
    """Any other handler is someone's choice, as SIG_IGN is a shell's for a background job."""
    if swapped := _handler_is(old):
        signal.signal(signal.SIGINT, new)
    try:
        yield
    finally:
        if swapped:
            signal.signal(signal.SIGINT, old)


def ending_at_once() -> contextlib.AbstractContextManager[None]:
    return _swapping(signal.default_int_handler, _AT_ONCE)


def before_ending(clean_up: Callable[[], None]) -> contextlib.AbstractContextManager[None]:
    """For brief work that a `finally` would clean up after, had Ctrl-C raised an exception."""

    def handle(*_: Any) -> None:
        try:
            clean_up()
        finally:
            _end()

    return _swapping(_AT_ONCE, handle)


def _is_the_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m" and len(sys.argv) <= len(sys.orig_argv):
        # Python is still importing the package of the module that it will run.
        return sys.orig_argv[-len(sys.argv)] in ("spajax", "-mspajax")
    return Path(program).name in ("spajax", "spajax.exe")


# The package imports JAX, for seconds, before any of the command's own code can run.
if _is_the_command() and _handler_is(signal.default_int_handler):
    signal.signal(signal.SIGINT, _AT_ONCE)
