"""Lets work that takes long say what it is doing, to whoever runs it, without repeating itself."""

import gc
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

type Listener = Callable[[str], None]

PULSE = 1.0
"""The seconds between two reports during one long call."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Pass all reports to this `listener`, which must not communicate with other ranks."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(activity: str) -> None:
    listener = _listener.get()
    if listener is not None:
        listener(activity)


@contextmanager
def reporting(activity: str) -> Iterator[None]:
    """Report again and again, from a thread, during a call that releases Python's global lock."""
    listener = _listener.get()
    if listener is None:
        yield
        return
    finished = threading.Event()

    def pulse() -> None:
        while not finished.wait(PULSE):
            listener(activity)

    # A collection in that thread could free PETSc objects while PETSc is at work.
    collecting = gc.isenabled()
    gc.disable()
    thread = threading.Thread(target=pulse, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        if collecting:
            gc.enable()


def warning_once() -> AbstractContextManager[None]:
    """For work that reads the same data again and again."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        known = record.getMessage() in seen
        seen.add(record.getMessage())
        return not known

    return _filtering(is_new)


def without_warnings() -> AbstractContextManager[None]:
    return _filtering(lambda record: False)


@contextmanager
def _filtering(passes: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    logger = logging.getLogger("fecontrol")
    logger.addFilter(passes)
    try:
        yield
    finally:
        logger.removeFilter(passes)
