"""Finding and loading studies: Python files with functions such as `problem()`."""

import ast
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module, resources
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

from .estimators.fitting.result import Fit
from .timeseries.errors import DataError, ModelError, OcpError, SolveError
from .timeseries.files import decode
from .timeseries.names import one_member
from .timeseries.trajectory import Trajectory


def built_in() -> dict[str, Path]:
    """The file of each built-in study, by name."""
    folder = Path(str(resources.files("pyomo_ocp.case_studies")))
    found = {path.stem: path for path in folder.glob("[!_]*.py")}
    found |= {path.parent.name: path for path in folder.glob("*/__init__.py")}
    return {name.replace("_", "-"): found[name] for name in sorted(found)}


def headline(path: Path) -> str:
    """The first line of a study's docstring."""
    return (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]


class Study:
    """A built-in study or a user's file, loaded."""

    def __init__(self, name: str) -> None:
        self.name, self.path = name, _locate(name)
        if self.path in built_in().values():
            stem = self.path.parent.name if self.path.stem == "__init__" else self.path.stem
            self.module = import_module(f"pyomo_ocp.case_studies.{stem}")
        else:
            self._execute()

    def _execute(self) -> None:
        try:
            source = _source(self.path)
        except OSError as error:
            raise DataError(f"Cannot read {self.path}: {error.strerror}.") from error
        self.module = ModuleType("_pyomo_ocp_study")
        self.module.__file__ = str(self.path)
        sys.modules[self.module.__name__] = self.module
        sys.path.insert(0, str(self.path.parent))  # as Python does for a script
        with self.located():
            exec(compile(source, self.path, "exec"), vars(self.module))

    def call(self, function: str, *arguments: Any) -> Any:
        """The result of one of the study's functions."""
        found = getattr(self.module, function, None)
        if not callable(found):
            raise ModelError(
                f"{self.name} has no function {function}(). Define one that returns the "
                f"{function}, or use another command; 'pyomo-ocp new FILE.py' writes an example."
            )
        with self.located():
            result = found(*arguments)
        if result is None:
            raise ModelError(f"{function}() of {self.name} returns nothing. Return the {function}.")
        return result

    def optional(self, function: str, *arguments: Any) -> Any:
        """As `call`, but None if the study has no such function."""
        defined = callable(getattr(self.module, function, None))
        return self.call(function, *arguments) if defined else None

    def run(self, scenario: str | None) -> tuple[str, Trajectory | Fit]:
        """The name and the result of a scenario; by default of the first."""
        known = self.call("scenarios")
        if not isinstance(known, Mapping) or not known or not all(map(callable, known.values())):
            raise ModelError(f"scenarios() of {self.name} must return {{name: function}}.")
        known = {str(name): function for name, function in known.items()}
        name = next(iter(known)) if scenario is None else one_member(scenario, known, "scenario")
        with self.located():
            run = known[name]()
        if not isinstance(run, Trajectory | Fit):
            raise ModelError(f"The scenario '{name}' must return a run, as ocp.closed_loop does.")
        return name, run

    @contextmanager
    def located(self) -> Iterator[None]:
        """Report a fault in the study's own code with its line, in place of a traceback."""
        try:
            yield
        except SolveError:
            raise
        except Exception as error:
            lines = [getattr(error, "lineno", None)]
            for cause in filter(None, (error, error.__cause__)):
                frames = traceback.extract_tb(cause.__traceback__)
                lines += [frame.lineno for frame in frames if frame.filename == str(self.path)]
            ours = isinstance(error, OcpError)
            if ours and not lines[-1]:
                raise
            text = error if ours else f"{type(error).__name__}: {getattr(error, 'msg', error)}"
            where = f"{self.name}, line {lines[-1]}" if lines[-1] else self.name
            located = ModelError(f"{where}: {text}")
            located.solution = getattr(error, "solution", None)
            raise located from error


def _source(path: Path) -> str:
    """A file's text as Python would read it, or else as an editor may have saved it."""
    data = path.read_bytes()
    with suppress(SyntaxError, UnicodeDecodeError):
        if "\0" not in (text := decode_source(data)):
            return text
    return decode(data, path)


def _locate(name: str) -> Path:
    known, path = built_in(), Path(name)
    if name in known:
        return known[name]
    if path.is_file():
        return path.resolve()
    if path.suffix or len(path.parts) > 1:
        raise DataError(f"There is no file {name}. Check the path, or run 'pyomo-ocp new {name}'.")
    return known[one_member(name, known, "study")]
