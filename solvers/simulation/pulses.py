"""Finding what is too narrow for an integrator to see, by interval arithmetic.

A smooth pulse in a quiet stretch leaves no trace at the nodes around it. But its argument passes
from one side to the other, so bounds on the expression between two nodes include its peak.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..dae.corners import MARK
from ..dae.graphs import apply_operation, replay
from ..dae.lookups import TableUse, Turns
from ..functions import Evaluator, column, finite, operations

_SIGMOIDS = {ca.OP_TANH, ca.OP_ATAN, ca.OP_ERF}
_POWERS = {ca.OP_POW, ca.OP_CONSTPOW}
_KINKS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX}
_CLIPPING = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_ADD, ca.OP_SUB, ca.OP_TWICE}
_SHARP = {ca.OP_EXP, ca.OP_INV, ca.OP_DIV} | _SIGMOIDS | _POWERS | _KINKS
_TURN_AT_ZERO = {ca.OP_SQ, ca.OP_FABS, ca.OP_COSH, ca.OP_INV} | _POWERS
_FIRST_TURN = {ca.OP_COS: 0.0, ca.OP_SIN: math.pi / 2}


class _Span(NamedTuple):
    """A part of an expression between two nodes.

    If it is `linear` in the point, `ends` are its values at the nodes; else they bound it. The
    bounds are `tight` if nothing that varies enters it twice. It `bends` if it may rise and
    then fall although the point moves straight on.
    """

    ends: tuple[ca.SX, ...]  # only one if it is constant
    linear: bool = True
    tight: bool = True
    bends: bool = False
    tabled: bool = False  # whether it is a table's argument, whose peaks `Turns` watches


class Pulses:
    """Watches the sharp operations of expressions, such as exp, tanh and reciprocals.

    Of the `inputs`, only the entries that are `varying` change within a piece. `later` are their
    values at the next node.
    """

    def __init__(
        self,
        inputs: ca.SX,
        expressions: ca.SX,
        varying: np.ndarray,
        tables: Sequence[TableUse] = (),
    ) -> None:
        self._turns = Turns(inputs, tables)
        self._steps: list[tuple[_Span, ca.SX]] = []  # each with a size that it has in any case
        self._kinks: list[_Span] = []
        self.corners: list[ca.SX] = []  # each is zero at a kink that is not a table's
        function = ca.Function("sharp", [inputs], [ca.densify(expressions)], {"cse": True})
        self._inputs, self.later = inputs, (later := ca.SX.sym("later", inputs.numel()))
        self._narrow: list[tuple[_Span, ca.SX]] = []  # steps that may be brief in any variable
        self._straight: dict[frozenset, list[_Span]] = defaultdict(list)  # by the symbols in them
        if not _SHARP.isdisjoint(operations(function)):
            replay(
                function,
                lambda _, k: _Span((inputs[k], later[k]) if varying[k] else (inputs[k],)),
                lambda value: _Span((ca.SX(value),), tabled=value == MARK),
                self._apply,
            )
        self.corners = ca.vertsplit(ca.substitute(column(self.corners), later, inputs))
        spans = [span for span, _ in self._steps] + self._kinks
        rows = [*zip(*(span.ends for span in spans), strict=True), [s for _, s in self._steps]]
        self._evaluate = Evaluator(column([inputs, later]), column([column(row) for row in rows]))
        # It takes three straight corners along one variable to make a pulse.
        self._chains = [gaps for gaps in self._straight.values() if len(gaps) > 2]
        gaps = column([gap.ends[0] for chain in self._chains for gap in chain])
        self._gaps = Evaluator(inputs, ca.substitute(gaps, later, inputs))

    def __bool__(self) -> bool:
        return bool(self._steps or self._kinks or self._chains or self._turns)

    @property
    def narrow(self) -> bool:
        """Whether there may be a pulse with no tails to show it, in any variable."""
        bends = any(gap.bends for gap in self._kinks)
        return bool(self._narrow or self._chains or self._turns or bends)

    def unresolved(self, points: np.ndarray) -> np.ndarray:
        """Which pieces, given by their nodes, may hold more than those show."""
        found, count = self._turns.skipped(points), len(self._steps)
        if not (self._steps or self._kinks or self._chains):
            return found
        parts = np.cumsum([count + len(self._kinks)] * 2)
        values, _, sizes = np.split(self._evaluate(np.dstack([points, points])), parts, axis=-1)
        lower, upper, _ = np.split(
            self._evaluate(np.dstack([points[:, :-1], points[:, 1:]])), parts, -1
        )
        seen = np.isfinite(values[:, :-1]) & np.isfinite(values[:, 1:])
        sizes = np.maximum(np.abs(finite(values[..., :count])), finite(sizes)).max(axis=(0, 1))
        with np.errstate(all="ignore"):
            steep = (upper - lower)[..., :count] > sizes / 2
            crossed = (lower < 0) & (upper > 0) & (values[:, :-1] * values[:, 1:] > 0)
            changes = 2 * crossed + (values[:, :-1] * values[:, 1:] < 0)
        # The integrator sees the ends of a piece, but may step over two kinks within it.
        twice = (changes * seen)[..., count:].sum(axis=1) > 1
        if self._chains:
            gaps, firsts = self._gaps(points), np.cumsum([0, *map(len, self._chains[:-1])])
            passed = (gaps.min(axis=1) < 0) & (gaps.max(axis=1) > 0)
            found |= (np.add.reduceat(passed, firsts, axis=1, dtype=int) > 2).any(axis=1)
        return found | (steep & seen[..., :count]).any(axis=(1, 2)) | twice.any(axis=1)

    def hidden(self, time: ca.SX, in_time_only: bool = False) -> ca.SX:
        """Whether a pulse may lie unseen between the `inputs` and those `later`.

        This is to be cheap, so what is not a function of `time` counts only if it has short tails.
        Error control sees the others coming.
        """

        def timed(span: _Span) -> bool:
            return ca.depends_on(column(span.ends), time)

        def ends(span: _Span) -> list[ca.SX]:
            pairs = (self.later, self._inputs), (self._inputs, self.later)
            return [ca.substitute(span.ends[0], *pair) for pair in pairs]

        found = [ca.SX(0)]
        narrow = [step for step in self._narrow if not in_time_only or timed(step[0])]
        for span, size in narrow + [step for step in self._steps if timed(step[0])]:
            (lower, upper), seen = span.ends, ca.fmax(*map(ca.fabs, ends(span)))
            if not size.is_zero():
                found.append(upper - lower > ca.fmax(seen, size) / 2)
            elif span.bends or not span.tight:
                found.append(ca.fmax(upper, -lower) > 2 * seen + 1e-30)
        for gap in self._kinks:
            if timed(gap) or (gap.bends and not in_time_only):
                first, last = ends(gap)
                found.append(ca.logic_and(gap.ends[0] * gap.ends[1] < 0, first * last > 0))
        for chain in self._chains:
            if not in_time_only or timed(chain[0]):
                found.append(sum(gap.ends[0] * gap.ends[1] < 0 for gap in chain) > 2)
        return reduce(ca.logic_or, found)

    def _apply(self, operation: int, *operands: _Span) -> _Span:
        varying = [len(each.ends) > 1 for each in operands]
        if operation == ca.OP_DIV and varying[1]:
            return self._apply(ca.OP_MUL, operands[0], self._apply(ca.OP_INV, operands[1]))
        found = _enclose(operation, operands)
        if not any(varying):
            return found
        if operation in _CLIPPING and any(each.tabled for each in operands):
            return found._replace(tabled=True)
        constant = next((each.ends[0] for each in operands if len(each.ends) == 1), ca.SX(0))
        gentle = operation in _POWERS and not varying[1] and constant.is_constant()
        if operation in _SIGMOIDS:
            self._steps.append((found, ca.SX(1)))
            self._narrow.append(self._steps[-1])
        elif operation in {ca.OP_EXP, ca.OP_INV} | _POWERS:
            # A low power makes no pulse, and its size may be all rounding.
            self._steps += [(found, ca.SX(0))] * (not (gentle and 0 < float(constant) < 20))
            if operation == ca.OP_EXP and operands[0].bends:
                self._narrow.append(self._steps[-1])
            elif operation == ca.OP_EXP and operands[0].linear:  # as in a logistic function
                self._narrow.append((_enclose(ca.OP_ATAN, operands), ca.SX(2)))
        elif operation in _KINKS:
            gap = operands[0] if len(operands) == 1 else _enclose(ca.OP_SUB, operands)
            self.corners.append(gap.ends[0])
            self._kinks += [gap] * (gap.tight and not gap.linear)
            if operation == ca.OP_FABS and gap.linear:
                self._straight[frozenset(map(str, ca.symvar(gap.ends[0])))].append(gap)
            self._steps += [(found, ca.fabs(constant))] * (not constant.is_zero())
        return found


def _enclose(operation: int, operands: tuple[_Span, ...]) -> _Span:
    varying = [len(each.ends) > 1 for each in operands]
    scales = operation in (ca.OP_MUL, ca.OP_DIV, ca.OP_IF_ELSE_ZERO) and not all(varying)
    sums = operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE)
    if not any(varying) or ((sums or scales) and all(each.linear for each in operands)):
        sides = (0, -1) if any(varying) else (0,)
        return _Span(
            tuple(apply_operation(operation, *(x.ends[k] for x in operands)) for k in sides)
        )
    candidates = [list(each.ends) for each in operands]
    turning = varying[0] and (operation in _TURN_AT_ZERO or operation in _FIRST_TURN)
    if turning:
        lower, upper = ca.fmin(*operands[0].ends), ca.fmax(*operands[0].ends)
        turns = [ca.SX(0)]
        if (first := _FIRST_TURN.get(operation)) is not None:
            turns = [first + math.pi * (ca.ceil((lower - first) / math.pi) + k) for k in (0, 1)]
        candidates[0] += [ca.fmin(ca.fmax(turn, lower), upper) for turn in turns]
    values = [apply_operation(operation, *each) for each in product(*candidates)]
    tight = sum(varying) == 1 and all(each.tight for each in operands)
    bends = (turning and operation != ca.OP_INV) or any(each.bends for each in operands)
    bends |= operation == ca.OP_MUL and all(varying) and all(each.linear for each in operands)
    return _Span((reduce(ca.fmin, values), reduce(ca.fmax, values)), False, tight, bends)
