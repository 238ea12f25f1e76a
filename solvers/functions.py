"""From CasADi's expressions to numbers."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

_KINKS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_IF_ELSE_ZERO, ca.OP_FLOOR, ca.OP_CEIL}
_KINKS |= {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_SIGN}


def column(parts: Sequence[Any]) -> ca.SX:
    """Expressions stacked in a dense column, which may be empty."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def operations(function: ca.Function) -> set[int]:
    """The kinds of operation that a function uses."""
    return set(map(function.instruction_id, range(function.n_instructions())))


def has_kinks(point: ca.SX, expressions: ca.SX) -> bool:
    """Whether expressions use abs, a condition or the like."""
    return not _KINKS.isdisjoint(operations(ca.Function("kinks", [point], [expressions])))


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


class Jacobian(Evaluator):
    """Evaluates the Jacobian of expressions by some entries of the point, as dense matrices."""

    def __init__(self, point: ca.SX, expressions: ca.SX, by: Sequence[int] | None = None) -> None:
        jacobian = ca.jacobian(expressions, point if by is None else point[list(by), :])
        super().__init__(point, jacobian.T)
        self.shape = jacobian.shape

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return super().__call__(points).reshape(*points.shape[:-1], *self.shape)


def finite(values: np.ndarray) -> np.ndarray:
    """The values, with zero for each that is NaN or infinite."""
    return np.where(np.isfinite(values), values, 0.0)


class Call:
    """A function bound to arrays of its nonzeros, for calls that cost no more than the work."""

    def __init__(self, function: ca.Function) -> None:
        self.buffer, self._run = function.buffer()
        self.inputs = [np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(k)) for k in range(function.n_out())]
        for k, array in enumerate(self.inputs):
            self.buffer.set_arg(k, array.data)
        for k, array in enumerate(self.outputs):
            self.buffer.set_res(k, array.data)

    def __call__(self, *inputs: Any) -> list[np.ndarray]:
        """The outputs, which the next call overwrites. Inputs that are left out stay as set."""
        for array, value in zip(self.inputs, inputs, strict=False):
            array[:] = value
        self._run()
        return self.outputs
