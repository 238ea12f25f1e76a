"""From Pyomo expressions to CasADi's, and from CasADi's to numbers."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

from ...models.expressions import Shape
from ...timeseries.errors import ModelError

_KINKS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_IF_ELSE_ZERO, ca.OP_FLOOR, ca.OP_CEIL}
_SAME_NAME = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"

_OPERATORS: dict[str, Callable] = {
    "sum": lambda *terms: reduce(operator.add, terms, ca.SX(0)),
    "prod": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "abs": ca.fabs,
    "ceil": ca.ceil,
    "floor": ca.floor,
    "max": lambda *terms: reduce(ca.fmax, terms),
    "min": lambda *terms: reduce(ca.fmin, terms),
    "Expr_if": ca.if_else,
    "==": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
    "<= <=": lambda a, b, c: ca.logic_and(a <= b, b <= c),
    "<= <": lambda a, b, c: ca.logic_and(a <= b, b < c),
    "< <=": lambda a, b, c: ca.logic_and(a < b, b <= c),
    "< <": lambda a, b, c: ca.logic_and(a < b, b < c),
} | {name: getattr(ca, name) for name in _SAME_NAME.split()}


def operation(name: str, what: str) -> Callable:
    """CasADi's counterpart of an operator. `what` names the operator's user in errors."""
    if name not in _OPERATORS:
        raise ModelError(
            f"{what} uses {name}, which cannot be differentiated here. "
            "Write it with Pyomo's algebraic functions and pyo.Expr_if."
        )
    return _OPERATORS[name]


def build(shape: Shape, leaves: Sequence[ca.SX], what: str) -> ca.SX:
    """The CasADi expression with this shape and these leaves. `what` names it in errors."""
    stack: list[ca.SX] = []
    remaining = list(leaves)
    for step in reversed(shape):
        if step is None:
            stack.append(remaining.pop())
            continue
        name, count = step
        stack.append(operation(name, what)(*[stack.pop() for _ in range(count)]))
    return stack.pop()


def column(parts: Sequence[Any]) -> ca.SX:
    """Expressions stacked in a dense column, which may be empty."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def has_kinks(point: ca.SX, expressions: ca.SX) -> bool:
    """Whether expressions use abs, a condition or the like."""
    function = ca.Function("kinks", [point], [expressions])
    return any(function.instruction_id(k) in _KINKS for k in range(function.n_instructions()))


class Evaluator:
    """Evaluates expressions at many points, each a vector along an array's last axis."""

    def __init__(self, point: ca.SX, expressions: ca.SX) -> None:
        self.expressions = expressions
        self.function = ca.Function("evaluate", [point], [ca.densify(ca.vec(expressions))])
        self._size = self.function.nnz_out(0)
        self._mapped: tuple = (0,)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(points, dtype=float)
        values = np.empty((*points.shape[:-1], self._size))
        if values.size:
            # A buffer spares the copy into CasADi's own matrices, which takes longer than the work.
            count = points[..., 0].size
            if self._mapped[0] != count:
                self._mapped = count, *self.function.map(count).buffer()
            _, buffer, run = self._mapped
            buffer.set_arg(0, points.reshape(-1).data)
            buffer.set_res(0, values.reshape(-1).data)
            run()
        return values


class Call:
    """A function bound to arrays of its nonzeros, for calls that cost no more than the work."""

    def __init__(self, function: ca.Function) -> None:
        self._buffer, self._run = function.buffer()
        self.inputs = [np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(k)) for k in range(function.n_out())]
        for k, array in enumerate(self.inputs):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self.outputs):
            self._buffer.set_res(k, array.data)
        self.stats = self._buffer.stats

    def __call__(self, *inputs: Any) -> list[np.ndarray]:
        """The outputs, which the next call overwrites. Inputs that are left out stay as set."""
        for array, value in zip(self.inputs, inputs, strict=False):
            array[:] = value
        self._run()
        return self.outputs
