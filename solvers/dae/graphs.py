"""What can be learnt from the form of CasADi expressions, by replaying their operations."""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ...timeseries.errors import ModelError
from ..functions import column, operations
from .dynamics import Dynamics

Range = tuple[float, float]
_ANY = (-math.inf, math.inf)
# Asked to apply any other operation, CasADi returns zero.
_NAMES = """assign add sub mul div neg sq twice inv pow constpow floor ceil fmin fmax lt le eq ne
    not and or sign if_else_zero exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh
    acosh atanh fabs copysign erf erfinv atan2 hypot log1p expm1 fmod remainder"""
_ARITHMETIC = {getattr(ca, f"OP_{name.upper()}") for name in _NAMES.split()}
_ROOTS = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW}


def replay(function: ca.Function, load: Callable, constant: Callable, apply: Callable) -> list:
    """A function's outputs, with `apply(operation, *operands)` in place of its arithmetic.

    `load(argument, entry)` gives an input. Raises `ModelError` for what is not arithmetic.
    """
    slots: dict[int, Any] = {}
    outputs = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            outputs[targets[1]] = slots[sources[0]]
        elif operation == ca.OP_CONST:
            slots[targets[0]] = constant(function.instruction_constant(k))
        elif operation == ca.OP_INPUT:
            slots[targets[0]] = load(*sources)
        elif operation in _ARITHMETIC:
            slots[targets[0]] = apply(operation, *[slots[source] for source in sources])
        else:
            raise ModelError(f"CasADi's operation {operation} is not known. Write it out instead.")
    return [outputs[k] for k in range(len(outputs))]


def apply_operation(operation: int, *operands: ca.SX) -> ca.SX:
    """The expression of one of CasADi's operations."""
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)


def clip_roots(
    inputs: ca.SX, expressions: ca.SX, errors: ca.SX | None = None
) -> tuple[ca.SX, ca.SX]:
    """Expressions whose roots are zero, and level, from zero down; and those roots' radicands.

    A tank that runs empty is otherwise NaN as soon as rounding takes its level below zero.
    Given the `errors` of the inputs, a root is zero only as far down as those explain.
    """
    function, radicands = ca.Function("roots", [inputs], [ca.densify(expressions)]), []
    if _ROOTS.isdisjoint(operations(function)):
        return expressions, column([])

    def apply(operation: int, *operands: ca.SX) -> ca.SX:
        value = apply_operation(operation, *operands)
        if operation not in _ROOTS:
            return value
        base, power = (*operands, ca.SX(0.5))[:2]
        defined = ca.logic_or(power <= 0, power == ca.floor(power))
        if defined.is_one() or base.is_constant():
            return value
        radicands.append(base)
        empty = ca.logic_and(ca.logic_not(defined), base <= 0)
        if errors is not None:
            slack = ca.mtimes(ca.fabs(ca.jacobian(base, inputs)), errors)
            empty = ca.logic_and(empty, ca.logic_not(base < -slack))
        return ca.if_else(empty, 0, value)

    return column(replay(function, lambda _, k: inputs[k], ca.SX, apply)), column(radicands)


def lift_abs(
    point: ca.SX, expression: ca.SX, varying: np.ndarray, given: np.ndarray
) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Put a symbol for each abs that adds to an expression with a given weight, never negative.

    Where the expression is pushed down, any number above the argument's size can stand for such
    an abs, which removes the kink. The weight is judged at the points `given`, and may not use
    the `varying` entries. Returns the new expression, the symbols and their arguments.
    """
    pairs: list[tuple[ca.SX, ca.SX]] = []

    def apply(operation: int, *operands: ca.SX) -> ca.SX:
        if operation == ca.OP_FABS:
            pairs.append((ca.SX.sym("size"), operands[0]))
            return pairs[-1][0]
        return apply_operation(operation, *operands)

    function = ca.Function("lift", [point], [ca.densify(expression)])
    (lifted,) = replay(function, lambda _, k: point[k], ca.SX, apply)
    symbols, kept = column([symbol for symbol, _ in pairs]), []
    chosen = column([point[np.flatnonzero(varying).tolist(), :], symbols])
    for symbol, argument in reversed(pairs):
        weight = ca.jacobian(lifted, symbol)
        plain = not ca.depends_on(weight, chosen) and not ca.depends_on(argument, symbols)
        plain = plain and not ca.depends_on(column([a for _, a in pairs]), symbol)
        if plain and ca.Function("weight", [point], [weight])(given.T).full().min() >= 0:
            kept.append((symbol, argument))
        else:
            lifted = ca.substitute(lifted, symbol, ca.fabs(argument))
    return lifted, column([symbol for symbol, _ in kept]), column([a for _, a in kept])


def never_negative(dynamics: Dynamics, given: np.ndarray) -> np.ndarray:
    """Which states provably stay above zero: at zero, their rates cannot be negative.

    `given` are points that show the range of the signals.
    """
    ranges: list[Range] = [variable.free or variable.bounds for variable in dynamics.variables]
    for k, variable in enumerate(dynamics.variables):
        if variable.role in ("disturbance", "parameter") and not variable.free:
            ranges[k] = given[:, k].min(), given[:, k].max()
    for k, source in enumerate(dynamics.sources, dynamics.d.start):
        own = _ANY if source < dynamics.z.stop else ranges[source]
        seen = [*own, given[:, k].min(), given[:, k].max()]
        ranges[k] = min(seen), max(seen)
    starts = [state.free or (state.value, state.value) for state in dynamics.states]
    ranges += [*starts, (0.0, math.inf)]
    found = np.array([start[0] >= 0 for start in starts])
    ranges[dynamics.x] = [(0.0, math.inf) if each else _ANY for each in found]
    rates = [ca.Function("rate", [dynamics.point], [rate]) for rate in ca.vertsplit(dynamics.ode)]
    while True:
        before = found.sum()
        for k, source in enumerate(dynamics.sources, dynamics.d.start):
            if source < len(found):
                ranges[k] = (0.0, math.inf) if found[source] and given[:, k].min() >= 0 else _ANY
        for k in np.flatnonzero(found).tolist():
            ranges[k] = (0.0, 0.0)
            found[k] = range_of(rates[k], ranges)[0] >= 0
            ranges[k] = (0.0, math.inf) if found[k] else _ANY
        if found.sum() == before:
            return found


def range_of(function: ca.Function, ranges: list[Range]) -> Range:
    """Bounds on a scalar function whose inputs lie within `ranges`. They need not be tight."""
    return replay(function, lambda _, k: ranges[k], lambda c: (c, c), _range_of)[0]


def _range_of(operation: int, a: Range, b: Range = _ANY) -> Range:
    """Interval arithmetic, for the operations that balances and rate laws are made of."""
    if operation in (ca.OP_NEG, ca.OP_TWICE):
        return _product(a, (-1, -1) if operation == ca.OP_NEG else (2, 2))
    if operation in (ca.OP_ADD, ca.OP_SUB):
        b = b if operation == ca.OP_ADD else (-b[1], -b[0])
        return a[0] + b[0], a[1] + b[1]
    if operation == ca.OP_MUL:
        return _product(a, b)
    if operation in (ca.OP_DIV, ca.OP_INV):
        a, b = (a, b) if operation == ca.OP_DIV else ((1, 1), a)
        positive = b[0] >= 0 and b[1] > 0
        return _product(a, (1 / b[1], 1 / b[0] if b[0] else math.inf) if positive else _ANY)
    power = operation in (ca.OP_POW, ca.OP_CONSTPOW)
    if (operation in (ca.OP_SQ, ca.OP_SQRT, ca.OP_FABS) or (power and b[0] > 0)) and a == (0, 0):
        return a
    if operation in (ca.OP_EXP, ca.OP_SQ, ca.OP_SQRT, ca.OP_FABS) or (power and a[0] >= 0):
        return 0.0, math.inf
    return _ANY


def _product(a: Range, b: Range) -> Range:
    corners = [float(x) * float(y) if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)
