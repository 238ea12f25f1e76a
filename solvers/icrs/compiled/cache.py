"""Numba's cache on disk, with a checksum beside each file.

Numba runs whatever machine code it finds there, so a damaged file could end the process.
"""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba


def cached(decorator: Callable, function: Callable, signature: Any, **options: Any) -> Any:
    """`function` under `numba.njit` or `numba.cfunc`: from the disk, or compiled and left there."""
    try:
        folder = Path(numba.njit(cache=True)(function).stats.cache_path)
        pattern = f"*.{function.__name__}-*.nb[ci]"
        for path in folder.glob(pattern):
            if not _whole(path):
                path.unlink(missing_ok=True)
        compiled = decorator(signature, cache=True, **options)(function)
    except (OSError, RuntimeError):  # no folder can be written, or the disk is full
        return decorator(signature, **options)(function)
    with suppress(OSError):
        for path in folder.glob(pattern):
            if not _whole(path):
                _record(path).write_bytes(_checksum(path))
    return compiled


def _whole(path: Path) -> bool:
    try:
        return _record(path).read_bytes() == _checksum(path)
    except OSError:
        return False


def _record(path: Path) -> Path:
    return path.with_name(f"{path.name}.crc")


def _checksum(path: Path) -> bytes:
    return b"%08x" % zlib.crc32(path.read_bytes())
