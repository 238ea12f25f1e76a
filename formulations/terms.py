"""A problem reduced to the few kinds of term that every method understands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.interpolate import PPoly

from ..models.relations import Relation
from ..models.roles import middle
from ..models.structure import Structure, Variable, stand_in
from ..timeseries import bounds, curves
from ..timeseries.errors import ModelError
from ..timeseries.signals import Signal, SignalLike, ahead, delayed, tabulate
from .mesh import Mesh
from .moves import Move, SwitchRule

# The roles of what is given as a signal.
SIGNALS = ("disturbance", "reference", "origin", "offset", "bound")
# What a phase calls the time at which it starts, where that is not fixed.
START = "start time"
# The share of a control's size that may be cut off where it passes a bound between two nodes.
_LITTLE = 2e-3


@dataclass(frozen=True)
class Horizon:
    """The range of the final time, and its guess. A fixed horizon has all three equal."""

    lower: float
    upper: float
    guess: float

    @property
    def free(self) -> bool:
        """Whether the final time is a decision."""
        return self.lower < self.upper


@dataclass(frozen=True, eq=False)
class Cost:
    """A part of the objective: an expression integrated, summed at the samples, or at one time.

    That is the end, or a point's `time` on the clock of the problem's tables.
    """

    name: str
    over: Literal["integral", "samples", "final", "point"]
    body: Any
    time: float = math.nan


@dataclass(frozen=True, eq=False)
class Constraint:
    """Bounds on an expression at every instant, at the end or at a `time`, or on its integral.

    `jumps` says whether it can jump where an input does. `variable` is the one whose own
    bounds these are, if any. A budget of the `whole` stands in each phase, and bounds their sum.
    """

    name: str
    over: Literal["path", "final", "integral", "point"]
    body: Any
    bounds: tuple[float, float]
    jumps: bool = True
    variable: Variable | None = None
    time: float = math.nan
    whole: bool = False

    @property
    def equality(self) -> bool:
        """Whether the two bounds are one."""
        return self.bounds[0] == self.bounds[1]


@dataclass(frozen=True, eq=False)
class Linkage:
    """A phase takes a value from the end of the earlier phase `source`, where it is `body`.

    The `target` is a state for its initial value, a parameter, or a control for its input in force.
    """

    name: str
    target: str
    source: int
    body: Any


@dataclass(frozen=True)
class Setting:
    """A "reference" or a "weight" of a block, and its `name` among a problem's parameters."""

    kind: str
    block: str
    target: str
    name: str
    at_samples: bool = False


class Formulation:
    """A problem apart from its equations, whether its expressions are Pyomo's or CasADi's.

    `sign` is 1 to minimise and -1 to maximise. A phase counts time from zero, as any problem does,
    and `start` is the range of the user's time then. If that is fixed, the tables count from zero
    too. If not, they are on the user's clock, and the start is the parameter `START`.
    """

    horizon: Horizon
    sign: int
    intervals: int | None
    costs: Sequence[Cost]
    constraints: Sequence[Constraint]
    moves: Sequence[Move]
    switch_rules: Sequence[SwitchRule] = ()
    start: Horizon = Horizon(0.0, 0.0, 0.0)
    linkages: Sequence[Linkage] = ()

    @property
    def variables(self) -> Sequence[Variable]:
        """Those of the process, and the signals that the blocks add."""
        raise NotImplementedError

    @property
    def table_times(self) -> np.ndarray:
        """The times at which the tables of time have their points, as far as that is known."""
        return np.empty(0)

    def with_role(self, *roles: str) -> list[Variable]:
        """The variables that have one of these roles."""
        return [variable for variable in self.variables if variable.role in roles]

    @property
    def moving(self) -> bool:
        """Whether the decisions move the horizon's start or its end on the user's clock."""
        return self.horizon.free or self.start.free

    @property
    def integers(self) -> list[Variable]:
        """The controls that take only some values."""
        return [control for control in self.with_role("control") if control.values]

    @property
    def point_times(self) -> np.ndarray:
        """The times of the costs and constraints at points, on the clock of the tables."""
        terms: list[Cost | Constraint] = [*self.costs, *self.constraints]
        return np.unique([term.time for term in terms if term.over == "point"])

    @property
    def penalties(self) -> list[Move]:
        """The moves that have a weight."""
        return [move for move in self.moves if move.weight is not None]

    @property
    def rate_limits(self) -> list[Move]:
        """The moves that have bounds."""
        return [move for move in self.moves if move.bounds]

    @property
    def sampled(self) -> bool:
        """Whether the objective depends on how the horizon is cut into control intervals."""
        return bool(self.penalties) or any(cost.over == "samples" for cost in self.costs)

    @property
    def delayed_controls(self) -> list[Variable]:
        """The delayed inputs that follow a control."""
        controls = [control.name for control in self.with_role("control")]
        return [delay for delay in self.with_role("delay") if delay.source in controls]

    @property
    def delayed_states(self) -> list[Variable]:
        """The delays that follow a state or an algebraic."""
        computed = [each.name for each in self.with_role("state", "algebraic")]
        return [delay for delay in self.with_role("delay") if delay.source in computed]

    @cached_property
    def tables(self) -> Sequence[PPoly]:
        """Each signal over the longest horizon, then each delay under zero controls and states."""
        known = {signal.name: self._tabulate(signal) for signal in self.with_role(*SIGNALS)}
        delays, upper, found = self.with_role("delay"), self.horizon.upper, list(known.values())
        longest = 2 * max([self.horizon.guess, *(variable.delay for variable in delays)])
        for variable in delays:
            source = known.get(variable.source, curves.constant(0.0, longest))
            end = upper if math.isfinite(upper) else longest + source.x[-1]
            found.append(delayed(source, variable.delay, variable.value, end, variable.name))
        return found

    def _tabulate(self, signal: Variable) -> PPoly:
        start, guess = self.start, self.start.guess + self.horizon.guess
        end = start.upper + self.horizon.upper
        if math.isinf(end) and isinstance(signal.value, Signal):
            end = 2 * max(signal.value.times[-1], guess)
        elif math.isinf(end) and callable(signal.value):
            raise ModelError(
                f"'{signal.name}' is a function of time, so the free horizon needs an "
                "upper bound. Give one in ocp.Free(lower, upper)."
            )
        elif math.isinf(end):
            end = guess
        table = tabulate(signal.value, end, f"The value of '{signal.name}'")
        return table if start.free else curves.since(table, start.lower, end - start.lower)

    def bound_curves(self, variable: Variable, tables: Sequence[PPoly] = ()) -> bounds.Bounds:
        """A variable's bounds, with the table of each side that is a signal."""
        names = (signal.name for signal in self.with_role(*SIGNALS))
        known = dict(zip(names, tables or self.tables, strict=False))
        lower, upper = (known.get(bound_name(variable.name, k), variable.bounds[k]) for k in (0, 1))
        return lower, upper

    def within_bounds(
        self, controls: Sequence[PPoly], saturate: Sequence[int] = (), tables: Sequence[PPoly] = ()
    ) -> list[PPoly]:
        """The controls, without the little by which they pass a signal between a method's nodes.

        A larger excess stays for the check to find, except in the controls to `saturate`.
        """
        found = list(controls)
        for k, control in enumerate(self.with_role("control")):
            if bounds.varies(control.signal_bounds) and not control.values:
                curve, limits = found[k], self.bound_curves(control, tables)
                size = np.abs(curves.inside(curve, curve.x, curves.NODES)).max()
                size = min(np.ptp(control.bounds), size or math.inf)
                if k in saturate:
                    found[k] = bounds.clip(curve, limits)
                elif 1e-12 * size < bounds.excess(curve, limits) < _LITTLE * size:
                    found[k] = _held_within(curve, limits, control.name)
        return found

    def jumps(self, mesh: Mesh) -> np.ndarray:
        """The nodes that start an element with inputs that the element before does not end with."""
        starts = np.arange(0, mesh.times.size, len(mesh.nodes))
        given = self.with_role(*SIGNALS, "delay")
        return starts if given or mesh.controls != "linear" or mesh.breaks.size else starts[:1]

    def nodes(self, constraint: Constraint, mesh: Mesh) -> np.ndarray:
        """The nodes at which a path constraint is imposed."""
        if constraint.over != "path":
            return np.empty(0, dtype=int)
        nodes = np.flatnonzero(np.arange(mesh.times.size) % len(mesh.nodes))
        if constraint.jumps:
            nodes = np.union1d(nodes, self.jumps(mesh))
        elif any(variable.free for variable in self.variables):
            nodes = np.append(0, nodes)
        # Each equality uses up a decision, so it cannot hold at more nodes than there are of them.
        return np.intersect1d(nodes, mesh.decision_nodes) if constraint.equality else nodes


class Terms(Formulation):
    """What the blocks of a problem add up to, in Pyomo's expressions."""

    def __init__(
        self, structure: Structure, horizon: Horizon, sign: int, intervals: int | None
    ) -> None:
        self.structure, self.horizon = structure, horizon
        self.sign, self.intervals = sign, intervals
        self.costs: list[Cost] = []
        self.constraints: list[Constraint] = []
        self.moves: list[Move] = []
        self.switch_rules: list[SwitchRule] = []
        self.linkages: list[Linkage] = []
        self.references: list[Variable] = []
        self.settings: list[Setting] = []
        self.receding = False
        # The terms of the whole, in which m.x[0] is the first phase's.
        self.of_whole: list[Cost | Constraint] = []

    @property
    def variables(self) -> list[Variable]:
        return [*self.structure.variables.values(), *self.references]

    def constrain(self, relation: Relation, over: Any, time: float = math.nan) -> None:
        """Add a hard constraint."""
        structure, name, body = self.structure, relation.name, relation.body
        structure.check_units(body, name)
        continuous = "state", "parameter", "start", "first"
        jumping = {id(v.data) for v in self.variables if v.role not in continuous}
        jumping |= {id(derivative) for derivative in structure.derivatives.values()}
        jumps = any(id(leaf) in jumping for leaf in structure.leaves(body))
        self.constraints.append(Constraint(name, over, body, relation.bounds, jumps, time=time))

    def point(self, name: str, time: float) -> float:
        """A point's time on the clock of the tables. The horizon is made to reach it."""
        start, horizon = self.start, self.horizon
        if self.receding:
            return time
        latest, slack = start.upper + horizon.upper, curves.COINCIDENT * time
        if not start.lower - slack <= time <= latest + slack:
            phase = " A phase's times count from the start of the first phase." * bool(start.upper)
            raise ModelError(
                f"'{name}' is at time {time:g}, but the horizon runs from {start.lower:g} to "
                f"{'at most ' * (start.free or horizon.free)}{latest:g}. Give a time within "
                f"it.{phase}"
            )
        if start.free:
            now = self.structure.time
            first = self.structure.first[id(now)]
            self.constrain(Relation(f"{name} (phase has begun)", first, (-math.inf, time)), "final")
            self.constrain(Relation(f"{name} (phase lasts)", now, (time, math.inf)), "final")
            return time
        time = min(max(time - start.lower, 0.0), horizon.upper)
        if time > horizon.lower:
            later = min(1.25 * time, (time + horizon.upper) / 2)
            self.horizon = Horizon(time, horizon.upper, max(horizon.guess, later))
        return time

    def bound(self, variable: Variable) -> None:
        """Hold a variable within the signals that bound it, as its numbers only enclose them."""
        name, first = variable.name, len(self.references)
        for k, side in enumerate(variable.signal_bounds):
            if side is not None:
                signal = replace(stand_in(bound_name(name, k), "bound", side), source=name)
                self.references.append(signal)
                limits = (-math.inf, 0.0) if k else (0.0, math.inf)
                body = variable.data - signal.data
                self.constraints.append(Constraint(signal.name, "path", body, limits))
        if not self.receding:
            tables = {signal.name: self._tabulate(signal) for signal in self.references[first:]}
            lower, upper = (tables.get(bound_name(name, k), variable.bounds[k]) for k in (0, 1))
            edges = np.concatenate([table.x for table in tables.values()])
            # Bounds that cross are refused, unless the horizon may end before they do.
            if not self.start.free:
                reached = curves.merge(edges, self.horizon.lower)
                bounds.tightest((lower, upper), reached, f"'{name}'")
            enclosed = bounds.envelope((lower, upper))
            self.structure.variables[name] = replace(variable, bounds=enclosed)

    def penalise(self, name: str, over: Any, body: Any, time: float = math.nan) -> None:
        """Add a cost that counts against the objective, whichever its sense."""
        self.costs.append(Cost(name, over, self.sign * body, time))

    def recede(self, offsets: bool, batch: bool) -> None:
        """Prepare for a controller, which gives the start, its time, and the settings anew.

        In a `batch`, m.x[0] stays the state of the first step, and so is a parameter.
        """
        self.receding, structure = True, self.structure
        structure.starts = []
        for state in structure.with_role("state"):
            value = middle(*state.bounds) if state.value is None else state.value
            given = replace(state, value=value, free=None, steady=False, implied=False)
            structure.variables[state.name] = given
            if batch:
                first = structure.first[id(state.data)]
                self.references.append(
                    Variable(
                        f"{state.name} at first", "first", value, data=first, source=state.name
                    )
                )
        self._stand_in("the time of the step", "origin", 0.0)
        self.references += structure.offsets() if offsets else []

    def reference(self, block: str, target: str, value: SignalLike, at_samples: bool) -> Any:
        """A stand-in for a signal, for use in expressions."""
        name = f"{block} (reference of {target})"
        if self.receding:
            self.settings.append(Setting("reference", block, target, name, at_samples))
        elif isinstance(value, float):
            return value
        elif at_samples:  # a set point that steps at a sample time counts at that sample
            value = ahead(value, 1e-8 * self.horizon.guess, self.start.upper + self.horizon.upper)
        return self._stand_in(name, "reference", value)

    def weight(self, block: str, value: float, target: str = "") -> Any:
        """A block's weight, for use in expressions."""
        if not self.receding:
            return value
        self.settings.append(Setting("weight", block, target, weight_name(block, target)))
        return self._stand_in(self.settings[-1].name, "reference", value)

    def penalise_moves(self, block: str, control: str, weight: float) -> None:
        """Add a weight on a control's moves."""
        self.settings.append(Setting("weight", block, control, weight_name(block, control)))
        self.moves.append(Move(block, control, weight))

    def _stand_in(self, name: str, role: str, value: SignalLike) -> Any:
        self.references.append(stand_in(name, role, value))
        return self.references[-1].data


def _held_within(curve: PPoly, limits: bounds.Bounds, name: str) -> PPoly:
    """A control within its bounds. One that is constant over each piece stays so."""
    if len(curve.c) > 1:
        return bounds.clip(curve, limits)
    return curves.steps(
        curve.x, np.clip(curve.c[0], *bounds.tightest(limits, curve.x, f"'{name}'"))
    )


def bound_name(variable: str, side: int) -> str:
    """The name of the signal on the lower side, 0, or the upper, and of its constraint."""
    return f"{bounds.SIDES[side]} bound of {variable}"


def weight_name(block: str, target: str) -> str:
    """What a problem's parameters call the weight that a block gives its target."""
    return f"{block} (weight{' of ' * bool(target)}{target})"
