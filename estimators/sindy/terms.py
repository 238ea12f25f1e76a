"""The library of terms. Each is written as text, and evaluated on arrays or on Pyomo variables."""

import ast
import operator
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ...timeseries.errors import ModelError
from ...timeseries.names import listing

FUNCTIONS = ("sin", "cos", "tan", "tanh", "exp", "log", "log10", "sqrt")
_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


@dataclass(frozen=True)
class Term:
    """A candidate for a right-hand side. In `tree`, the variable at position 3 is called `_3`."""

    label: str
    tree: ast.expr

    def __call__(self, variables: Any, functions: Any = np) -> Any:
        """The term's value. `functions` is the module that has `sin` and the like."""
        values: dict[ast.expr, Any] = {}
        for node in self._nodes:
            values[node] = _apply(node, values.pop, variables, functions)
        return values[self.tree]

    @cached_property
    def _nodes(self) -> list[ast.expr]:
        """Each after its operands. A long sum is too deep a tree for recursion."""
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.expr)][::-1]

    @property
    def constant(self) -> bool:
        """Whether the term is a plain number."""
        return isinstance(self.tree, ast.Constant)


@dataclass(frozen=True)
class Library:
    """The terms of one state's equation, which see each variable divided by its scale."""

    terms: list[Term]
    scales: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """A column for each term and a row for each row of `values`."""
        variables = (values / self.scales).T
        with np.errstate(all="ignore"):
            columns = [np.broadcast_to(term(variables), len(values)) for term in self.terms]
        return np.array(columns, dtype=float).T


def polynomial(names: Sequence[str], degree: int) -> list[str]:
    """All products of up to `degree` variables, the simplest first."""
    labels = ["1"]
    for count in range(1, degree + 1):
        for factors in combinations_with_replacement(names, count):
            powers = Counter(factors).items()
            labels.append("*".join(name if k == 1 else f"{name}^{k}" for name, k in powers))
    return labels


def parse(labels: Any, names: Sequence[str]) -> list[Term]:
    """The terms that `labels` spell in the variables `names`."""
    listed = isinstance(labels, Sequence) and not isinstance(labels, str | Mapping)
    if not listed or not labels or not all(isinstance(label, str) for label in labels):
        raise ModelError(f"The terms are {labels!r}. Give a list such as ['1', 'x', 'x*u^2'].")
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    variable = re.compile(rf"(?<![\w.])(?:{longest_first})(?![\w\[(])")
    return [_term(label, variable, names) for label in dict.fromkeys(labels)]


def _term(label: str, variable: re.Pattern, names: Sequence[str]) -> Term:
    text = variable.sub(lambda match: f"_{names.index(match[0])}", label).replace("^", "**")
    shown = label if len(label) < 80 else f"{label[:60]}..."
    try:
        term = Term(label, ast.parse(text.strip(), mode="eval").body)
        with np.errstate(all="ignore"):
            complex(term(np.ones(len(names))))
    except (RecursionError, MemoryError):  # the limits of Python's parser
        raise ModelError(
            f"The term '{shown}' is too long to read. Give each summand as a term of its own, "
            "or group its parts in brackets."
        ) from None
    except (SyntaxError, ValueError, TypeError, IndexError, ArithmeticError):
        raise ModelError(
            f"The term '{shown}' cannot be read. Write it with {listing(names)}, numbers, "
            f"+ - * / ^ and {', '.join(FUNCTIONS)}."
        ) from None
    return term


def _apply(node: ast.expr, value: Callable, variables: Any, functions: Any) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name) if name.startswith("_"):
            return variables[int(name[1:])]
        case ast.Name(id=name) if name in FUNCTIONS:
            return getattr(functions, name)
        case ast.UnaryOp(op=ast.USub()):
            return -value(node.operand)
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](value(node.left), value(node.right))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in FUNCTIONS:
            return value(node.func)(value(argument))
    raise ValueError(type(node).__name__)
