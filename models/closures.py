"""The Python variables that a rule reads from around it: noting them, and replacing them."""

import copy
import dis
import sys
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

# How far containers and objects are searched for more variables, in levels and in entries.
_DEEPEST, _LONGEST = 3, 1000
_LIBRARIES = {"pyomo", "pyomo_ocp", "idaes", "casadi", "numpy", "scipy", "pandas", "matplotlib"}
_LIBRARIES |= sys.stdlib_module_names
_PLAIN = (int, float, complex, str, bytes, np.generic)


class Rebinder:
    """Copies functions, with `swap(place, value)` for each variable that they read.

    A place is a closure's cell, a global name, or an entry of a container or a user's object.
    `copies` holds, by id, what has a copy already. Nothing that is passed in is changed.
    """

    def __init__(
        self, swap: Callable[[Hashable, Any], Any] = lambda _, value: value, copies: Any = ()
    ) -> None:
        self.swap, self.copies = swap, dict(copies)
        self.visited: list = []  # kept alive, so that no id is used twice
        self._globals: dict[int, dict] = {}

    def __call__(self, value: Any, depth: int = _DEEPEST) -> Any:
        """The copy of a value, which is the value itself if nothing in it is replaced."""
        if value is None or isinstance(value, _PLAIN):
            return value
        if id(value) not in self.copies:
            self.visited.append(value)
            self.copies[id(value)] = value  # for a container that holds itself
            self.copies[id(value)] = self._copy(value, depth)
        return self.copies[id(value)]

    def _copy(self, value: Any, depth: int) -> Any:
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, partial):
            return partial(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return self.swap((id(value), "array"), value)
        if not depth or not (entries := _entries(value)):
            return value
        new = {k: self(self.swap((id(value), k), old), depth - 1) for k, old in entries.items()}
        if all(new[key] is old for key, old in entries.items()):
            return value
        if type(value) in (list, tuple):
            return type(value)(new.values())
        other = copy.copy(value)
        (other if isinstance(other, dict) else vars(other)).update(new)
        return other

    def _function(self, function: FunctionType) -> FunctionType:
        old, cells = function.__globals__, function.__closure__ or ()
        if id(old) not in self._globals:
            self._globals[id(old)] = dict(old)
        scope, fresh = self._globals[id(old)], tuple(CellType() for _ in cells)
        new = FunctionType(function.__code__, scope, function.__name__, None, fresh)
        self.copies[id(function)] = new  # before its variables, as it may be among them
        new.__defaults__ = self(function.__defaults__)
        new.__kwdefaults__ = self(function.__kwdefaults__)
        vars(new).update(vars(function))
        for cell, target in zip(cells, fresh, strict=True):
            with suppress(ValueError):  # a variable that has no value yet
                target.cell_contents = self(self.swap(id(cell), cell.cell_contents))
            self.visited.append(cell)
        for name in _names(function.__code__) & old.keys():
            value = self.swap((id(old), name), old[name])
            imported = isinstance(value, FunctionType) and _in_library(value.__module__)
            scope[name] = value if imported and value.__globals__ is not old else self(value)
        return new


class Attachment:
    """Rules, with what their variables held when they were attached."""

    def __init__(self, rules: Any) -> None:
        self.rules, self.values = rules, dict[Hashable, Any]()
        noting = Rebinder(self._note)
        noting(rules)
        self._alive = noting.visited  # places go by id

    def read(self, others: Iterable["Attachment"]) -> Any:
        """The rules. A variable that one of `others` saw with another value keeps its own."""
        kept = {
            place: self.values[place]
            for other in others
            for place in self.values.keys() & other.values.keys()
            if not _same(self.values[place], other.values[place])
        }
        return Rebinder(kept.get)(self.rules) if kept else self.rules

    def _note(self, place: Hashable, value: Any) -> Any:
        contents = isinstance(value, np.ndarray) and place == (id(value), "array")
        self.values[place] = value.copy() if contents else value
        return value


def _same(one: Any, other: Any) -> bool:
    if one is other:
        return True
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        numbers = not one.dtype.hasobject and not other.dtype.hasobject
        return numbers and one.shape == other.shape and one.tobytes() == other.tobytes()
    return isinstance(one, _PLAIN) and isinstance(other, _PLAIN) and bool(one == other)


def _entries(value: Any) -> dict:
    if type(value) in (list, tuple) and len(value) <= _LONGEST:
        return dict(enumerate(value))
    if isinstance(value, dict) and len(value) <= _LONGEST:
        return value
    own = not _in_library(type(value).__module__) and not isinstance(value, type)
    if (own and not hasattr(type(value), "parent_component")) or type(value) is SimpleNamespace:
        return getattr(value, "__dict__", {})
    return {}


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@lru_cache(maxsize=4096)
def _names(code: CodeType) -> set[str]:
    """The global names that code reads, in its inner functions too."""
    inner = [_names(each) for each in code.co_consts if isinstance(each, CodeType)]
    loads = (each for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    return {each.argval for each in loads}.union(*inner)
