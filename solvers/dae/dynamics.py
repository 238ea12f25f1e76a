"""The continuous-time form of a process, from which every solver works."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.interpolate import PPoly

from ...formulations.terms import SIGNALS
from ...models.delays import check_length
from ...models.matching import Matching
from ...models.structure import Variable
from ...timeseries import curves
from ...timeseries.errors import ModelError, number
from ...timeseries.names import listing
from ...timeseries.signals import delayed, wrapped
from ..functions import column
from .reduced import Reduced

# The part of a point in which each role stands.
ORDER = {"state": 0, "algebraic": 1, "derivative": 1, "control": 2, "delay": 4, "parameter": 5}
# A phase's start time, and the states at the start of the first phase, are parameters to it.
ORDER |= dict.fromkeys(SIGNALS, 3) | {"start": 5, "first": 5}
_UNDECLARED = ("derivative", "reference", "origin", "offset", "bound", "start", "first")


class NamedExpression(NamedTuple):
    """An expression of the point. One that has none has a `fault`, which matters if it is used."""

    value: ca.SX | None
    doc: str = ""
    fault: str = ""


@dataclass(frozen=True, eq=False)
class Dynamics:
    """dx/dt = ode and 0 = algebra, as CasADi expressions of one vector of symbols, `point`.

    The slices of a point are states `x`, algebraics `z`, controls `u`, signals and delayed
    inputs `w`, parameters `p`, initial states `x0` and time `t`; `variables` are in that order.
    The delays are `d`, and delay the entries at `sources`. Those of `delayed_states` stand among
    the inputs too, but only their history is given. A derivative that no equation gives
    explicitly is an algebraic too, so that implicit equations need no form of their own.

    `equations` name the rows of `algebra`. Each of the `initial_conditions` is a name, a residual,
    and whether it decides a state.
    """

    variables: tuple[Variable, ...]
    point: ca.SX
    ode: ca.SX
    algebra: ca.SX = field(default_factory=lambda: column([]))
    equations: tuple[str, ...] = ()
    expressions: Mapping[str, NamedExpression] = field(default_factory=dict)
    initial_conditions: Sequence[tuple[str, ca.SX, bool]] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    time_units: str = ""
    lookups: Sequence[Any] = ()  # each use of a table, for results to say if it was left
    x: slice = field(init=False)
    z: slice = field(init=False)
    u: slice = field(init=False)
    w: slice = field(init=False)
    d: slice = field(init=False)
    p: slice = field(init=False)
    x0: slice = field(init=False)
    t: int = field(init=False)
    states: tuple[Variable, ...] = field(init=False)
    algebraics: tuple[Variable, ...] = field(init=False)
    controls: tuple[Variable, ...] = field(init=False)
    signals: tuple[Variable, ...] = field(init=False)
    delays: tuple[Variable, ...] = field(init=False)
    parameters: tuple[Variable, ...] = field(init=False)

    def __post_init__(self) -> None:
        parts = [ORDER[variable.role] for variable in self.variables]
        ends = np.searchsorted(parts, range(7)).tolist()
        t = ends[6] + ends[1]
        if parts != sorted(parts) or self.point.numel() != t + 1:
            raise ValueError("A point is x, z, u, w and p as in `variables`, then x0 and time.")
        x, z, u, signals, d, p = map(slice, ends, ends[1:])
        w, x0 = slice(u.stop, d.stop), slice(p.stop, t)
        groups = [self.variables[part] for part in (x, z, u, signals, d, p)]
        derived = [each.name for each in fields(self) if not each.init]
        vars(self).update(zip(derived, [x, z, u, w, d, p, x0, t, *groups], strict=True))

    @cached_property
    def index(self) -> dict[str, int]:
        """Where each variable stands in a point."""
        return {variable.name: k for k, variable in enumerate(self.variables)}

    @cached_property
    def declared(self) -> dict[str, Variable]:
        """The process's own variables, by name."""
        return {v.name: v for v in self.variables if v.role not in _UNDECLARED}

    @cached_property
    def sources(self) -> np.ndarray:
        """The entry of a point that each delay delays."""
        return np.array([self.index[each.source] for each in self.delays], dtype=int)

    @cached_property
    def delayed_states(self) -> tuple[Variable, ...]:
        """The delays of states and algebraics."""
        return tuple(each for each in self.delays if self.index[each.source] < self.z.stop)

    @cached_property
    def recalled(self) -> np.ndarray:
        """The entry of a point of each of the `delayed_states`."""
        return np.array([self.index[each.name] for each in self.delayed_states], dtype=int)

    @cached_property
    def origins(self) -> np.ndarray:
        """The entry of a point that each of the `delayed_states` delays."""
        return self.sources[self.recalled - self.d.start]

    @cached_property
    def lengths(self) -> dict[str, Variable]:
        """The parameters that are lengths, by name, each with a delay that has it."""
        return {each.length: each for each in self.delays if each.length}

    @property
    def free_lengths(self) -> list[Variable]:
        """The parameters that are lengths, and that have a range to be chosen from."""
        lengths = (self.declared[name] for name in self.lengths)
        return [each for each in lengths if each.free and each.free[0] < each.free[1]]

    def lags(self, constants: np.ndarray | None = None) -> np.ndarray:
        """The length of each delay: its own, or under these values of the parameters."""
        found = [each.delay for each in self.delays]
        for k, each in enumerate(self.delays):
            if each.length and constants is not None:
                value = constants[self.index[each.length] - self.p.start]
                found[k] = check_length(each, self.variables[self.sources[k]], value)
        return np.array(found)

    @cached_property
    def reduced(self) -> Reduced:
        """The form without the algebraics that have formulas. Refuses an index above one."""
        return Reduced(self.point, self.z, self.algebra, self._pair_off())

    def with_role(self, *roles: str) -> list[Variable]:
        """The variables that have one of these roles."""
        return [variable for variable in self.variables if variable.role in roles]

    def with_variables(self, variables: Iterable[Variable]) -> "Dynamics":
        """The same equations, with other values or bounds for their variables."""
        variables = list(variables)
        if self.lengths:
            lags = self.lags(np.array([parameter.value for parameter in variables[self.p]]))
            for k, lag in enumerate(lags.tolist(), self.d.start):
                if variables[k].delay != lag:
                    variables[k] = replace(variables[k], delay=lag)
        other = replace(self, variables=tuple(variables))
        vars(other)["reduced"] = self.reduced
        return other

    def with_values(self, values: Mapping[int, float]) -> "Dynamics":
        """The same equations, with other values for the variables at some entries."""
        new = {k: replace(self.variables[k], value=value) for k, value in values.items()}
        return self.with_variables(new.get(k, old) for k, old in enumerate(self.variables))

    def named(self, names: Sequence[str]) -> ca.SX:
        """Variables and named expressions, as a column."""
        for name in names:
            if name not in self.index and self.expressions[name].fault:
                raise ModelError(self.expressions[name].fault)
        point, index = self.point, self.index
        return column([point[index[n]] if n in index else self.expressions[n].value for n in names])

    def with_delays(
        self, inputs: Sequence[PPoly], end: float, constants: np.ndarray | None = None
    ) -> list[PPoly]:
        """The curves of the controls and the signals, followed by those of the delays.

        That of a delayed state holds only the history that was written for it, and then zero.
        """
        found, lags = list(inputs), self.lags(constants).tolist()
        for delay, k, lag in zip(self.delays, self.sources - self.u.start, lags, strict=True):
            source = inputs[k] if k >= 0 else curves.constant(0.0, end)
            if delay.cyclic:
                found.append(wrapped(source, lag, end))
            else:
                found.append(delayed(source, lag, delay.value, end, delay.name))
        return found

    def with_lengths(self, constants: Mapping[str, Any]) -> "Dynamics":
        """The same equations, with the values of those `constants` that are lengths of delays."""
        given = self.lengths.keys() & constants.keys()
        values = {self.index[n]: number(constants[n], f"The value of '{n}'") for n in given}
        return self.with_values(values) if values else self

    def keep_lengths(self, given: Mapping[str, Any]) -> None:
        """Refuse values that would change the length of a delay while it runs."""
        for name, delay in self.lengths.items():
            if name in given and given[name] != delay.delay:
                raise ModelError(
                    f"'{name}' is the length of the delay '{delay.name}', so it cannot change from "
                    f"{delay.delay:g} to {given[name]:g} in a running controller or estimator. "
                    "Give the process that value, and make a new one."
                )

    def _pair_off(self) -> np.ndarray:
        """An equation for each algebraic and implicit derivative. Refuses any left over."""
        pattern = ca.jacobian_sparsity(self.algebra, self.point[self.z, :])
        rows, count = self.algebra.numel(), len(self.algebraics)
        matching = _match_columns(pattern.T)
        if rows == count == len(matching.equation_of):
            return np.array([matching.equation_of[k] for k in range(count)], dtype=int)
        missing = [self.algebraics[k] for k in _left_over(_match_columns(pattern))]
        extra = listing([f"'{self.equations[k]}'" for k in _left_over(matching)])
        lacking = listing([_describe(variable) for variable in missing])
        if rows == count:
            raise ModelError(
                f"The equations cannot be solved for {lacking}, while {extra} cannot all hold: "
                "the DAE has an index above one, or an equation is misplaced. Differentiate the "
                "constraint until it contains the algebraic variable, or correct the equation."
            )
        if rows < count:
            advice = {
                "derivative": "Give a state its equation with m.ode(state, rule).",
                "algebraic": "Define an algebraic by pyo.Constraint(m.t, rule=...), "
                "or make it an ocp.Control (from_pyomo takes it in controls=[...]).",
            }
            remedy = " ".join(dict.fromkeys(advice[variable.role] for variable in missing))
            short = "no equation" if not pattern.nnz() or len(missing) == 1 else "too few equations"
            tally = f" It has {rows} for {count} unknowns." * (len(missing) > 1)
            raise ModelError(f"The process has {short} for {lacking}.{tally} {remedy}")
        raise ModelError(
            f"The process has too many equations: {extra} cannot all hold. Remove one, declare "
            "the variable it defines as an ocp.Algebraic, or move it to an ocp.PathConstraint."
        )


def _describe(variable: Variable) -> str:
    if variable.role == "derivative":
        return f"the derivative of the state '{variable.source}'"
    return f"the {variable.role} '{variable.name}'"


def _match_columns(pattern: ca.Sparsity) -> Matching:
    starts, rows = pattern.get_ccs()
    return Matching(rows[first:last] for first, last in pairwise(starts))


def _left_over(matching: Matching) -> list[int]:
    return sorted(set().union(*matching.conflicts))
