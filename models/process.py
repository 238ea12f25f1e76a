"""The `Process` block."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.component import ComponentBase
from pyomo.dae import ContinuousSet

from ..timeseries.errors import ModelError
from . import rules, units
from .adoption.adopt import adopt
from .components import SECOND_DERIVATIVE
from .declare import Declaration, declare, derivative_name
from .roles import Free, Role

_CLOCK = ("t", "_horizon", "time")


class _LeftOutError(ModelError, AttributeError):
    """A component of an adopted model is not in its process."""


class Process(pyo.ConcreteModel):
    """The equations of a plant: a Pyomo model to which roles such as `State` are assigned.

    The index set `m.t` runs from 0 to 1 over any horizon, and `m.time[t]` is physical time.
    Without `check_units`, units are only labels.
    """

    _horizon: Any  # the variable that holds the horizon's length

    def __init__(
        self, name: str = "process", *, time_units: Any = None, check_units: bool = True
    ) -> None:
        super().__init__(name=name)
        self._declarations: dict[str, Declaration] = {}
        self._time_units = units.text(time_units)
        self._check_units = check_units
        # From an adopted model: other names, initial conditions, and algebraics that are constant.
        self._aliases: dict[str, str] = {}
        self._starts: list[tuple[str, Any, bool]] = []
        self._constants: list[Any] = []
        # Its constraints at the end, each with the model's time span; its objectives; each Param
        # in a bound, with its value and the variable; its immutable Params; why a part is missing.
        self._finals: list[tuple[str, Any, float]] = []
        self._objectives: list[str] = []
        self._pinned: list[tuple[Any, float, str]] = []
        self._numbers: set[str] = set()
        self._left_out: dict[str, str] = {}
        self.add_component("t", ContinuousSet(bounds=(0, 1)))
        self.add_component("_horizon", pyo.Var(units=units.parse(time_units, "time")))
        self.add_component("time", pyo.Expression(self.t, rule=_physical_time))
        self._ready = True

    @classmethod
    def from_pyomo(
        cls,
        model: Any,
        controls: Iterable = (),
        *,
        disturbances: Mapping | None = None,
        initial: Mapping | None = None,
    ) -> "Process":
        """Adopt an undiscretised Pyomo.DAE model or IDAES flowsheet, which stays as it is.

        Its components keep their names. What is fixed becomes a parameter or a disturbance.
        What varies in time is checked against Pyomo's own values on a copy with more points.

        Args:
            model: A concrete model, or the block of one that holds its `ContinuousSet` for time.
            controls: The variables to choose, as components or names. One with a discrete domain,
                such as `pyo.Binary`, takes only those values.
            disturbances: Signals for fixed variables or mutable Params over time.
            initial: Numbers, `Free` or `Steady` in place of states' initial values.

        Returns:
            A new process, which later changes to the model do not reach.

        Raises:
            ModelError: A part of the model cannot be read as it is written. The message names it.
        """
        return adopt(cls, model, controls, disturbances or {}, initial or {})

    def ode(self, state: Any, rule: Callable) -> None:
        """Set the derivative of `state`, in physical time, to `rule(m, *indices, t)`."""
        derivative = self.der(state)
        state = self._state(state)
        if not callable(rule) or hasattr(rule, "is_expression_type"):
            raise ModelError(
                f"The equation of '{state.name}' must be a rule. "
                f"Write m.ode(m.{state.name}, lambda m, t: ...)."
            )
        path = derivative.getname(fully_qualified=True, relative_to=self)
        what = f"The equation of '{state.name}'"

        def equation(m: Any, *index: Any) -> Any:
            rate = rules.call(rule, m, index, what)
            if rate is pyo.Constraint.Skip:
                return rate
            return m.find_component(path)[index] == rules.quantity(rate, what)

        name = unique_component_name(self, f"{state.local_name}_ode")
        self.add_component(name, pyo.Constraint(state.index_set(), rule=equation))

    def der(self, state: Any) -> Any:
        """The derivative of `state` in physical time, indexed like the state."""
        state = self._state(state)
        return state.parent_block().component(derivative_name(state.local_name))

    def __getattr__(self, name: str) -> Any:
        if reason := self.__dict__.get("_left_out", {}).get(name):
            raise _LeftOutError(reason)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self.__dict__.get("_ready") and not name.startswith("_"):
            self._check_assignment(name, value)
        if isinstance(value, Role):
            self._declarations[name] = declare(self, name, value)
        elif isinstance(value, Process):
            self.add_component(name, self._adopt(value, name))
        else:
            super().__setattr__(name, value)

    def add_component(self, name: str, val: Any) -> None:
        """Add a Pyomo component. If its rule fails, raise `ModelError` and add nothing."""
        if isinstance(val, Role) or (isinstance(val, Process) and val.component("t") is not None):
            raise ModelError(
                f"add_component takes only Pyomo's own components, and '{name}' is an "
                f"ocp.{type(val).__name__}. Assign it, or write setattr(m, {name!r}, ...)."
            )
        try:
            with rules.explained(f"'{name}'"):
                super().add_component(name, val)
        except ModelError:
            if self.component(name) is val:
                self.del_component(name)
            raise

    def _check_assignment(self, name: str, value: Any) -> None:
        existing = self.component(name)
        declares = isinstance(value, Role | ComponentBase)
        reserved = name in self._Block_reserved_words or hasattr(Process, name)
        builtin = existing is None and reserved
        if name in _CLOCK or (builtin and (declares or callable(getattr(Process, name, None)))):
            raise ModelError(f"'{name}' is a reserved name in a process. Choose another name.")
        if isinstance(value, type) and issubclass(value, Role):
            raise ModelError(f"'{name}' lacks parentheses. Write ocp.{value.__name__}(...).")
        if name in self._numbers:
            raise ModelError(
                f"'{name}' is an immutable Param, of which the equations hold only the number. "
                "Declare it with mutable=True, and adopt the model again."
            )
        if isinstance(value, Free):
            raise ModelError(f"'{name}' needs a role. Write ocp.Parameter(ocp.Free(...)).")
        timed = getattr(self._declarations.get(name), "kind", "parameter") != "parameter"
        if (declares or timed) and existing is not None and existing is not value:
            raise ModelError(
                f"The process already has a component '{name}', which its equations may use. "
                "Choose another name, or build a new process; a simulation takes other inputs."
            )

    def _state(self, target: Any) -> Any:
        for state in getattr(getattr(target, "parent_block", bool)(), "_declarations", ()):
            if target.local_name == derivative_name(state):
                raise ModelError(f"The derivative of m.der(m.{state}) {SECOND_DERIVATIVE}")
        if isinstance(target, str):
            found = self.find_component(target)
        else:
            found = target if isinstance(target, pyo.Var) else None
        block = None if found is None else found.parent_block()
        declared = getattr(block, "_declarations", {}).get(getattr(found, "local_name", None))
        if declared is None or declared.kind != "state":
            raise ModelError(
                f"'{getattr(target, 'name', target)}' is not a state, so it has no derivative. "
                "Declare it with ocp.State(...) and pass it whole, without an index."
            )
        return found

    def _adopt(self, other: "Process", name: str) -> "Process":
        """A copy of `other` that runs on this process's clock."""
        if other.parent_block() is not None:
            raise ModelError(
                f"'{name}' cannot be '{other.name}', which is a part of a process already. "
                "Attach the process that it was copied from."
            )
        if other._time_units and other._time_units != self._time_units:
            unit = units.parse(self._time_units, "time")
            if unit is None or str(unit) != str(units.parse(other._time_units, "time")):
                raise ModelError(
                    f"'{name}' counts time in '{other._time_units}' and its parent does not. "
                    f"Give the parent time_units='{other._time_units}', or rewrite '{name}'."
                )
        # Cloning with a memo redirects every use of the draft's clock to ours.
        draft = other.clone()
        pairs = [(theirs, clock(self)[t]) for t, theirs in clock(draft).items()]
        for part in _CLOCK:
            pairs.append((draft.component(part), self.model().component(part)))
            shown = draft.__dict__[part]
            draft.del_component(part)
            draft.__dict__[part] = shown
        return draft.clone({id(theirs): ours for theirs, ours in pairs})


def require_process(given: Any) -> None:
    """Refuse what is not a process."""
    if not isinstance(given, Process):
        remedy = " Adopt it with ocp.Process.from_pyomo(model, controls=[...])."
        kind = type(given).__name__
        raise ModelError(
            f"Expected an ocp.Process, not {kind}.{remedy * isinstance(given, pyo.Block)}"
        )


def clock(m: Process) -> Any:
    """Physical time, indexed by `t`. It is `m.time`, unless an adopted model has that name."""
    return m.model().component("time")


def _physical_time(m: Process, t: float) -> Any:
    return t * m._horizon
