"""Which of Pyomo's components and domains a process can have. Any other is refused by name."""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from ..timeseries import names
from ..timeseries.errors import ModelError
from .declare import declaration, time_set

SETS = (pyo.Set, pyo.RangeSet, pyo.SetOf, ContinuousSet)
SCALARS = (pyo.Var, DerivativeVar, pyo.Param, pyo.Expression, pyo.Constraint)
COSTS = (pyo.Objective, Integral)
# These add no relation to a model. The last two are refused in a formula that uses them.
PASSIVE = (pyo.Suffix, pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction, pyo.BooleanVar)
_KNOWN = (*SETS, *SCALARS, *COSTS, *PASSIVE, pyo.Block)

_CHOICE = "Deactivate it, and write the choice with pyo.Expr_if."
_REMEDIES = {
    "Arc": "Apply pyo.TransformationFactory('network.expand_arcs') first.",
    "Complementarity": "Deactivate it, and write both inequalities and a bound on their product.",
    "Connector": "Use a Port, or equate the variables in a pyo.Constraint.",
    "Disjunct": _CHOICE,
    "Disjunction": _CHOICE,
    "LogicalConstraint": _CHOICE,
    "Piecewise": "Write the function as ocp.Lookup(x, y, kind='linear').",
}
SECOND_DERIVATIVE = (
    "is a second derivative in time. Add a state for the rate, with one equation that sets the "
    "first derivative to it and one for its own derivative."
)


def is_active(data: Any) -> bool:
    """Whether a component, or a member of one, and every block above it are active."""
    return data is None or (getattr(data, "active", True) and is_active(data.parent_block()))


def is_port(component: Any) -> bool:
    """Whether a component is a port, which only gives variables other names."""
    return component.ctype.__name__ == "Port"


def is_known(component: Any) -> bool:
    """Whether a process has a meaning for this type of component."""
    if isinstance(component, pyo.Piecewise):  # a convex one is only inequalities
        inner = [part for block in component.values() for part in block.component_objects()]
        variables = [data for part in inner if part.ctype is pyo.Var for data in part.values()]
        return all(map(is_known, inner)) and all(data.is_continuous() for data in variables)
    if component.ctype is pyo.Suffix:  # under this name it declares special ordered sets
        return component.local_name != "sosno" or not len(component)
    return component.ctype in _KNOWN or is_port(component)


def require_known(component: Any) -> None:
    """Refuse a component of any other type, unless it is deactivated."""
    indexed = getattr(component, "is_indexed", bool)()
    if is_known(component) or not is_active(component):
        return
    if indexed and len(component) and not any(map(is_active, component.values())):
        return
    kind = _kind(component)
    # A Disjunction is what its author thinks of, though its Disjuncts are declared first.
    for other in component.parent_block().component_objects(active=True):
        if kind == "Disjunct" and _kind(other) == "Disjunction":
            require_known(other)
    remedy = _REMEDIES.get(kind, "Deactivate it, or write it as algebraic constraints.")
    raise ModelError(f"A process cannot use the {kind} '{component.name}'. {remedy}")


def require_continuous(data: Any, name: str) -> None:
    """Refuse a variable whose domain is not one interval of the real numbers."""
    if not data.is_continuous():
        raise ModelError(
            f"'{name}' is not continuous: its domain is {data.domain}. Only a control can be "
            "an integer, at all times. Make it one, fix it, or relax its domain to pyo.Reals."
        )


def check_process(process: Any) -> None:
    """Refuse any component of a process that would not be honoured."""
    for component in process.component_objects(active=True):
        require_known(component)
        if component.ctype is DerivativeVar and is_second_derivative(component):
            raise ModelError(f"'{component.name}' {SECOND_DERIVATIVE}")
        if remedy := _misplaced(component, process):
            kind = _kind(component)
            raise ModelError(f"A process cannot use the {kind} '{component.name}'. {remedy}")


def is_second_derivative(derivative: Any) -> bool:
    """Whether a `DerivativeVar` differentiates twice in time, at once or through another."""
    order, component = 0, derivative
    while isinstance(component, DerivativeVar):
        order += sum(map(names.is_time, component.get_continuousset_list()))
        component = component.get_state_var()
    return order > 1


def _misplaced(component: Any, process: Any) -> str | None:
    """The remedy, if a process writes this component in another way."""
    kind, ours = component.ctype, component.local_name.startswith("_")
    timed = hasattr(component, "index_set") and names.time_position(component) is not None
    if kind is DerivativeVar and not (ours and declaration(component.get_state_var())):
        return "Declare an ocp.State and use m.ode or m.der."
    roleless = kind is pyo.Var and not ours and declaration(component) is None
    if roleless and (timed or not all(data.fixed for data in component.values())):
        return "Give it a role: ocp.State, Control, Algebraic, Parameter or Disturbance."
    if kind is pyo.BooleanVar and not all(data.fixed for data in component.values()):
        return "Fix it, or write the condition itself in pyo.Expr_if."
    if kind is pyo.Param and timed:
        return "Declare what varies in time as an ocp.Disturbance."
    if kind is pyo.Block and timed:
        usual = "Attach an ocp.Process, or index the components inside it by m.t."
        return _REMEDIES.get(_kind(component), usual)
    if kind in COSTS:
        return "Attach costs to the problem, as in problem.cost = ocp.IntegralCost(...)."
    if kind is ContinuousSet and component is not time_set(process):
        return "Time is m.t; discretise space yourself, over a pyo.RangeSet."
    return None


def _kind(component: Any) -> str:
    return "Piecewise" if isinstance(component, pyo.Piecewise) else component.ctype.__name__
