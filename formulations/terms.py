"""A problem reduced to the few kinds of term that every method understands."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy.interpolate import PPoly

from ..models.relations import Relation
from ..models.roles import middle
from ..models.structure import Structure, Variable, stand_in
from ..timeseries import curves
from ..timeseries.errors import ModelError
from ..timeseries.signals import Signal, SignalLike, ahead, delayed, tabulate
from .mesh import Mesh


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
    """A part of the objective: an expression integrated, summed at the samples, or at the end."""

    name: str
    over: Literal["integral", "samples", "final"]
    body: Any


@dataclass(frozen=True, eq=False)
class Limit(Relation):
    """A relation that holds at every instant, at the end, or for the integral of its body."""

    over: Literal["path", "final", "integral"] = "path"


@dataclass(frozen=True)
class Move:
    """A part of the objective: `weight` times the sum of a control's squared moves."""

    name: str
    control: str
    weight: float


@dataclass(frozen=True)
class Rate:
    """Bounds on a control's change per unit time."""

    name: str
    control: str
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Setting:
    """A "reference" or a "weight" of a block that a controller can change, and its stand-in."""

    kind: str
    block: str
    target: str
    variable: Variable
    at_samples: bool = False


@dataclass(eq=False)
class Terms:
    """What the blocks of a problem add up to. `sign` is 1 to minimise and -1 to maximise."""

    structure: Structure
    horizon: Horizon
    sign: int = 1
    intervals: int | None = None
    costs: list[Cost] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    moves: list[Move] = field(default_factory=list)
    rates: list[Rate] = field(default_factory=list)
    references: list[Variable] = field(default_factory=list)
    receding: bool = False
    settings: list[Setting] = field(default_factory=list)

    @property
    def sampled(self) -> bool:
        """Whether the objective depends on how the horizon is cut into control intervals."""
        return bool(self.moves) or any(cost.over == "samples" for cost in self.costs)

    @property
    def signals(self) -> list[Variable]:
        """All that is given as a signal: disturbances, then references."""
        return self.structure.with_role("disturbance") + self.references

    @property
    def delays(self) -> list[Variable]:
        """The delayed inputs."""
        return self.structure.with_role("delay")

    def limit(self, relation: Relation, over: Any) -> None:
        """Add a hard constraint."""
        self.structure.check_units(relation.body, relation.name)
        self.limits.append(Limit(**vars(relation), over=over))

    def penalise(self, name: str, over: Any, body: Any) -> None:
        """Add a cost that counts against the objective, whichever its sense."""
        self.costs.append(Cost(name, over, self.sign * body))

    def recede(self, offsets: bool) -> None:
        """Prepare for a controller, which gives the start, its time, and the settings anew."""
        self.receding, structure = True, self.structure
        structure.starts = []
        for state in structure.with_role("state"):
            value = middle(*state.bounds) if state.value is None else state.value
            given = replace(state, value=value, free=None, steady=False, implied=False)
            structure.variables[state.name] = given
        self._stand_in("the time of the step", "origin", 0.0)
        self.references += structure.offsets() if offsets else []

    def reference(self, block: str, target: str, value: SignalLike, at_samples: bool) -> Any:
        """A stand-in for a signal, for use in expressions."""
        name = f"{block} (reference of {target})"
        if self.receding:
            variable = self._stand_in(name, "reference", value)
            self.settings.append(Setting("reference", block, target, variable, at_samples))
            return variable.data
        if isinstance(value, float):
            return value
        if at_samples:  # a set point that steps at a sample time counts at that sample
            value = ahead(value, 1e-8 * self.horizon.guess, self.horizon.upper)
        return self._stand_in(name, "reference", value).data

    def weight(self, block: str, value: float, target: str = "") -> Any:
        """A block's weight, for use in expressions."""
        if not self.receding:
            return value
        variable = self._stand_in(
            f"{block} (weight{' of ' * bool(target)}{target})", "reference", value
        )
        self.settings.append(Setting("weight", block, target, variable))
        return variable.data

    def _stand_in(self, name: str, role: str, value: SignalLike) -> Variable:
        self.references.append(stand_in(name, role, value))
        return self.references[-1]

    def tabulate(self) -> list[PPoly]:
        """Each of `signals` as a curve that covers the longest horizon allowed."""
        found = []
        for variable in self.signals:
            end = self.horizon.upper
            if math.isinf(end) and isinstance(variable.value, Signal):
                end = 2 * max(variable.value.times[-1], self.horizon.guess)
            elif math.isinf(end) and callable(variable.value):
                raise ModelError(
                    f"'{variable.name}' is a function of time, so the free horizon needs an "
                    "upper bound. Give one in ocp.Free(lower, upper)."
                )
            elif math.isinf(end):
                end = self.horizon.guess
            found.append(tabulate(variable.value, end, f"The value of '{variable.name}'"))
        return found

    def known_parts(self, tables: list[PPoly]) -> list[PPoly]:
        """Each delayed input as it would be if the controls were zero."""
        longest = 2 * max([self.horizon.guess, *(variable.delay for variable in self.delays)])
        known = {v.name: table for v, table in zip(self.signals, tables, strict=True)}
        found = []
        for variable in self.delays:
            source = known.get(variable.source, curves.constant(0.0, longest))
            end = (
                self.horizon.upper if math.isfinite(self.horizon.upper) else longest + source.x[-1]
            )
            found.append(delayed(source, variable.delay, variable.value, end, variable.name))
        return found

    def corners(self, tables: list[PPoly]) -> np.ndarray:
        """Where the tabulated signals jump or bend, as shares of a fixed horizon."""
        tables = tables + self.known_parts(tables)
        if self.horizon.free or not tables:
            return np.empty(0)
        return np.concatenate([curves.corners(table) for table in tables]) / self.horizon.guess

    def jumps(self, mesh: Mesh) -> np.ndarray:
        """The nodes that start an element with inputs that the element before does not end with."""
        starts = np.arange(0, mesh.times.size, len(mesh.nodes))
        return starts if self.signals or self.delays or mesh.controls != "linear" else starts[:1]

    def nodes(self, limit: Limit, mesh: Mesh) -> np.ndarray:
        """The nodes at which a path limit is imposed."""
        if limit.over != "path":
            return np.empty(0, dtype=int)
        structure = self.structure
        unknown = structure.with_role("control") + structure.with_role("algebraic")
        jumping = {id(variable.data) for variable in unknown + self.signals + self.delays}
        jumping |= {id(derivative) for derivative in structure.derivatives.values()}
        nodes = np.flatnonzero(np.arange(mesh.times.size) % len(mesh.nodes))
        if any(id(leaf) in jumping for leaf in structure.leaves(limit.body)):
            nodes = np.union1d(nodes, self.jumps(mesh))
        elif any(variable.free for variable in structure.variables.values()):
            nodes = np.append(0, nodes)
        # Each equality uses up a decision, so it cannot hold at more nodes than there are of them.
        return np.intersect1d(nodes, mesh.decision_nodes) if limit.lower == limit.upper else nodes
