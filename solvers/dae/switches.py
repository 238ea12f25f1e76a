"""The conditions in a model, each as a switching function and a mode.

With the modes held, the equations are smooth. A mode is right while its switching function stays
within the mode's region, so the time of a switch is a root.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ..functions import Evaluator, column, finite, operations
from .graphs import apply_operation, replay

_COMPARISONS = {
    ca.OP_LT: operator.lt,
    ca.OP_LE: operator.le,
    ca.OP_EQ: operator.eq,
    ca.OP_NE: operator.ne,
}
_LOGIC = {ca.OP_NOT, ca.OP_AND, ca.OP_OR}
_JUMPS = {*_COMPARISONS, *_LOGIC, ca.OP_IF_ELSE_ZERO, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL}
_KINKS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX}
_SIGNS = (-1, 0, 1)


class _Node(NamedTuple):
    """A part of an expression. Equal parts have one `number`, in whichever expression."""

    number: int
    held: ca.SX  # with the modes in place of the conditions
    plain: ca.SX
    truth: bool = False  # whether it is zero or one


@dataclass
class _Switch:
    """Its mode is the floor of its function if it is `whole`, and else the sign."""

    mode: ca.SX
    function: ca.SX
    written: ca.SX
    whole: bool
    # Whether anything tells a sign of zero from a negative one, and from a positive one.
    below: bool = False
    above: bool = False


class Switches:
    """The switches of some expressions of `point`. With `kinks`, abs, min and max count too.

    `modes` are symbols and `functions` the switching functions, which may use earlier modes.
    `written` are the conditions themselves.
    A switch that is `whole` stands for a floor, and the others for a comparison.
    """

    def __init__(self, point: ca.SX, expressions: ca.SX, kinks: bool = False) -> None:
        self.point, self._operations = point, _JUMPS | _KINKS if kinks else _JUMPS
        self._nodes: dict[tuple, _Node] = {}
        self._switches: dict[tuple, _Switch] = {}
        self._evaluators: WeakKeyDictionary[Evaluator, Evaluator] = WeakKeyDictionary()
        self._learning = True
        self.held(expressions)
        self._learning, found = False, list(self._switches.values())
        self.modes = column([each.mode for each in found])
        self.functions = column([each.function for each in found])
        self.written = column([each.written for each in found])
        self.inputs = column([point, self.modes])
        self.whole = np.array([each.whole for each in found], dtype=bool)
        # The mode where a function is zero: that of a side, if nothing tells the two apart.
        self.at_zero = np.array([float(each.below) - each.above for each in found])

    def __len__(self) -> int:
        return len(self._switches)

    def held(self, expressions: ca.SX) -> ca.SX:
        """Expressions with the modes in place of the conditions that are among the switches."""
        if not self._learning and not self._switches:
            return expressions
        function = ca.Function("held", [self.point], [ca.densify(expressions)])
        if self._operations.isdisjoint(operations(function)):
            return expressions
        nodes = replay(function, self._load, self._constant, self._apply)
        return column([node.held for node in nodes])

    def evaluator(self, plain: Evaluator) -> Evaluator:
        """One of the same expressions, for points that are followed by their modes."""
        if plain not in self._evaluators:
            self._evaluators[plain] = Evaluator(self.inputs, self.held(plain.expressions))
        return self._evaluators[plain]

    @cached_property
    def evaluate(self) -> Evaluator:
        """Evaluates the switching functions, at points that are followed by their modes."""
        return Evaluator(self.inputs, self.functions)

    def modes_at(self, values: np.ndarray) -> np.ndarray:
        """The modes that go with values of the switching functions."""
        signs = np.where(values == 0, self.at_zero, np.sign(values))
        return np.where(self.whole, np.floor(values), signs)

    def at_middles(self, points: np.ndarray) -> "Modes":
        """For each piece, the modes at its middle node."""
        middles, modes = points[:, points.shape[1] // 2], np.zeros((len(points), len(self)))
        for _ in range(len(self)):  # a function may use earlier modes
            modes = self.modes_at(self.evaluate(np.hstack([middles, modes])))
        return Modes(self, modes, np.full(len(points), -1))

    def reading(self, values: ca.SX) -> ca.SX:
        """As `modes_at`, for expressions."""
        signs = ca.if_else(values == 0, ca.DM(self.at_zero), ca.sign(values))
        modes = ca.if_else(ca.DM(1.0 * self.whole), ca.floor(values), signs)
        return ca.if_else(values == values, modes, math.nan)

    def readings(self) -> ca.SX:
        """The modes as expressions of the point alone."""
        if not len(self):
            return self.modes
        modes, readings = ca.vertsplit(self.modes), ca.vertsplit(self.reading(self.functions))
        return column(ca.substitute_inplace(modes, readings, [], False)[0])

    def regions(self, modes: np.ndarray) -> np.ndarray:
        """The lower bounds that the modes put on their functions, and the upper."""
        lower = np.where(self.whole, modes, np.where(modes >= 0, 0.0, -math.inf))
        upper = np.where(self.whole, modes + 1, np.where(modes <= 0, 0.0, math.inf))
        known = np.isfinite(modes)  # a function may be NaN within a branch that is not taken
        return np.array([np.where(known, lower, -math.inf), np.where(known, upper, math.inf)])

    def describe(self, k: int, named: Sequence[tuple[str, ca.SX]]) -> str:
        """A switch in the user's words. `named` are expressions that may hold it."""
        switch = list(self._switches.values())[k]
        text = str(switch.written).replace("+-", "-")
        text = text[1:-1] if text.startswith("(") else text
        what = f"'{text}'" if len(text) < 80 and "@" not in text else "a condition"
        for name, expression in named:
            if ca.depends_on(self.held(expression), switch.mode):
                return f"{what} in {name[0].lower()}{name[1:]}"
        return what

    def _node(self, key: tuple, make: Callable[[], tuple]) -> _Node:
        if key not in self._nodes:
            parts = make()
            self._nodes[key] = _Node(len(self._nodes), *parts)
        return self._nodes[key]

    def _load(self, _: int, entry: int) -> _Node:
        return self._node(("entry", entry), lambda: (self.point[entry],) * 2)

    def _constant(self, value: float) -> _Node:
        return self._node(("number", value), lambda: (ca.SX(value),) * 2)

    def _apply(self, operation: int, *operands: _Node) -> _Node:
        if operation in _LOGIC or operation == ca.OP_IF_ELSE_ZERO:
            tested = len(operands) if operation in _LOGIC else 1
            operands = (*map(self._truth, operands[:tested]), *operands[tested:])

        def make() -> tuple:
            plain = apply_operation(operation, *(node.plain for node in operands))
            held = self._switched(operation, plain, *operands)
            if held is None:
                held = apply_operation(operation, *(node.held for node in operands))
            return held, plain, operation in _COMPARISONS or operation in _LOGIC

        return self._node((operation, *(node.number for node in operands)), make)

    def _truth(self, node: _Node) -> _Node:
        """A number that stands for a condition is compared with zero."""
        return node if node.truth else self._apply(ca.OP_NE, node, self._constant(0.0))

    def _switched(self, operation: int, plain: ca.SX, *operands: _Node) -> ca.SX | None:
        """An operation in terms of its mode, if it is a switch."""
        if operation not in self._operations or operation in {*_LOGIC, ca.OP_IF_ELSE_ZERO}:
            return None
        a, b = (*operands, self._constant(0.0))[:2]
        if operation in (ca.OP_FLOOR, ca.OP_CEIL):
            side = 1 if operation == ca.OP_FLOOR else -1
            switch = self._switch((operation, a.number), side * a.held, plain, whole=True)
            return side * switch.mode if switch else None
        # x < 1 and 1 <= x are one switch.
        side = 1 if a.number <= b.number else -1
        key = ("sign", *sorted((a.number, b.number)))
        if not (switch := self._switch(key, side * (a.held - b.held), plain, whole=False)):
            return None
        sign = side * switch.mode
        if operation in _KINKS:
            switch.above = True
            larger = ca.if_else(sign > 0, a.held, b.held), ca.if_else(sign > 0, b.held, a.held)
            return sign * a.held if operation == ca.OP_FABS else larger[operation == ca.OP_FMIN]
        test = _COMPARISONS.get(operation, lambda sign, _: sign)
        below, at, above = (test(side * each, 0) for each in _SIGNS)
        switch.below, switch.above = switch.below or below != at, switch.above or above != at
        return test(sign, 0)

    def _switch(self, key: tuple, function: ca.SX, written: ca.SX, whole: bool) -> _Switch | None:
        if self._learning and key not in self._switches:
            mode = ca.SX.sym(f"mode {len(self._switches)}")
            self._switches[key] = _Switch(mode, function, written, whole)
        return self._switches.get(key)


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of `switches` over the pieces of a trajectory, with a row of `values` for each.

    `causes` names the switch whose function reached its bound at each piece's start, or is -1.
    """

    switches: Switches
    values: np.ndarray
    causes: np.ndarray

    def beside(self, points: np.ndarray) -> np.ndarray:
        """The points at the nodes of the pieces, each followed by its modes."""
        shape = (*points.shape[:2], len(self.switches))
        return np.concatenate([points, np.broadcast_to(self.values[:, None], shape)], axis=-1)

    def instants(self, points: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The modes that hold only at an edge of the pieces, as `t == 1` or `t >= end` does.

        Only the switches `among` count. Returns an index into the flattened nodes for each such
        edge, and the modes there.
        """
        switches, (count, nodes) = self.switches, points.shape[:2]
        at = np.append(nodes * np.arange(count), count * nodes - 1)
        values = switches.evaluate(self.beside(points)).reshape(count * nodes, -1)
        levels = np.where(switches.whole, np.round(values[at]), 0.0)
        with np.errstate(invalid="ignore"):
            on = np.abs(values[at] - levels) <= 1e-12 * np.abs(finite(values)).max(axis=0)
        after, before = self.values[at // nodes], self.values[(at // nodes - 1).clip(0)]
        before[-1] = after[-1]
        modes = np.where(on & among, np.where(switches.whole, levels, switches.at_zero), after)
        own = np.all([np.any((modes != side) & on & among, axis=1) for side in (before, after)], 0)
        return at[own], modes[own]

    def over(self, pieces: np.ndarray) -> "Modes":
        """The modes on finer pieces, each of which lies in one of these."""
        first = np.diff(pieces, prepend=-1) > 0
        return Modes(self.switches, self.values[pieces], np.where(first, self.causes[pieces], -1))


def evaluate(plain: Evaluator, points: np.ndarray, modes: Modes | None) -> np.ndarray:
    """Values at the nodes of pieces. At a switch, each side sees its own mode."""
    return plain(points) if modes is None else modes.switches.evaluator(plain)(modes.beside(points))
