"""Lets work that takes long say what it is doing, to whoever runs it, without repeating itself."""

import gc
import logging
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

type Listener = Callable[[str, float | None], None]
"""Takes an activity, and the share of it that is done if that is known."""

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


def report(activity: str, share: float | None = None) -> None:
    listener = _listener.get()
    if listener is not None:
        listener(activity, share)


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
            listener(activity, None)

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


class Meter(tqdm):
    """A progress bar without tqdm's watching thread, in which a collection could free PETSc objects."""

    monitor_interval = 0

    def __init__(self, **options: Any) -> None:
        # A terminal may state a size of zero, on which tqdm would show nothing.
        size = shutil.get_terminal_size()
        super().__init__(ncols=size.columns - 1, nrows=size.lines, **options)


class Bar:
    """One line on a terminal that shows the present activity, and that leaves no trace."""

    def __init__(self) -> None:
        self._line: Meter | None = None

    def show(self, activity: str, share: float | None) -> None:
        if self._line is None:
            self._line = Meter(total=1, leave=False, miniters=0, bar_format="{desc}")
        self._line.bar_format = "{desc} [{elapsed}]" if share is None else "{desc} |{bar}| [{elapsed}]"
        self._line.set_description_str(activity, refresh=False)
        self._line.n = share or 0
        self._line.update(0)

    def clear(self) -> None:
        if self._line is not None:
            self._line.close()
        self._line = None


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
