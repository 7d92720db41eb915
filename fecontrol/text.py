"""Read a text file however an editor or a spreadsheet encoded it."""

import codecs
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fecontrol.errors import InputError

MAX_BYTES = 256 * 2**20
"""A text file is read whole, so a larger one is refused."""
SAMPLE_BYTES = 4096
"""How much of a file is looked at to guess its encoding."""

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WIDE_ENCODINGS: dict[tuple[bool, ...], str] = {
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
}
"""Mostly ASCII text shows its width and byte order by which of every four bytes are mostly zero."""
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
"""How the files of today's spreadsheets and of older ones start."""
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def file_name(path: object) -> Path:
    """The argument `path` of a reader, checked."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: expected the name of a file, not {type(path).__name__}")
    return Path(path)


def read_text(path: Path) -> str:
    """The contents of `path`, without a byte-order mark and with every line ending as a line feed."""
    content = read_bytes(path, limit=MAX_BYTES)
    with naming(path):
        return decode(content)


def decode(content: bytes) -> str:
    """The text in the first likely encoding that gives no control characters."""
    for encoding in _encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if not _CONTROL_CHARACTER.search(text):
            # DOS programs end a file with Ctrl-Z.
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if content.startswith(_WORKBOOK_SIGNATURES):
        raise InputError(
            "not a text file, or a damaged one; a table may also be an xlsx workbook, so save it as that or as CSV"
        )
    raise InputError("not a text file, or a damaged one")


def read_bytes(path: Path, *, limit: float) -> bytes:
    """The contents of a regular file of at most `limit` bytes. A pipe or a device might never end."""
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= limit:
            return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None
    except ValueError as error:  # The name has a null character.
        raise InputError(f"{path}: cannot read the file: {error}") from None
    if stat.S_ISREG(status.st_mode):
        raise InputError(f"{path}: the file is larger than {limit / 2**20:.0f} MiB")
    raise InputError(f"{path}: not a regular file")


@contextmanager
def naming(subject: Path | str) -> Iterator[None]:
    """Start every complaint of the block with the file or key it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def _encodings(content: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return [encoding]
    start = content[:SAMPLE_BYTES]
    if b"\0" not in start:
        # Keys, numbers and separators are ASCII, so a wrong code page can garble only labels.
        return ["utf-8", "cp1252", "latin-1"]
    lanes = [start[offset::4] for offset in range(4)]
    mostly_zero = tuple(lane.count(0) > len(start) / len(lanes) / 2 for lane in lanes)
    if mostly_zero in _WIDE_ENCODINGS:
        return [_WIDE_ENCODINGS[mostly_zero]]
    return []
