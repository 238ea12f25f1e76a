"""A model's expressions as one graph, in which a shared subexpression is stored once."""

import math
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.base.units_container import _PyomoUnit
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from ...models.expressions import operator_name, walk
from .errors import InputError
from .numbers import Numbers

VARIABLE = "variable"


class Graph:
    """Nodes that depend on free variables, over a table of numbers.

    A reference `r` means `nodes[r]` if it is at least 0, and else the slot `~r` of `numbers`.
    A node's operands come before it.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[str, list[int]]] = []
        self.variables: dict[int, Any] = {}  # by reference
        self.numbers = Numbers()
        self._fixed: list[Any] = []
        self._named: list[tuple[Any, Any]] = []
        self._references: dict = {}

    def add(self, expression: Any, owner: Any) -> int:
        """The reference of an expression. `owner` is named in errors."""
        self._owner = owner
        return walk(expression, self._leaf, self._operation, self._opens, self._references)

    def refresh(self) -> bool:
        """Read the model's numbers again. Returns whether the graph still describes it."""
        return (
            all(variable.fixed for variable in self._fixed)
            and not any(variable.fixed for variable in self.variables.values())
            and all(named.expr is expression for named, expression in self._named)
            and self.numbers.refresh()
        )

    def literal_value(self, reference: int) -> float | None:
        """The value of a number that can never change, and None for anything else."""
        if reference >= 0 or ~reference in self.numbers.sources:
            return None
        value = self.numbers.values[~reference]
        return value if math.isfinite(value) else None

    def _opens(self, node: Any) -> bool:
        if node.is_named_expression_type():
            if node.expr is None:
                raise InputError(f"'{node.name}' has no expression. Give it one.")
            self._named.append((node, node.expr))
        elif isinstance(node, ExternalFunctionExpression):
            raise InputError(
                f"'{self._owner.name}' uses the {operator_name(node)}, which cannot be "
                "differentiated here. Write it with Pyomo's algebraic functions and pyo.Expr_if."
            )
        return True

    def _literal(self, value: float) -> int:
        return ~self.numbers.literal(float(value))

    def _leaf(self, leaf: Any) -> int:
        if type(leaf) in native_types:
            return self._literal(math.nan if leaf is None else leaf)
        if isinstance(leaf, _PyomoUnit):
            return self._literal(1)
        if leaf.is_variable_type():
            if not leaf.fixed and not leaf.is_numeric_type():
                raise InputError(
                    f"'{self._owner.name}' uses the Boolean variable '{leaf.name}', which IPOPT "
                    "cannot decide. Fix it."
                )
            if not leaf.fixed:
                self.variables[len(self.nodes)] = leaf
                self.nodes.append((VARIABLE, []))
                return len(self.nodes) - 1
            self._fixed.append(leaf)
        return ~self.numbers.add(leaf, [])

    def _operation(self, node: Any, operands: list[int]) -> int:
        if not operands:
            return self._literal(0)
        if max(operands) < 0:
            return ~self.numbers.add(node, [~operand for operand in operands])
        name = operator_name(node)
        shorter = self._shorten(name, operands)
        if shorter is not None:
            return shorter
        self.nodes.append((name, operands))
        return len(self.nodes) - 1

    def _shorten(self, name: str, operands: list[int]) -> int | None:
        """Drop what a number switches off, as the NL writer does.

        Models rely on it: 0 * log(x) is defined at x = 0, and 0 * x == 0 is no equation.
        """

        def has(position: int, value: float) -> bool:
            return operands[position] < 0 and self.numbers.equals(~operands[position], value)

        if name in ("prod", "div") and (has(0, 0) or (name == "prod" and has(1, 0))):
            return self._literal(0)
        if name == "pow" and has(1, 0):
            return self._literal(1)
        if name == "pow" and has(1, 1):
            return operands[0]
        if name == "Expr_if" and operands[0] < 0:
            if has(0, math.nan):
                return operands[0]  # an error, once something uses it
            return operands[2] if has(0, 0) else operands[1]
        return None
