"""What the package needs is declared, and what it takes from Pyomo's inside is named here."""

import ast
import inspect
import re
import sys
import tomllib
from functools import cache
from importlib import import_module, metadata
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo import dae, mpec
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.solvers.ipopt import Ipopt
from pyomo.core.base import units_container
from pyomo.core.expr import ExpressionBase
from pyomo.opt import OptSolver
from pyomo.opt.solver import SystemCallSolver
from pyomo.repn import standard_repn

import pyomo_ocp as ocp

ROOT = Path(__file__).parents[2]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
PROJECT = SETTINGS["project"]
# Python's own, on named tuples and on `sys`.
STANDARD = {"_asdict", "_fields", "_getframe", "_make", "_replace"}
source_of, providers = cache(inspect.getsource), cache(metadata.packages_distributions)


def model():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, bounds=(0, None))
    m.p = pyo.Param(m.t, initialize=lambda m, t: t)
    m.e = pyo.Expression(m.t, rule=lambda m, t: m.x[t])
    return m


def complementarity(transformation):
    m = model()
    m.pair = mpec.Complementarity(expr=mpec.complements(m.x[0] >= 0, m.x[1] >= 0))
    pyo.TransformationFactory(transformation).apply_to(m)
    return m.pair.c


def solver():
    return OptSolver(type="ipopt")


# Each private name of Pyomo's that we use, with what must have it.
PRIVATE = {
    "_Block_reserved_words": lambda: [model()],
    "_PyomoUnit": lambda: [units_container],
    "_apply_operation": lambda: [ExpressionBase],
    "_capabilities": lambda: [solver()],
    "_collect_and_clear_import_suffixes": lambda: [SolutionLoader],
    "_collect_external_fn": lambda: [standard_repn],
    "_complementarity": lambda: [complementarity("mpec.nl")],
    "_complementarity_type": lambda: [complementarity("mpec.standard_form")],
    "_data": lambda: [model().x, model().p],
    "_default": lambda: [model().p],
    "_fcn": lambda: [pyo.Block([1], rule=lambda b, k: None)._rule],
    "_fe": lambda: [model().t],
    "_getitem_when_not_present": lambda: [model().x, model().p, model().e],
    "_map_results": lambda: [LegacySolverWrapper],
    "_options_string_to_dict": lambda: [solver()],
    "_parse_ipopt_output": lambda: [Ipopt],
    "_repn_collectors": lambda: [standard_repn],
    "_rule": lambda: [model().p, model().e],
    "_rule_bounds": lambda: [model().x],
    "_rule_domain": lambda: [model().x],
    "_rule_init": lambda: [model().x],
    "_to_string": lambda: [ExpressionBase],
}
# And those that we set for Pyomo to read, with the code that must do so.
READ_BY = {
    "_log": SystemCallSolver,
    "_pyomo_model": SolutionLoader,
    "_smap": type(pyo.ConcreteModel().solutions),
    "_smap_id": type(pyo.ConcreteModel().solutions),
}


@cache
def sources():
    """The tree of each module of the package, by its name."""
    found = {}
    for package, folder in SETTINGS["tool"]["setuptools"]["package-dir"].items():
        for path in (ROOT / folder).rglob("*.py"):
            name = ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts])
            found[name.removesuffix(".__init__")] = ast.parse(path.read_text("utf-8"))
    return found


def normal(requirement):
    return re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", requirement)[0]).lower()


def undeclared(trees, requirements):
    """The packages that some code imports, and that none of the requirements provides."""
    modules = set()
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            modules.add(node.module)
    packages = {name.split(".")[0] for name in modules} - sys.stdlib_module_names - {"pyomo_ocp"}
    declared = set(map(normal, requirements))
    return {p for p in packages if declared.isdisjoint(map(normal, providers().get(p, [p])))}


def private(names):
    return {name for name in names if re.fullmatch(r"_[A-Za-z]\w*", name)}


def foreign(trees):
    """The private names that some code reaches for, and does not define."""
    used, own = set(), set()
    for node in (node for tree in trees for node in ast.walk(tree)):
        match node:
            case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                own.add(node.attr)
            case ast.Attribute():
                used.add(node.attr)
            case ast.Call(func=ast.Name(id="getattr" | "hasattr"), args=[_, ast.Constant(), *_]):
                used.add(node.args[1].value)
            case ast.ImportFrom(level=0):
                used |= {*node.module.split("."), *(alias.name for alias in node.names)}
            case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                own.add(name)
            case ast.keyword(arg=str()):  # as in vars(self).update(_name=...)
                own.add(node.arg)
    return private(used - own - STANDARD)


def overridden():
    """The private methods and attributes of Pyomo's classes that our subclasses replace."""
    found = set()
    for name, tree in sources().items():
        for node in (node for node in tree.body if isinstance(node, ast.ClassDef)):
            kind = getattr(import_module(name), node.name)
            theirs = [base for base in kind.__mro__ if base.__module__.startswith("pyomo.")]
            words = set(re.findall(r"(?:self\.|def )(\w+)", "".join(map(source_of, theirs))))
            stored = {each.attr for each in ast.walk(node) if isinstance(each, ast.Attribute)}
            found |= private({*vars(kind), *stored} & words)
    return found


def test_every_import_of_the_package_is_declared():
    assert undeclared(sources().values(), PROJECT["dependencies"]) == set()


def test_every_import_of_the_tests_is_declared():
    trees = [ast.parse(path.read_text("utf-8")) for path in (ROOT / "tests").rglob("*.py")]
    requirements = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["test"]
    assert undeclared(trees, requirements) == set()


def test_an_import_that_only_comes_with_another_is_noticed():
    code = "import os, numba\nfrom PIL import Image\ndef f():\n    from llvmlite import ir"
    assert undeclared([ast.parse(code)], ["numba>=0.60", "Pillow"]) == {"llvmlite"}


@pytest.mark.parametrize("name", PRIVATE)
def test_pyomo_still_has(name):
    assert all(hasattr(owner, name) for owner in PRIVATE[name]())


@pytest.mark.parametrize("name", READ_BY)
def test_pyomo_still_reads(name):
    assert re.search(rf"\b{name}\b", source_of(READ_BY[name]))


def test_every_private_name_in_use_is_listed():
    assert (foreign(sources().values()) | overridden()) - PRIVATE.keys() - READ_BY.keys() == set()


def test_a_new_private_name_is_noticed():
    code = "from a._b import _c\nself._own = m._d + x._own + getattr(m, '_e', m.__dict__)"
    assert foreign([ast.parse(code)]) == {"_b", "_c", "_d", "_e"}
    assert "_map_results" in overridden()


def test_pyomo_has_a_ceiling_at_its_next_release():
    (requirement,) = [each for each in PROJECT["dependencies"] if normal(each) == "pyomo"]
    major, minor = map(int, metadata.version("pyomo").split(".")[:2])
    assert requirement.endswith(f"<{major}.{minor + 1}")


def test_the_version_is_that_of_the_installed_package():
    assert ocp.__version__ == metadata.version("pyomo-ocp")
