"""The folder in which a sweep keeps its results, a file for each case."""

import dataclasses
import hashlib
import json
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from inspect import isroutine
from os import PathLike, fspath
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ...models.lookup import Lookup
from ...timeseries import archive
from ...timeseries.errors import DataError, ModelError, warn
from ...timeseries.signals import Signal


class Store:
    """A file is named after its case, so cases can be added, dropped and reordered.

    The arguments that a `functools.partial` binds are a part of the name.
    """

    def __init__(self, folder: str | PathLike, function: Callable, cases: Mapping | list) -> None:
        self.folder = Path(folder)
        self.function = getattr(getattr(function, "func", function), "__name__", "")
        self._unknown: list[str] = []  # the kinds of argument that cannot be told apart
        bound = _plain(_bound(function), self._argument)
        self.arguments = json.dumps(bound, sort_keys=True) if bound else ""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataError(
                f"Cannot make the folder {folder}: {error.strerror}. Give another as the store."
            ) from error
        if isinstance(cases, Mapping):
            self.cases = [_describe_named(*pair) for pair in cases.items()]
        else:
            self.cases = [_describe(case) for case in cases]
        self.paths = self._paths(self.arguments)

    def read(self) -> dict[int, Any]:
        """The results at hand, by the position of their case."""
        found, functions = {}, set()
        for k, (path, bare) in enumerate(zip(self.paths, self._paths(""), strict=True)):
            entry = _load(path)
            if not entry and path != bare:
                entry = self._adopt(bare, path)
            if entry:
                found[k] = entry["result"]
                functions.add(entry["function"])
        if found and self._unknown:
            warn(
                f"{len(found)} results are taken from {self.folder}, which cannot tell whether "
                f"they were made with this {self._unknown[0]} among the function's arguments. "
                "Give each a store of its own, or bind plain numbers and text."
            )
        if others := functions - {self.function}:
            warn(
                f"The results taken from {self.folder} were made by {others.pop()}(), not by "
                f"{self.function}(). Give each function a store of its own."
            )
        return found

    def write(self, position: int, result: Any) -> None:
        """Save a result. If that fails the sweep goes on, as it holds the result in memory."""
        entry = {"function": self.function, "case": self.cases[position], "result": result}
        try:
            archive.save(entry | {"arguments": self.arguments}, self.paths[position])
        except DataError as error:
            warn(f"A result is returned but not kept in {self.folder}. {error}")

    def _paths(self, arguments: str) -> list[Path]:
        seen: Counter[str] = Counter()
        paths = []
        for text in self.cases:
            seen[text] += 1  # a case that is repeated is run again
            digest = hashlib.sha256((text + arguments).encode()).hexdigest()[:20]
            paths.append(self.folder / f"{digest}-{seen[text]}.ocp")
        return paths

    def _adopt(self, bare: Path, path: Path) -> dict | None:
        """An entry from a release that recorded no arguments. It goes to the first that asks."""
        entry = _load(bare)
        if not entry or "arguments" in entry:
            return None
        with suppress(OSError):
            bare.replace(path)
        return entry

    def _argument(self, value: Any) -> Any:
        """As `_plain`, for what a function may be bound to but a case may not hold."""
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(value, pandas.DataFrame | pandas.Series):
            return hashlib.sha256(value.to_csv().encode()).hexdigest()
        if isinstance(value, Lookup):
            return value.digest
        name = getattr(value, "__qualname__", "")
        if (isroutine(value) or isinstance(value, type)) and "<" not in name:
            return [name, _plain(_bound(value), self._argument)]
        self._unknown.append(type(value).__name__)
        return name or type(value).__name__


def _load(path: Path) -> dict | None:
    try:
        return archive.load(path) if path.exists() else None
    except DataError as error:
        if not error.__cause__:  # whole, but too new or too large: it must not be replaced
            raise
        warn(f"{path} cannot be read, so its case is run again.")
        return None


def _bound(function: Callable) -> list:
    """What a function carries beside its code: a partial's arguments, or a dataclass's fields."""
    if isinstance(function, partial):
        given = [function.args, function.keywords]
        return _bound(function.func) + given * any(given)
    owner = getattr(function, "__self__", function)
    return [owner] if dataclasses.is_dataclass(owner) and not isinstance(owner, type) else []


def _describe_named(name: Any, case: Any) -> str:
    with suppress(ModelError):
        return _describe([name, case])
    return _describe([name])


def _describe(case: Any) -> str:
    return json.dumps(_plain(case), sort_keys=True)


def _refuse(case: Any) -> NoReturn:
    raise ModelError(
        f"A store cannot recognise a case that holds a {type(case).__name__}. Make the cases "
        "numbers, text, or lists and dictionaries of them; or name each, as in {'a': case}."
    )


def _plain(case: Any, other: Callable[[Any], Any] = _refuse) -> Any:
    """A case as JSON that is the same in every run, and differs between cases.

    `other` is called on each part of an unknown kind.
    """
    plain = partial(_plain, other=other)
    if isinstance(case, np.ndarray | np.number | np.bool_):
        case = case.tolist()
    if case is None or isinstance(case, bool | int | float | str):
        return case
    if isinstance(case, PathLike):
        return fspath(case)
    if isinstance(case, list | tuple | range):
        return [plain(part) for part in case]
    if isinstance(case, Mapping):
        keys = [k if isinstance(k, str) else json.dumps(plain(k), sort_keys=True) for k in case]
        return dict(zip(keys, map(plain, case.values()), strict=True))
    if isinstance(case, Signal):
        return {"Signal": plain(vars(case))}
    if dataclasses.is_dataclass(case) and not isinstance(case, type):
        # Leaving out what is None lets a release add a setting without renaming any file.
        values = {field.name: getattr(case, field.name) for field in dataclasses.fields(case)}
        return {type(case).__name__: {k: plain(v) for k, v in values.items() if v is not None}}
    return other(case)
