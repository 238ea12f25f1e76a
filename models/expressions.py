"""Walking a Pyomo expression. A subexpression that is shared is visited once."""

from collections.abc import Callable, Container, Mapping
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
from pyomo.core.expr.numvalue import value


def walk(
    expression: Any, leaf: Callable, operation: Callable, opens: Callable, known: dict | None = None
) -> Any:
    """An expression's value, by `leaf(node)` and `operation(node, values of its operands)`.

    A named expression has the value of what it names. One for which `opens(node)` is false
    counts as a leaf. `known`, which starts empty, keeps the values from call to call.
    """
    known, done = {} if known is None else known, list[Any]()
    kept = known.setdefault("kept", [])  # alive, so that no id is used twice
    kept.append(expression)
    waiting: list[tuple[Any, int | None]] = [(expression, None)]
    while waiting:
        node, count = waiting.pop()
        if count is not None:
            operands = done[len(done) - count :]
            del done[len(done) - count :]
            named = node.is_named_expression_type()
            value = known[id(node)] = operands[0] if named else operation(node, operands)
        elif type(node) in native_types:
            value = leaf(node)
        elif id(node) in known:
            value = known[id(node)]
        elif node.is_expression_type() and opens(node):
            operands = [node.expr] if node.is_named_expression_type() else node.args
            kept.append(operands)
            waiting.append((node, len(operands)))
            waiting += [(operand, None) for operand in reversed(operands)]
            continue
        else:
            value = known[id(node)] = leaf(node)
        done.append(value)
    return done[0]


def leaves(expression: Any, stop: Container[int] = ()) -> list:
    """The variables and numbers from left to right, and the nodes whose id is in `stop`."""
    found: list = []
    walk(expression, found.append, lambda *_: None, lambda node: id(node) not in stop)
    return found


def substitute(expression: Any, places: Mapping[int, Any], known: dict | None = None) -> Any:
    """The expression with `places[id(node)]` for some nodes, and named expressions written out.

    Pyomo's `replace_expressions` copies a shared part for each use, so its work can double with
    each level. Calls with the same `places` may share one `known`, as in `walk`.
    """

    def leaf(node: Any) -> Any:
        return places.get(id(node), node)

    return walk(expression, leaf, rebuild, lambda node: id(node) not in places, known)


def rebuild(node: Any, operands: list) -> Any:
    """The operation of `node` on other operands; a number if they all are."""
    if all(new is old for new, old in zip(operands, node.args, strict=True)):
        return node
    if all(type(each) in native_types or each.is_constant() for each in operands):
        return node._apply_operation([value(each) for each in operands])
    return node.create_node_with_local_data(operands)


def shown(result: Any) -> str:
    """A rule's result for a message. A long formula is not written out."""
    if isinstance(result, tuple | list):
        return f"({', '.join(map(shown, result))})"
    if hasattr(result, "is_expression_type"):
        size = walk(result, lambda _: 1, lambda _, sizes: sum(sizes), lambda _: True)
        return str(result) if size <= 20 else "a long formula"
    return str(result)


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

    return walk(expression, leaf, operation, lambda node: id(node) not in stop)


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
