"""The parts of a model that hold no free variable, evaluated anew for each solve."""

import math
from typing import Any

from pyomo.core.expr import Expr_ifExpression, ProductExpression


class Numbers:
    """A table of values. A slot holds a literal, a component's value or an operation on slots."""

    def __init__(self) -> None:
        self.values: list[float] = []
        # The source and the operands of each slot that can change, in order of evaluation.
        self.sources: dict[int, tuple[Any, list[int]]] = {}
        self._answers: dict[tuple[int, float], bool] = {}

    def literal(self, value: float) -> int:
        """The slot of a value that never changes."""
        self.values.append(value)
        return len(self.values) - 1

    def add(self, source: Any, operands: list[int]) -> int:
        """The slot of a parameter, of a fixed variable or of an operation on other slots."""
        slot = self.literal(self._evaluate(source, operands))
        if not operands or any(operand in self.sources for operand in operands):
            self.sources[slot] = source, operands
        return slot

    def equals(self, slot: int, value: float) -> bool:
        """Whether a slot has this value, even NaN. `refresh` tells when the answer has changed."""
        answer = _same(self.values[slot], value)
        if slot in self.sources:
            self._answers[slot, value] = answer
        return answer

    def refresh(self) -> bool:
        """Read the model's values again. Returns whether the answers of `equals` still hold."""
        values = self.values
        for slot, (source, operands) in self.sources.items():
            values[slot] = self._evaluate(source, operands)
        return all(_same(values[k], value) == old for (k, value), old in self._answers.items())

    def fault(self, slot: int) -> str:
        """Why a slot is NaN, and what to do about it."""
        while slot in self.sources:
            source, operands = self.sources[slot]
            if not operands:
                return f"'{source.name}', which has no value. Set one"
            undefined = [operand for operand in operands if math.isnan(self.values[operand])]
            if not undefined:
                shown = ", ".join(f"{self.values[operand]:g}" for operand in operands)
                return (
                    f"{source.getname()}({shown}), which is undefined. "
                    "Check its parameters and fixed variables"
                )
            slot = undefined[0]
            if isinstance(source, Expr_ifExpression) and slot != operands[0]:
                slot = operands[1] if self.values[operands[0]] else operands[2]
        return "a constant that is NaN. Give a number"

    def _evaluate(self, source: Any, operands: list[int]) -> float:
        # NaN is no error yet: it may stand in a branch that is not taken, or beside a zero.
        values = [self.values[operand] for operand in operands]
        try:
            if not operands:
                return float(source(exception=False))
            if 0 in values and isinstance(source, ProductExpression):
                return 0.0
            if isinstance(source, Expr_ifExpression) and not math.isnan(values[0]):
                return values[1] if values[0] else values[2]
            if any(map(math.isnan, values)):  # which a comparison, min or max would hide
                return math.nan
            return float(source._apply_operation(values))
        except (ArithmeticError, TypeError, ValueError):
            return math.nan


def _same(one: float, other: float) -> bool:
    return one == other or (math.isnan(one) and math.isnan(other))
