"""Cost and constraint blocks. A block holds no state, so it can serve many problems."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import pyomo.environ as pyo
from pyomo.core.expr import RelationalExpression

from ..models import rules
from ..models.relations import Relation, is_constant, present_value, relations
from ..timeseries import names, signals
from ..timeseries.errors import ModelError, choice, interval, number, positive
from .moves import Move
from .terms import Constraint, Cost, Terms


class Block(ABC):
    """A part of an optimal-control problem."""

    @abstractmethod
    def add_to(self, terms: Terms, name: str) -> None:
        """Add this block's terms, under the name that it has in the problem."""


@dataclass(frozen=True, eq=False)
class _RuleBlock(Block):
    rule: Callable
    over: ClassVar[Any]

    def __post_init__(self) -> None:
        if not callable(self.rule) or hasattr(self.rule, "is_expression_type"):
            kind = type(self).__name__
            raise ModelError(f"{kind} takes a rule. Write ocp.{kind}(lambda m, t: ...).")

    def _result(self, terms: Terms, name: str) -> Any:
        return terms.structure.evaluate(self.rule, f"'{name}'", final=self.over == "final")


class _Cost(_RuleBlock):
    def add_to(self, terms: Terms, name: str) -> None:
        body = rules.quantity(self._result(terms, name), f"'{name}'")
        terms.costs.append(Cost(name, self.over, terms.weight(name, 1.0) * body))


class IntegralCost(_Cost):
    """The integral of `rule(m, t)` over the horizon."""

    over = "integral"


class FinalCost(_Cost):
    """`rule(m, t)` at the final time."""

    over = "final"


class SampleCost(_Cost):
    """The sum of `rule(m, t)` over the ends of the control intervals."""

    over = "samples"


@dataclass(frozen=True)
class MinimumTime(Block):
    """The final time, times `weight`."""

    weight: float = 1.0

    def add_to(self, terms: Terms, name: str) -> None:
        if not terms.horizon.free:
            raise ModelError(
                f"'{name}' minimises the final time, but the horizon is fixed. "
                "Write horizon=ocp.Free(lower, upper)."
            )
        weight = terms.weight(name, _weight(self.weight, name))
        terms.penalise(name, "final", weight * terms.structure.time)


@dataclass(frozen=True, eq=False)
class Tracking(Block):
    """`weight` times the squared error of `target` from a signal, integrated or at the samples.

    The target is a variable or a named expression. For an indexed one, `reference` and
    `weight` may be dictionaries by index.
    """

    target: Any
    reference: Any
    weight: Any = 1.0
    _: KW_ONLY
    at: str = "integral"

    def __post_init__(self) -> None:
        choice(self.at, ("integral", "samples"), "'at' of Tracking")
        # A name does not hold on to a model, which another process may be unable to receive.
        object.__setattr__(self, "target", names.name_of(self.target))

    def add_to(self, terms: Terms, name: str) -> None:
        structure = terms.structure
        known = {v.name: v.data for v in structure.variables.values()} | structure.expressions
        kind = f"variable for '{name}' to track"
        weights = names.assign(self.target, self.weight, known, kind, structure.aliases)
        references = names.assign(self.target, self.reference, known, kind, structure.aliases)
        for target, value in references.items():
            signal = signals.signal(value, f"The reference of '{name}'")
            error = known[target] - terms.reference(name, target, signal, self.at == "samples")
            weight = terms.weight(name, _weight(weights.get(target), name), target)
            terms.penalise(name, self.at, weight * error**2)


@dataclass(frozen=True, eq=False)
class MovePenalty(Block):
    """`weight` times the sum of squared moves, the first counted from the input in force."""

    control: Any
    weight: Any = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "control", names.name_of(self.control))

    def add_to(self, terms: Terms, name: str) -> None:
        for control, weight in _per_control(terms, name, self.control, self.weight).items():
            terms.penalise_moves(name, control, _weight(weight, name))


@dataclass(frozen=True, eq=False)
class _Constraint(_RuleBlock):
    soft: float | None = None

    def add_to(self, terms: Terms, name: str) -> None:
        result = self._result(terms, name)
        several = isinstance(result, tuple) and isinstance(result[0], RelationalExpression)
        if several or isinstance(result, list):
            found = [r for k, part in enumerate(result) for r in relations(f"{name}[{k}]", part)]
        else:
            found = [] if result is pyo.Constraint.Skip else relations(name, result)
        for relation in found:
            if self.soft is None:
                terms.constrain(relation, self.over)
            else:
                weight = terms.weight(name, positive(self.soft, f"The soft weight of '{name}'"))
                over = "integral" if self.over == "path" else "final"
                terms.penalise(name, over, weight * _squared_violation(relation))


class PathConstraint(_Constraint):
    """A relation, or a list of them, at every instant.

    With `soft=weight` it is a cost instead: the weighted integral of the squared violation.
    """

    over = "path"


class FinalConstraint(_Constraint):
    """A relation, or a list of them, at the final time.

    With `soft=weight` it is a cost instead: the weighted squared violation.
    """

    over = "final"


@dataclass(frozen=True, eq=False)
class IntegralConstraint(_RuleBlock):
    """A budget: the integral of `rule(m, t)` lies within `bounds`."""

    bounds: tuple[float | None, float | None]
    over = "integral"

    def add_to(self, terms: Terms, name: str) -> None:
        body = rules.quantity(self._result(terms, name), f"'{name}'")
        given = self.bounds
        if isinstance(given, tuple | list) and all(map(is_constant, given)):
            given = tuple(map(present_value, given))
        bounds = interval(given, f"'{name}'")
        terms.constraints.append(Constraint(name, "integral", body, bounds))


@dataclass(frozen=True, eq=False)
class RateLimit(Block):
    """The most that a control may change per unit time: a number, or `(down, up)`."""

    control: Any
    rate: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "control", names.name_of(self.control))

    def add_to(self, terms: Terms, name: str) -> None:
        for control, rate in _per_control(terms, name, self.control, self.rate).items():
            down, up = rate if isinstance(rate, tuple | list) and len(rate) == 2 else (rate, rate)
            down, up = (
                math.inf if side in (None, math.inf) else number(side, f"The rate of '{name}'")
                for side in (down, up)
            )
            if up < 0:
                raise ModelError(
                    f"The rate of '{name}' is {rate}. Give its size, or (down, up) in that order."
                )
            terms.moves.append(Move(name, control, bounds=(-abs(down), up)))


def _per_control(terms: Terms, name: str, control: Any, value: Any) -> dict[str, Any]:
    known = [variable.name for variable in terms.structure.with_role("control")]
    return names.assign(control, value, known, f"control for '{name}'", terms.structure.aliases)


def _weight(weight: Any, name: str) -> float:
    if number(weight, f"The weight of '{name}'") < 0:
        raise ModelError(
            f"The weight of '{name}' is {weight}. Give one that is not negative: "
            "a penalty counts against the objective in either sense."
        )
    return float(weight)


def _squared_violation(relation: Relation) -> Any:
    body, (lower, upper) = relation.body, relation.bounds
    if lower == upper:
        return (body - upper) ** 2
    excesses = [lower - body] if math.isfinite(lower) else []
    excesses += [body - upper] if math.isfinite(upper) else []
    return sum(((excess + abs(excess)) / 2) ** 2 for excess in excesses)
