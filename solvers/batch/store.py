"""The folder in which a sweep keeps its results, a file for each case."""

import dataclasses
import hashlib
import json
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np

from ...timeseries import archive
from ...timeseries.errors import DataError, ModelError, warn
from ...timeseries.signals import Signal


class Store:
    """A file is named after its case, so cases can be added, dropped and reordered."""

    def __init__(self, folder: str | PathLike, function: Callable, cases: Mapping | list) -> None:
        self.folder = Path(folder)
        self.function = getattr(getattr(function, "func", function), "__name__", "")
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
        seen: Counter[str] = Counter()
        self.paths = []
        for text in self.cases:
            seen[text] += 1  # a case that is repeated is run again
            digest = hashlib.sha256(text.encode()).hexdigest()[:20]
            self.paths.append(self.folder / f"{digest}-{seen[text]}.ocp")

    def read(self) -> dict[int, Any]:
        """The results at hand, by the position of their case."""
        found, functions = {}, set()
        for k, path in enumerate(self.paths):
            try:
                if path.exists():
                    entry = archive.load(path)
                    found[k] = entry["result"]
                    functions.add(entry["function"])
            except DataError as error:
                if not error.__cause__:  # whole, but of a newer version: it must not be replaced
                    raise
                warn(f"{path} cannot be read, so its case is run again.")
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
            archive.save(entry, self.paths[position])
        except DataError as error:
            warn(f"A result is returned but not kept in {self.folder}. {error}")


def _describe_named(name: Any, case: Any) -> str:
    with suppress(ModelError):
        return _describe([name, case])
    return _describe([name])


def _describe(case: Any) -> str:
    return json.dumps(_plain(case), sort_keys=True)


def _plain(case: Any) -> Any:
    """A case as JSON that is the same in every run, and differs between cases."""
    if isinstance(case, np.ndarray | np.number | np.bool_):
        case = case.tolist()
    if case is None or isinstance(case, bool | int | float | str):
        return case
    if isinstance(case, PathLike):
        return fspath(case)
    if isinstance(case, list | tuple | range):
        return [_plain(part) for part in case]
    if isinstance(case, Mapping):
        return {k if isinstance(k, str) else _describe(k): _plain(v) for k, v in case.items()}
    if isinstance(case, Signal):
        return {"Signal": _plain(vars(case))}
    if dataclasses.is_dataclass(case) and not isinstance(case, type):
        # Leaving out what is None lets a release add a setting without renaming any file.
        values = {field.name: getattr(case, field.name) for field in dataclasses.fields(case)}
        return {type(case).__name__: {k: _plain(v) for k, v in values.items() if v is not None}}
    raise ModelError(
        f"A store cannot recognise a case that holds a {type(case).__name__}. Make the cases "
        "numbers, text, or lists and dictionaries of them; or name each, as in {'a': case}."
    )
