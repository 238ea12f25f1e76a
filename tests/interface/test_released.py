"""What a release offered is offered still: names, arguments, defaults, attributes and flags.

To record a release, install it and run: python tests/interface/test_released.py COMMIT
"""

import ast
import dataclasses
import inspect
import json
import pkgutil
import re
import sys
import textwrap
from importlib import import_module
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp
from pyomo_ocp import case_studies
from pyomo_ocp.cli import main

RELEASED = Path(__file__).parent / "released"
REQUIRED = "required"


def ours(value):
    return (getattr(value, "__module__", None) or "").startswith("pyomo_ocp")


def arguments(function):
    """Each argument as its name, its kind and its default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a class with the constructor of a built-in one
        return []
    return [
        [
            each.name,
            each.kind.name,
            REQUIRED
            if each.default is each.empty
            else re.sub(r" at 0x\w+", "", repr(each.default)),
        ]
        for each in parameters
    ]


def attributes(kind):
    """The public names that our own classes give an instance."""
    found = set()
    for base in filter(ours, kind.__mro__):
        found |= {*vars(base), *vars(base).get("__annotations__", ())}
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            assigned = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if assigned and getattr(node.value, "id", None) == "self":
                found.add(node.attr)
    return sorted(name for name in found if not name.startswith("_"))


def describe(name, value):
    if inspect.ismodule(value):
        own = [n for n, v in vars(value).items() if belongs(v, value) and not n.startswith("_")]
        for member in getattr(value, "__all__", own):
            yield from describe(f"{name}.{member}", getattr(value, member))
        return
    called = inspect.isclass(value) or inspect.isroutine(value)
    yield name, arguments(value) if called else []
    if inspect.isclass(value):
        for member in attributes(value):
            part = getattr(value, member, None)
            yield f"{name}.{member}", arguments(part) if callable(part) else []
        if dataclasses.is_dataclass(value):
            fields = [field.name for field in dataclasses.fields(value)]
            yield f"fields of {name}", [[field, "POSITIONAL_ONLY", ""] for field in fields]


def belongs(value, module):
    """Whether a module defines a value, as opposed to importing it."""
    if inspect.isclass(value) or inspect.isroutine(value):
        return ours(value) and value.__module__.startswith(module.__name__)
    return ours(type(value)) or isinstance(value, int | float | str | tuple | list | dict)


def interface():
    found = dict(describe("ocp", ocp))
    for module in pkgutil.walk_packages(case_studies.__path__, "pyomo_ocp.case_studies."):
        found |= describe(module.name.removeprefix("pyomo_ocp."), import_module(module.name))
    found |= describe("ocp_ipopt", type(pyo.SolverFactory("ocp_ipopt")))
    for name, command in {"": main, **main.commands}.items():
        found[f"pyomo-ocp {name}".strip()] = list(flags(command))
    return found


def flags(command):
    for each in command.params:
        kind = "KEYWORD_ONLY" if each.param_type_name == "option" else "POSITIONAL_ONLY"
        default = each.default if isinstance(each.default, int | float | str) else None
        for flag in each.opts + each.secondary_opts:
            yield [flag, kind, REQUIRED if each.required else repr(default)]
            for choice in getattr(each.type, "choices", ()):
                yield [f"{flag} {choice}", "KEYWORD_ONLY", ""]


def breaks(released, present):
    """What a program written against the released interface would trip over."""
    for name, before in released.items():
        if name not in present:
            yield f"{name} is gone"
            continue
        now = {argument: (k, *rest) for k, (argument, *rest) in enumerate(present[name])}
        for k, (argument, kind, default) in enumerate(before):
            place, new_kind, new_default = now.pop(argument, (None, None, None))
            if new_kind != kind and (new_kind != "POSITIONAL_OR_KEYWORD" or "VAR" in kind):
                yield f"{name} no longer takes {argument}"
            elif kind.startswith("POSITIONAL") and place != k:
                yield f"{name} has moved {argument}"
            elif default not in (REQUIRED, new_default):
                yield f"{name} has another default for {argument}"
        for argument, (_, kind, default) in now.items():
            if default == REQUIRED and "VAR" not in kind:
                yield f"{name} now needs {argument}"


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.json")), ids=lambda path: path.stem)
def test_nothing_released_has_changed(path):
    released = json.loads(path.read_text("utf-8"))
    assert {"ocp.MPC.step", "ocp.camera.View", "pyomo-ocp solve"} <= released.keys()
    assert list(breaks(released, interface())) == []


@pytest.mark.parametrize(
    ("later", "found"),
    [
        (lambda a, b=1, c=2, *, more=0: 0, []),
        (lambda a, renamed=1, *, c=2: 0, ["f no longer takes b"]),
        (lambda a, *, b=1, c=2: 0, ["f no longer takes b"]),
        (lambda a, first=0, b=1, *, c=2: 0, ["f has moved b"]),
        (lambda a, b=1, *, c=3: 0, ["f has another default for c"]),
        (lambda a, b=1, *, c=2, d: 0, ["f now needs d"]),
        (None, ["f is gone"]),
    ],
)
def test_each_kind_of_break_is_noticed(later, found):
    released = {"f": arguments(lambda a, b=1, *, c=2: 0)}
    assert list(breaks(released, {"f": arguments(later)} if later else {})) == found


if __name__ == "__main__":
    rows = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()]
    (RELEASED / f"{sys.argv[1]}.json").write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")
