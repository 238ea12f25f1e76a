"""Decoding text however it was saved, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from .errors import DataError

if TYPE_CHECKING:
    import pandas as pd


def decode(data: bytes, path: str | os.PathLike, encoding: str | None = None) -> str:
    """A file's text: in `encoding`, by its byte-order mark, as UTF-8, or as Windows' western."""
    if encoding is not None:
        return _decode_as(data, path, encoding)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        with suppress(UnicodeDecodeError):
            if "\0" not in (text := data.decode(encoding)):
                return text
    raise DataError(f"{path} is not text in a known encoding. Save it as UTF-8.")


def _decode_as(data: bytes, path: str | os.PathLike, encoding: str) -> str:
    try:
        text = data.decode(encoding)
    except LookupError:
        raise DataError(f"The encoding {encoding!r} is unknown. Give one like 'cp1250'.") from None
    except UnicodeError:
        text = None
    if text is None or "\0" in text:
        raise DataError(f"{path} is not text in {encoding}. Give the encoding it was saved in.")
    return text


def code_page_guessed(data: bytes, text: str) -> bool:
    """Whether `decode` had nothing in `data` to go by for the letters of `text` outside ASCII."""
    # Only a code page spends one byte on such a letter.
    return len(text) == len(data) and not text.isascii()


def likely_encoding(data: bytes) -> str:
    """A guess to suggest in a message. Short texts fit too many code pages to rely on it."""
    from charset_normalizer import from_bytes

    best = from_bytes(data[:100_000]).best()
    return best.encoding if best else "cp1250"


@contextmanager
def atomic(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """Open a binary file that takes the place of `path` once it is complete.

    A symbolic link is followed, and a file that is replaced hands on its permissions.
    """
    path = Path(path)
    try:
        if path.exists() and not path.is_file():
            # A pipe or a device is to be written to, not replaced.
            with path.open("wb") as file:
                yield file
        else:
            with _replacing(Path(os.path.realpath(path))) as file:
                yield file
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror or error}. Choose a place you can write to."
        ) from error


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    partial = path.parent / f".{uuid.uuid4().hex}.partial"
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            _copy_permissions(path, partial)  # first, so that private contents are never open
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _copy_permissions(source: Path, target: Path) -> None:
    try:
        old = source.stat()
    except FileNotFoundError:
        return
    # Only root may give a file away, and some file systems have no owners or modes.
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(target, owner, group)
    with suppress(OSError):
        target.chmod(stat.S_IMODE(old.st_mode))


def write_text(path: str | os.PathLike, text: str) -> None:
    """Write UTF-8 text."""
    with atomic(path) as file:
        file.write(text.encode())


def write_csv(path: str | os.PathLike, table: pd.DataFrame) -> None:
    """Write a table in which a spreadsheet will take no text for a formula."""
    write_text(path, table.map(_inert).rename(columns=_inert).to_csv(index=False))


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return "'" + cell if risky else cell
