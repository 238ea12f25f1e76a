"""Cost and constraint blocks. A block holds no state, so it can serve many problems."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import pyomo.environ as pyo
from pyomo.core.expr import RelationalExpression

from ..models import rules
from ..models.relations import Relation, is_constant, present_value, relations
from ..models.roles import middle
from ..timeseries import names, signals
from ..timeseries.errors import ModelError, choice, interval, number, positive, whole
from .moves import Move, SwitchRule
from .terms import Constraint, Cost, Terms


class Block(ABC):
    """A part of an optimal-control problem. One that is `over` "final" counts only at the end."""

    over: ClassVar[Any] = None

    @abstractmethod
    def add_to(self, terms: Terms, name: str) -> None:
        """Add this block's terms, under the name that it has in the problem."""


@dataclass(frozen=True, eq=False)
class _RuleBlock(Block):
    rule: Callable

    def __post_init__(self) -> None:
        require_rule(self, self.rule)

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
    """The final time, or a phase's duration, times `weight`."""

    weight: float = 1.0
    over = "final"

    def add_to(self, terms: Terms, name: str) -> None:
        self.add_since(terms, name, terms.start.upper > 0)

    def add_since(self, terms: Terms, name: str, own_start: bool) -> None:
        """Add the time since the phase's own start, or else since time zero."""
        if not (terms.horizon.free or (terms.start.free and not own_start)):
            raise ModelError(
                f"'{name}' minimises the final time, but the horizon is fixed. "
                "Write horizon=ocp.Free(lower, upper)."
            )
        weight = terms.weight(name, _weight(self.weight, name))
        now = terms.structure.time
        elapsed = now - terms.structure.first[id(now)] if own_start else now
        terms.penalise(name, "final", weight * elapsed)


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
        _add_relations(terms, name, self._result(terms, name), self.over, self.soft)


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


@dataclass(frozen=True, eq=False)
class _Point(Block):
    time: float
    rule: Callable
    over = "point"

    def __post_init__(self) -> None:
        require_rule(self, None if callable(self.time) else self.rule, "time, ")
        if number(self.time, f"The time of a {type(self).__name__}") < 0:
            raise ModelError(
                f"The time of a {type(self).__name__} is {self.time:g}. Give a time from 0 on."
            )


class PointCost(_Point):
    """`rule(m, t)` at one physical `time`. Where something jumps then, the later value counts."""

    def add_to(self, terms: Terms, name: str) -> None:
        body = rules.quantity(terms.structure.evaluate(self.rule, f"'{name}'"), f"'{name}'")
        time = terms.point(name, float(self.time))
        terms.costs.append(Cost(name, "point", terms.weight(name, 1.0) * body, time))


@dataclass(frozen=True, eq=False)
class PointConstraint(_Point):
    """A waypoint: a relation, or a list of them, at one physical `time`.

    With `soft=weight` it is a cost instead: the weighted squared violation.
    """

    soft: float | None = None

    def add_to(self, terms: Terms, name: str) -> None:
        result = terms.structure.evaluate(self.rule, f"'{name}'")
        _add_relations(terms, name, result, "point", self.soft, terms.point(name, float(self.time)))


class Periodic(Block):
    """The named states, by default all, end as they start. Initial values become decisions.

    A delay reads the end of the cycle in place of its history, unless it delays a disturbance.
    """

    over = "final"

    def __init__(self, *states: Any) -> None:
        listed = [
            s for each in states for s in (each if isinstance(each, list | tuple) else [each])
        ]
        self.states = tuple(map(names.name_of, listed))

    def __repr__(self) -> str:
        return f"Periodic({', '.join(map(repr, self.states))})"

    def add_to(self, terms: Terms, name: str) -> None:
        self.close(terms, name, self.free(terms, name, closes=not terms.receding))

    def free(self, terms: Terms, name: str, closes: bool = False) -> list[str]:
        """Make the initial values decisions, unless a plant or a phase gives them. Returns them.

        Delays can go round only if the cycle `closes` within these terms.
        """
        structure = terms.structure
        known = [state.name for state in structure.with_role("state")]
        kind = f"state for '{name}'"
        chosen = names.several(self.states or known, known, kind, structure.aliases)
        for delay in [*terms.delayed_controls, *terms.delayed_states]:
            if not closes or len(chosen) < len(known) or terms.integers:
                raise ModelError(
                    f"'{name}' can make the history of the delay '{delay.name}' periodic only in "
                    "one phase that is solved once, with all states periodic and no integer "
                    "control. Model the delay as a chain of states, or optimise several periods."
                )
            structure.variables[delay.name] = replace(delay, value=0.0, cyclic=True)
        for state in (structure.variables[each] for each in chosen):
            if not (terms.receding or state.free):
                structure.starts = []  # an adopted model's initial conditions
                value = middle(*state.bounds_at(0.0)) if state.value is None else state.value
                freed = replace(state, value=value, free=state.bounds, steady=False, implied=False)
                structure.variables[state.name] = freed
        for state in structure.with_role("state"):
            if state.implied and not structure.starts:
                raise ModelError(
                    f"'{name}' sets aside the adopted model's initial conditions, so "
                    f"'{state.name}' has none. Make it periodic too, or give from_pyomo its value."
                )
        return chosen

    def close(self, terms: Terms, name: str, chosen: list[str]) -> None:
        """Add that some states end at their initial values."""
        structure = terms.structure
        for state in (structure.variables[each] for each in chosen):
            gap = state.data - structure.first[id(state.data)]
            terms.constrain(Relation(f"{name}[{state.name}]", gap, (0.0, 0.0)), "final")


@dataclass(frozen=True, eq=False)
class MinimumDwell(Block):
    """Once switched, an integer `control` stays for `time`. The horizon may end sooner."""

    control: Any
    time: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "control", names.name_of(self.control))

    def add_to(self, terms: Terms, name: str) -> None:
        for control, time in _per_integer(terms, name, self.control, self.time).items():
            if (dwell := number(time, f"The time of '{name}'")) < 0:
                raise ModelError(f"The time of '{name}' is {time}. Give one that is not negative.")
            terms.switch_rules.append(SwitchRule(name, control, dwell=dwell))


@dataclass(frozen=True, eq=False)
class SwitchLimit(Block):
    """An integer `control` switches at most `count` times, counted from its `initial` if any."""

    control: Any
    count: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "control", names.name_of(self.control))

    def add_to(self, terms: Terms, name: str) -> None:
        for control, count in _per_integer(terms, name, self.control, self.count).items():
            most = whole(count, f"The count of '{name}'", least=0)
            terms.switch_rules.append(SwitchRule(name, control, count=most))


def require_rule(block: Block, rule: Any, before: str = "") -> None:
    """Refuse what is not a function as a block's rule, which follows the arguments `before`."""
    if not callable(rule) or hasattr(rule, "is_expression_type"):
        kind = type(block).__name__
        raise ModelError(f"{kind} takes a rule. Write ocp.{kind}({before}lambda m, t: ...).")


def _add_relations(
    terms: Terms, name: str, result: Any, over: str, soft: float | None, time: float = math.nan
) -> None:
    """Add what a constraint's rule returned."""
    several = isinstance(result, tuple) and isinstance(result[0], RelationalExpression)
    if several or isinstance(result, list):
        found = [r for k, part in enumerate(result) for r in relations(f"{name}[{k}]", part)]
    else:
        found = [] if result is pyo.Constraint.Skip else relations(name, result)
    for relation in found:
        if soft is None:
            terms.constrain(relation, over, time)
        else:
            weight = terms.weight(name, positive(soft, f"The soft weight of '{name}'"))
            penalty = weight * _squared_violation(relation)
            terms.penalise(name, "integral" if over == "path" else over, penalty, time)


def _per_integer(terms: Terms, name: str, control: Any, value: Any) -> dict[str, Any]:
    found = _per_control(terms, name, control, value)
    for each in found:
        if not terms.structure.variables[each].values:
            raise ModelError(
                f"'{name}' limits the switches of '{each}', which is continuous. Declare it with "
                "domain=pyo.Binary or values=[...], or use ocp.RateLimit."
            )
    return found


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
