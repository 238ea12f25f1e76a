"""Walking a Pyomo expression. A subexpression that is shared is visited once."""

from collections.abc import Callable, Container
from numbers import Real
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    ProductExpression,
    RangedExpression,
    SumExpression,
)
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression


class Walker:
    """Gives an expression a value: `leaf(node)`, or `operation(node, values of its operands)`.

    A named expression has the value of what it names. One for which `opens(node)` is false
    counts as a leaf. Values are kept from call to call.
    """

    def __init__(
        self,
        leaf: Callable[[Any], Any],
        operation: Callable[[Any, list], Any],
        opens: Callable[[Any], bool],
    ) -> None:
        self._leaf, self._operation, self._opens = leaf, operation, opens
        self._values: dict[int, Any] = {}
        self._kept: list = []  # alive, so that no id is used twice

    def __call__(self, expression: Any) -> Any:
        self._kept.append(expression)
        known, done = self._values, list[Any]()
        waiting: list[tuple[Any, int | None]] = [(expression, None)]
        while waiting:
            node, count = waiting.pop()
            if count is not None:
                operands = done[len(done) - count :]
                del done[len(done) - count :]
                named = node.is_named_expression_type()
                value = known[id(node)] = operands[0] if named else self._operation(node, operands)
            elif type(node) in native_types:
                value = self._leaf(node)
            elif id(node) in known:
                value = known[id(node)]
            elif node.is_expression_type() and self._opens(node):
                operands = [node.expr] if node.is_named_expression_type() else node.args
                self._kept.append(operands)
                waiting.append((node, len(operands)))
                waiting += [(operand, None) for operand in reversed(operands)]
                continue
            else:
                value = known[id(node)] = self._leaf(node)
            done.append(value)
        return done[0]


def leaves(expression: Any, stop: Container[int] = ()) -> list:
    """The variables and numbers from left to right, and the nodes whose id is in `stop`."""
    found: list = []
    Walker(found.append, lambda *_: None, lambda node: id(node) not in stop)(expression)
    return found


def fingerprint(expression: Any, replace: Callable, table: dict, stop: Container[int] = ()) -> int:
    """A number that formulas share if they are the same once their leaves are replaced.

    Only numbers from one `table`, which starts empty, can be compared.
    """

    def leaf(node: Any) -> int:
        node = replace(node)
        if isinstance(node, Real):
            return table.setdefault(("number", node if node == node else None), len(table))
        # Units are made anew each time they are written.
        key = id(node) if hasattr(node, "parent_component") else str(node)
        return table.setdefault(key, len(table))

    def operation(node: Any, operands: list[int]) -> int:
        return table.setdefault((operator_name(node), *operands), len(table))

    return Walker(leaf, operation, lambda node: id(node) not in stop)(expression)


def operator_name(node: Any) -> str:
    """The name of the operator at the top of an expression."""
    if isinstance(node, SumExpression):
        return "sum"
    if isinstance(node, ProductExpression):
        return "prod"
    if isinstance(node, EqualityExpression):
        return "=="
    if isinstance(node, InequalityExpression):
        return "<" if node.strict else "<="
    if isinstance(node, RangedExpression):
        return " ".join("<" if strict else "<=" for strict in node.strict)
    if isinstance(node, ExternalFunctionExpression):
        return f"external function {node.getname()}"
    return node.getname()
