"""Turning a role into Pyomo components."""

import math
from collections.abc import Callable, Sized
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.var import ScalarVar
from pyomo.core.expr.numeric_expr import NPV_MaxExpression, NPV_MinExpression
from pyomo.dae import DerivativeVar

from ..timeseries import names
from ..timeseries.bounds import SIDES, Bounds, bounds_at, read_bounds, varies
from ..timeseries.errors import ModelError, number, positive, within_size
from ..timeseries.signals import Signal, SignalLike, signal
from . import domains, rules, units
from .roles import Delay, Free, Implied, Role, Steady, middle

_NONE = (-math.inf, math.inf)


@dataclass(frozen=True)
class Member:
    """What a role says about one member that its Pyomo variable cannot hold."""

    nominal: float | None
    signal: SignalLike | None  # a guess, a disturbance's value, or a delay's history
    in_force: float | None  # a control's value before the start
    steady: bool
    implied: bool
    delay: float
    bounds: Bounds  # the signal on each side, or None
    values: tuple[float, ...] | None = None  # those that a control is restricted to
    length: tuple[str, tuple] | None = None  # a delay's parameter: its name in the block, its index


@dataclass(frozen=True)
class Declaration:
    """A role as a process remembers it. Other bounds and values live in the Pyomo variable."""

    kind: str
    units: str
    members: dict[tuple, Member]
    source: str | None  # what a delay delays, by its name within the same block


class _Scalar(ScalarVar):
    """Unlike Pyomo's own, it can be a dictionary's key, as in `parameters={m.k: 2}`."""

    __hash__ = object.__hash__


def declaration(variable: Any) -> Declaration | None:
    """The role behind a Pyomo variable, if it has one."""
    return getattr(variable.parent_block(), "_declarations", {}).get(variable.local_name)


def time_set(m: Any) -> Any:
    """A process's `t`, even where an adopted model has that name for something else."""
    return m.model().component("t")


def derivative_name(name: str) -> str:
    """The name of the component that holds a state's derivative in physical time."""
    return f"_{name}_der"


def declare(m: Any, name: str, role: Role) -> Declaration:
    """Add the components for `role` to the process `m`."""
    sets, written, source = list(role.sets), role.given.get("units"), None
    if isinstance(role, Delay):
        origin, declared = _source(m, name, role)
        sets, written = list(origin.index_set().subsets()), written or declared.units
        source = origin.getname(fully_qualified=True, relative_to=m)
    sets = [index for index in sets if index is not time_set(m)]
    count = math.prod(len(index) for index in sets if isinstance(index, Sized))
    within_size(count, f"'{name}'", "Use smaller index sets")
    over = sets if role.kind == "parameter" else [*sets, time_set(m)]
    unit = units.parse(written, f"'{name}'")
    variable = (pyo.Var if over else _Scalar)(*over, units=unit, doc=role.given.get("doc"))
    m.add_component(name, variable)
    points: dict[tuple, list] = {}
    for data in variable.values():
        points.setdefault(names.split_index(data)[0], []).append(data)
    try:
        given = {key: _spread(role, key, list(points), name) for key in role.given}
        members = {
            index: _set_up(role.kind, f"'{names.member_name(name, index)}'", data, given, index)
            for index, data in points.items()
        }
    except ModelError:
        m.del_component(variable)
        raise
    if role.kind == "state":
        _add_derivative(m, name, variable, unit)
    return Declaration(role.kind, units.text(written), members, source)


def _source(m: Any, name: str, role: Delay) -> tuple[Any, Declaration]:
    origin = m.find_component(role.source) if isinstance(role.source, str) else role.source
    ours = isinstance(origin, pyo.Var) and origin.model() is m.model()
    declared = declaration(origin) if ours else None
    if declared is None or declared.kind in ("parameter", "delay"):
        raise ModelError(
            f"'{name}' delays '{getattr(role.source, 'name', role.source)}', which is not a state, "
            "an algebraic or an input of this process. Pass a whole one, as in ocp.Delay(m.u, 2). "
            "To delay an expression, make it an ocp.Algebraic."
        )
    return origin, declared


def _length(m: Any, given: Any, index: tuple, what: str) -> tuple[float, tuple[str, tuple] | None]:
    """The length of a delay: a number, or else which parameter it is."""
    if not hasattr(given, "is_expression_type"):
        if isinstance(given, Free):
            raise ModelError(
                f"The length of {what} is an ocp.Free. Declare m.lag = "
                "ocp.Parameter(ocp.Free(...)), and give m.lag."
            )
        if (length := number(given, f"The length of {what}")) < 0:
            raise ModelError(f"The length of {what} is {length:g}. Give one that is not negative.")
        return length, None
    whole = given.parent_component() if hasattr(given, "parent_component") else None
    declared = declaration(whole) if isinstance(whole, pyo.Var) else None
    if (
        whole is None
        or not declared
        or declared.kind != "parameter"
        or whole.model() is not m.model()
    ):
        raise ModelError(
            f"The length of {what} is '{given}', which is not an ocp.Parameter of this process. "
            "Give a number or one parameter: a length cannot be a formula or vary in time."
        )
    own = index if given.is_indexed() else names.split_index(given)[0]
    if own not in declared.members:
        raise ModelError(
            f"The length of {what} is '{given}', which has other indices. Give one member of it, "
            "or a dictionary by index."
        )
    return 0.0, (whole.getname(fully_qualified=True, relative_to=m), own)


def _spread(role: Role, key: str, indices: list[tuple], name: str) -> dict[tuple, Any]:
    """One argument of a role, for each index."""
    value = role.given[key]
    if indices == [()] or key in ("units", "doc") or (key == "domain" and hasattr(value, "dimen")):
        return dict.fromkeys(indices, value)
    if hasattr(value, "items") and not hasattr(value, "is_expression_type"):
        spread = {k if isinstance(k, tuple) else (k,): v for k, v in value.items()}
        for index in spread.keys() - set(indices):
            known = names.listing([",".join(map(repr, other)) for other in indices])
            raise ModelError(
                f"'{key}' of '{name}' has the index {','.join(map(repr, index))}, which is not "
                f"in its set. Use: {known}."
            )
        return spread
    listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    if listed and key not in ("bounds", "values"):
        if len(value) != len(indices):
            raise ModelError(
                f"'{key}' of '{name}' has {len(value)} values for {len(indices)} members. "
                "Give one for each, or a dictionary by index."
            )
        return dict(zip(indices, value, strict=True))
    if callable(value) and value is not Steady and key in ("initial", "bounds", "nominal"):
        return {index: value(*index) for index in indices}
    return dict.fromkeys(indices, value)


def _set_up(kind: str, what: str, points: list, arguments: dict, index: tuple) -> Member:
    given = {key: spread.get(index) for key, spread in arguments.items()}
    sides, bounds = _read_sides(kind, what, given.get("bounds"), points[0].get_units())
    for data in points:
        _bound(data, sides)
    values = domains.restrict(points, given.get("domain"), given.get("values"), what)
    curve = in_force = nominal = None
    if given.get("nominal") is not None:
        nominal = positive(given["nominal"], f"The nominal size of {what}")
    if given.get("guess") is not None:
        curve = signal(given["guess"], f"The guess of {what}")
    if kind in ("parameter", "disturbance") and given["value"] is None:
        raise ModelError(f"{what} has no value. Give one, as in ocp.{kind.title()}(2.0).")
    steady = kind == "state" and is_steady(given["initial"])
    delay, length = _length(points[0].parent_block(), given.get("length", 0.0), index, what)
    if steady:
        guess = getattr(given["initial"], "guess", None)
        guess = middle(*bounds) if guess is None else number(guess, f"The guess of {what}")
        points[0].set_value(guess, skip_validation=True)
    elif kind == "delay" and given["history"] is not None:
        curve = signal(given["history"], f"The history of {what}")
    elif kind == "disturbance":
        curve = signal(given["value"], f"The value of {what}")
    elif kind == "parameter":
        _fix_or_free(points[0], given["value"], f"The value of {what}", sides, bounds)
    elif kind == "state" and given["initial"] is not None:
        _fix_or_free(points[0], given["initial"], f"The initial value of {what}", sides, bounds)
    elif kind == "control" and given["initial"] is not None:
        in_force = number(given["initial"], f"The initial value of {what}")
    implied = isinstance(given.get("initial"), Implied)
    lower, upper = (side if _is_signal(side) else None for side in sides)
    return Member(nominal, curve, in_force, steady, implied, delay, (lower, upper), values, length)


def _is_signal(side: Any) -> bool:
    return callable(side) and not hasattr(side, "is_expression_type")


def _read_sides(kind: str, what: str, given: Any, unit: Any) -> tuple[list, tuple[float, float]]:
    """Each bound as a number, a signal or an expression of Params; and both at time zero."""
    if _is_signal(given):
        raise ModelError(
            f"The bounds of {what} are one function or signal. Give (lower, upper), "
            "of which either may be a signal, as in bounds=(0, lambda time: 1 + time)."
        )
    formulas = {}
    if isinstance(given, tuple | list) and len(given) == 2:
        for k, side in enumerate(given):
            if isinstance(side, pyo.Component) or hasattr(side, "is_expression_type"):
                formulas[k] = _plain(side, unit, f"The {SIDES[k]} bound of {what}")
        given = [pyo.value(formulas[k]) if k in formulas else given[k] for k in (0, 1)]
    bounds = read_bounds(given, what)
    if kind == "parameter" and varies(bounds):
        raise ModelError(f"{what} is constant in time, so its bounds are too. Give numbers.")
    lower, upper = bounds_at(bounds, 0.0, what).tolist() if varies(bounds) else bounds
    return [formulas.get(k, side) for k, side in enumerate(bounds)], (lower, upper)


def _plain(side: Any, unit: Any, what: str) -> Any:
    """A bound that is written in Params, as a pure number of the variable's units."""
    if side.is_indexed() or side.is_potentially_variable():
        raise ModelError(
            f"{what} is '{side}', which is not one Param. Give a number, a signal or a mutable "
            "pyo.Param, or relate the two by an inequality in pyo.Constraint(m.t, rule=...)."
        )
    with rules.explained(what):
        own = pyo.units.get_units(side) if unit is not None else None
        if own is not None and str(own) != "dimensionless":
            side = pyo.units.convert(side, unit) / unit
        pyo.value(side)
    return side


def is_steady(value: Any) -> bool:
    """Whether an initial value asks for a steady state."""
    named = type(value) is str and value == "steady"
    return named or value is Steady or isinstance(value, Steady)


def _fix_or_free(data: Any, value: Any, what: str, sides: list, now: tuple[float, float]) -> None:
    if isinstance(value, Free):
        guess = value.resolve(what, now)[2]
        numbers = [s if isinstance(s, float) else _NONE[k] for k, s in enumerate(sides)]
        found: list = list(value.resolve(what, (numbers[0], numbers[1]))[:2])
        for k, extreme in enumerate((NPV_MaxExpression, NPV_MinExpression)):
            if hasattr(sides[k], "is_expression_type"):
                found[k] = extreme((sides[k], found[k]))
        _bound(data, found)
        data.set_value(guess, skip_validation=True)
    else:
        data.fix(number(value, what), skip_validation=True)


def _bound(data: Any, sides: list) -> None:
    """Pyomo gets an infinite bound in a signal's place, so that `setlb` and `setub` replace it."""
    for side, absent, assign in zip(sides, _NONE, (data.setlb, data.setub), strict=True):
        if hasattr(side, "is_expression_type"):
            assign(side if data.get_units() is None else side * data.get_units())
        else:
            assign(absent if callable(side) else side if math.isfinite(side) else None)


def signal_bounds(data: Any, member: Member) -> Bounds:
    """The signal on each side of a variable that still holds, or None."""
    found, domain = [], data.domain.bounds()
    for k, (side, mark) in enumerate(zip(member.bounds, (data.lower, data.upper), strict=True)):
        if side is not None and domain[k] is not None and hasattr(mark, "args"):
            # Pyomo gives the tighter of the variable's own bound and its domain's.
            side, mark = _tightened(side, (max, min)[k], domain[k]), mark.args[0]
        found.append(side if type(mark) is float and mark == _NONE[k] else None)
    return found[0], found[1]


def _tightened(side: Callable, tighter: Callable, limit: float) -> Callable:
    if isinstance(side, Signal) and all(tighter(each, limit) == each for each in side.values):
        return side
    return lambda time: tighter(float(side(time)), limit)


def _add_derivative(m: Any, name: str, variable: Any, unit: Any) -> None:
    # m.t runs from 0 to 1 whatever the horizon, so Pyomo's derivative is not the physical one.
    derivative = DerivativeVar(variable, wrt=time_set(m), units=unit)
    m.add_component(f"_{name}_dt", derivative)

    def physical(block: Any, *index: Any) -> Any:
        return block.component(f"_{name}_dt")[index] / block._horizon

    m.add_component(derivative_name(name), pyo.Expression(variable.index_set(), rule=physical))
