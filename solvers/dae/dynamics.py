"""The continuous-time form of a process, from which every solver works."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from scipy import sparse
from scipy.interpolate import PPoly
from scipy.sparse import csgraph

from ...models.structure import Structure, Variable
from ...timeseries.errors import ModelError
from ...timeseries.names import listing
from ...timeseries.signals import delayed
from .reduced import Reduced, solve_linear
from .translate import build, column

# The inverse of a larger mass matrix would make collocation's equations too dense.
_LARGEST_MASS = 30


class Dynamics:
    """dx/dt = ode and 0 = algebra, as CasADi expressions of one vector, `point`.

    The slices of a point are states `x`, algebraics `z`, controls `u`, signals and delayed
    inputs `w`, parameters `p`, initial states `x0` and time `t`. The delayed inputs are `d`, and
    delay the entries at `sources`. A derivative that no equation gives explicitly is an
    algebraic too, so that implicit equations need no form of their own.
    """

    def __init__(self, structure: Structure, references: Sequence[Variable] = ()) -> None:
        self.structure = structure
        self.states = structure.with_role("state")
        self.controls = structure.with_role("control")
        self.signals = [*structure.with_role("disturbance"), *references]
        self.delays = structure.with_role("delay")
        self.parameters = structure.with_role("parameter")
        everything = [*structure.variables.values(), *references]
        self._symbols = {id(v.data): ca.SX.sym(v.name) for v in everything}
        starts = [ca.SX.sym(f"{state.name}(0)") for state in self.states]
        for state, start in zip(self.states, starts, strict=True):
            self._symbols[id(structure.first[id(state.data)])] = start
        time = self._symbols[id(structure.time)] = ca.SX.sym("time")
        self._symbols[id(structure.first[id(structure.time)])] = ca.SX(0)
        for origin in [variable for variable in references if variable.role == "origin"]:
            self._symbols[id(structure.time)] = time + self._symbols[id(origin.data)]

        implicit, self.equations = self._invert_masses(*self._solve_for_derivatives())
        self.algebraics = structure.with_role("algebraic") + implicit
        given = self.signals + self.delays
        groups = [self.states, self.algebraics, self.controls, given, self.parameters]
        self.variables = [variable for group in groups for variable in group]
        self.point = column([*(self._symbols[id(v.data)] for v in self.variables), *starts, time])
        ends = np.cumsum([0, *map(len, groups), len(starts)]).tolist()
        self.x, self.z, self.u, self.w, self.p, self.x0 = map(slice, ends, ends[1:])
        self.t = ends[-1]
        self.d = slice(self.w.stop - len(self.delays), self.w.stop)
        self.index = {variable.name: k for k, variable in enumerate(self.variables)}
        self.sources = np.array([self.index[each.source] for each in self.delays], dtype=int)
        self.ode = column([self._symbols[id(structure.derivatives[s.name])] for s in self.states])
        for offset in [variable for variable in references if variable.role == "offset"]:
            self.ode[self.index[offset.source]] += self._symbols[id(offset.data)]
        self.algebra = column([self.residual(each.data.expr, each.name) for each in self.equations])
        self.reduced = Reduced(self.point, self.z, self.algebra, self._pair_off())

    def translate(self, expression: Any, name: str) -> ca.SX:
        """A Pyomo expression of one instant as an expression of `point`."""
        shape, leaves = self.structure.flatten(expression)
        return build(shape, [self._leaf(leaf, name) for leaf in leaves], f"'{name}'")

    def named(self, names: Sequence[str]) -> ca.SX:
        """Variables and named expressions, as a column."""
        expressions = self.structure.expressions
        return column(
            [
                self.point[self.index[n]] if n in self.index else self.translate(expressions[n], n)
                for n in names
            ]
        )

    def residual(self, equation: Any, name: str) -> ca.SX:
        """The left side of a Pyomo equation, less the right."""
        left, right = equation.args
        return self.translate(left, name) - self.translate(right, name)

    def with_delays(self, inputs: list[PPoly], end: float) -> list[PPoly]:
        """The courses of the controls and the signals, followed by those of the delayed inputs."""
        return inputs + [
            delayed(
                inputs[source - self.u.start], variable.delay, variable.value, end, variable.name
            )
            for variable, source in zip(self.delays, self.sources, strict=True)
        ]

    def set_start(self, start: np.ndarray) -> None:
        """Replace the states' initial values and the algebraics' guesses."""
        for k, value in enumerate(start.tolist()):
            self.variables[k] = replace(self.variables[k], value=value)
        self.states, self.algebraics = self.variables[self.x], self.variables[self.z]

    def _leaf(self, leaf: Any, name: str) -> ca.SX:
        if id(leaf) in self._symbols:
            return self._symbols[id(leaf)]
        if type(leaf) not in native_types and leaf.is_potentially_variable():
            if leaf.model() is not self.structure.process:
                raise ModelError(
                    f"'{name}' uses '{leaf.name}' of another process. Take every component from "
                    "the rule's own first argument; an attached process is a copy."
                )
            if not leaf.is_fixed():
                raise ModelError(
                    f"'{name}' uses '{leaf.name}', a single point of time. Index it with the "
                    "rule's t; only a state's initial value, m.x[0], may be used besides."
                )
        value = pyo.value(leaf, exception=False)
        if value is None or math.isnan(value):
            culprit = f"'{leaf.name}'" if hasattr(leaf, "name") else "a number"
            raise ModelError(
                f"'{name}' uses {culprit} that is {'without a value' if value is None else 'NaN'}. "
                "Give it a finite value."
            )
        return ca.SX(float(value))

    def _solve_for_derivatives(self) -> tuple[list[Variable], list]:
        """Define the explicit derivatives. Returns the implicit ones and the other equations."""
        structure = self.structure
        rates = {id(rate): name for name, rate in structure.derivatives.items()}
        explicit = {}
        for equation in structure.equations:
            left, right = equation.data.expr.args
            left, right = (left, right) if id(left) in rates else (right, left)
            if id(left) in rates and id(left) not in explicit:
                needs = {id(leaf) for leaf in structure.flatten(right).leaves} & rates.keys()
                explicit[id(left)] = equation, needs, right
        implicit, used = [], set()
        while rates:
            # Derivatives may be written in terms of each other; a cycle makes one implicit.
            ready = [key for key in rates if key not in explicit]
            ready = ready or [key for key in rates if not explicit[key][1] & rates.keys()]
            for key in ready or [next(iter(rates))]:
                name = rates.pop(key)
                if ready and key in explicit:
                    equation, _, right = explicit[key]
                    self._symbols[key] = self.translate(right, equation.name)
                    used.add(equation)
                else:
                    rate = Variable(f"d{name}/dt", "derivative", structure.derivatives[name], 0.0)
                    self._symbols[key] = ca.SX.sym(rate.name)
                    implicit.append(replace(rate, source=name))
        return implicit, [equation for equation in structure.equations if equation not in used]

    def _invert_masses(self, implicit: list[Variable], equations: list) -> tuple[list, list]:
        """Define the derivatives that a small constant matrix ties. Returns what is left."""
        if not implicit or not equations:
            return implicit, equations
        rates = column([self._symbols[id(rate.data)] for rate in implicit])
        residuals = column([self.residual(each.data.expr, each.name) for each in equations])
        incidence = sparse.csr_matrix(ca.DM.ones(ca.jacobian_sparsity(residuals, rates)).sparse())
        links = sparse.bmat([[None, incidence], [incidence.T, None]])
        of_row, of_rate = np.split(csgraph.connected_components(links)[1], [len(equations)])
        values, solved = ca.SX(rates), set()
        for group in set(of_rate.tolist()):
            rows, columns = (np.flatnonzero(each == group).tolist() for each in (of_row, of_rate))
            if len(rows) == len(columns) <= _LARGEST_MASS:
                constant = not ca.symvar(ca.jacobian(residuals[rows], rates[columns]))
                found = solve_linear(rates[columns], residuals[rows]) if constant else None
                if found is not None:
                    values[columns] = found
                    solved.add(group)
        keys = [id(rate) for rate in self.structure.derivatives.values()]
        defined = ca.substitute([self._symbols[key] for key in keys], [rates], [values])
        self._symbols |= zip(keys, defined, strict=True)
        return (
            [rate for rate, group in zip(implicit, of_rate, strict=True) if group not in solved],
            [each for each, group in zip(equations, of_row, strict=True) if group not in solved],
        )

    def _pair_off(self) -> np.ndarray:
        """An equation for each algebraic and implicit derivative. Refuses any left over."""
        rows, columns = ca.jacobian_sparsity(self.algebra, self.point[self.z, :]).get_triplet()
        shape = len(self.equations), len(self.algebraics)
        incidence = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
        missing = [self.algebraics[k] for k in _unpaired(incidence.T.tocsr())]
        extra = listing([f"'{self.equations[k].name}'" for k in _unpaired(incidence)])
        lacking = listing([describe(variable) for variable in missing])
        if missing and extra and shape[0] == shape[1]:
            raise ModelError(
                f"The equations cannot be solved for {lacking}, while {extra} cannot all hold: "
                "the DAE has an index above one, or an equation is misplaced. Differentiate the "
                "constraint until it contains the algebraic variable, or correct the equation."
            )
        if shape[0] < shape[1]:
            advice = {
                "derivative": "Give a state its equation with m.ode(state, rule).",
                "algebraic": "Define an algebraic by pyo.Constraint(m.t, rule=...), "
                "or make it an ocp.Control (from_pyomo takes it in controls=[...]).",
            }
            remedy = " ".join(dict.fromkeys(advice[variable.role] for variable in missing))
            short = "no equation" if not incidence.nnz or len(missing) == 1 else "too few equations"
            count = f" It has {shape[0]} for {shape[1]} unknowns." * (len(missing) > 1)
            raise ModelError(f"The process has {short} for {lacking}.{count} {remedy}")
        if extra:
            raise ModelError(
                f"The process has too many equations: {extra} cannot all hold. Remove one, declare "
                "the variable it defines as an ocp.Algebraic, or move it to an ocp.PathConstraint."
            )
        return _rows_of_columns(incidence)


def describe(variable: Variable) -> str:
    """A variable in the user's words."""
    if variable.role == "derivative":
        return f"the derivative of the state '{variable.source}'"
    return f"the {variable.role} '{variable.name}'"


def _rows_of_columns(incidence: sparse.csr_array) -> np.ndarray:
    """A largest matching: each column's row, or -1."""
    if not incidence.nnz:
        return np.full(incidence.shape[1], -1)
    incidence = sparse.csr_matrix(incidence)
    incidence.indices, incidence.indptr = np.int32(incidence.indices), np.int32(incidence.indptr)
    return csgraph.maximum_bipartite_matching(incidence, perm_type="row")


def _unpaired(incidence: sparse.csr_array) -> list[int]:
    """The rows that some largest matching leaves without a column (Dulmage and Mendelsohn)."""
    incidence, row_of = sparse.csr_matrix(incidence), _rows_of_columns(incidence)
    found = set(range(incidence.shape[0])) - set(row_of.tolist())
    waiting = list(found)
    while waiting:
        rivals = set(row_of[incidence[waiting.pop()].indices].tolist()) - found
        found |= rivals
        waiting += rivals
    return sorted(found)
