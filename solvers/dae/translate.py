"""From a Pyomo process to its dynamics in CasADi's terms."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from scipy import sparse
from scipy.sparse import csgraph

from ...models.expressions import operator_name, walk
from ...models.lookup import LookupExpression, TableName
from ...models.process import Process
from ...models.structure import Structure, Variable
from ...timeseries.errors import ModelError
from ..functions import column
from .dynamics import ORDER, Dynamics, NamedExpression
from .lookups import TableUse, interpolate
from .reduced import solve_linear

# The inverse of a larger mass matrix would make collocation's equations too dense.
_LARGEST_MASS = 30
_SAME_NAME = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"

_OPERATORS: dict[str, Callable] = {
    "sum": lambda *terms: reduce(operator.add, terms, ca.SX(0)),
    "prod": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "abs": ca.fabs,
    "ceil": ca.ceil,
    "floor": ca.floor,
    "max": lambda *terms: reduce(ca.fmax, terms),
    "min": lambda *terms: reduce(ca.fmin, terms),
    "Expr_if": ca.if_else,
    "==": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
    "<= <=": lambda a, b, c: ca.logic_and(a <= b, b <= c),
    "<= <": lambda a, b, c: ca.logic_and(a <= b, b < c),
    "< <=": lambda a, b, c: ca.logic_and(a < b, b <= c),
    "< <": lambda a, b, c: ca.logic_and(a < b, b < c),
} | {name: getattr(ca, name) for name in _SAME_NAME.split()}


def operation(name: str, what: str) -> Callable:
    """CasADi's counterpart of an operator. `what` names the operator's user in errors."""
    if isinstance(name, TableName):
        return partial(interpolate, name.table)
    if name not in _OPERATORS:
        raise ModelError(
            f"{what} uses {name}, which cannot be differentiated here. "
            "Write it with Pyomo's algebraic functions and pyo.Expr_if."
        )
    return _OPERATORS[name]


def read_dynamics(process: Process) -> Dynamics:
    """The dynamics of a process."""
    return Translator(Structure(process)).dynamics


class Translator:
    """Turns a process into `dynamics`, and its Pyomo expressions into ones of their point.

    `references` are variables that the process does not declare. Its time begins at `start`.
    """

    def __init__(
        self, structure: Structure, references: Sequence[Variable] = (), start: float = 0.0
    ) -> None:
        self.structure = structure
        variables = [*structure.variables.values(), *references]
        symbols = self._symbols = {id(v.data): ca.SX.sym(v.name) for v in variables}
        states, time = structure.with_role("state"), ca.SX.sym("time")
        initial = {id(structure.first[id(x.data)]): ca.SX.sym(f"{x.name}(0)") for x in states}
        origins = [symbols[id(v.data)] for v in references if v.role == "origin"]
        first = sum((symbols[id(v.data)] for v in references if v.role == "start"), ca.SX(start))
        symbols |= initial | symbols | {id(structure.time): sum(origins, first + time)}
        symbols[id(structure.first[id(structure.time)])] = first
        self._opens = lambda node: id(node) not in structure.atoms
        self._seen: dict = {}  # what is translated so far
        self._has_tables = False
        implicit, equations = self._invert_masses(*self._solve_for_derivatives())
        rates = {name: symbols[id(rate)] for name, rate in structure.derivatives.items()}
        for offset in [variable for variable in references if variable.role == "offset"]:
            rates[offset.source] = rates[offset.source] + symbols[id(offset.data)]
        variables = sorted(variables + implicit, key=lambda variable: ORDER[variable.role])
        point = column([*(symbols[id(v.data)] for v in variables), *initial.values(), time])
        self.dynamics = Dynamics(
            tuple(variables),
            point,
            ode=column(list(rates.values())),
            algebra=self._residuals(equations),
            equations=tuple(equations),
            expressions={n: self._named(data, n) for n, data in structure.expressions.items()},
            initial_conditions=[(n, self._residual(e, n), d) for n, e, d in structure.starts],
            aliases=structure.aliases,
            time_units=structure.time_units,
        )
        self.dynamics = replace(self.dynamics, lookups=self._own_lookups())
        self.dynamics.reduced  # noqa: B018  (refuses equations that do not pair off)
        if self.dynamics.lengths:  # phases may have moved a parameter since it was read
            self.dynamics = self.dynamics.with_variables(self.dynamics.variables)

    def __call__(self, expression: Any, name: str) -> ca.SX:
        """A Pyomo expression of one instant, which errors call `name`."""
        self._name = name
        return walk(expression, self._leaf, self._operation, self._opens, self._seen)

    def lookups(self, expression: Any, name: str, when: slice = slice(None)) -> list[TableUse]:
        """The tables in a translated expression, which holds at the points `when` of a run."""

        def gather(node: Any, operands: list[dict]) -> dict[int, tuple[Any, ca.SX]]:
            guards = [ca.SX(1)] * len(operands)
            if operator_name(node) == "Expr_if" and any(operands):
                guards[1:] = self(node.args[0], name), ca.logic_not(self(node.args[0], name))
            found = {id(node): (node, ca.SX(1))} if isinstance(node, LookupExpression) else {}
            for guard, operand in zip(guards, operands, strict=True):
                for key, (call, active) in operand.items():
                    elsewhere = found[key][1] if key in found else 0
                    found[key] = call, ca.logic_or(elsewhere, ca.logic_and(guard, active))
            return found

        calls = walk(expression, lambda _: {}, gather, self._opens) if self._has_tables else {}
        return [
            TableUse(call.table, column([self(x, name) for x in call.args]), active, name, when)
            for call, active in calls.values()
        ]

    def _own_lookups(self) -> tuple[TableUse, ...]:
        structure, named = self.structure, self.dynamics.expressions
        sound = {n: data for n, data in structure.expressions.items() if not named[n].fault}
        parts = [*sound.items(), *structure.equations.items()]
        found = [use for name, data in parts for use in self.lookups(data.expr, name)]
        for name, equation, _ in structure.starts:
            found += self.lookups(equation, name, slice(1))
        return tuple(found)

    def _operation(self, node: Any, operands: list[ca.SX]) -> ca.SX:
        self._has_tables |= isinstance(node, LookupExpression)
        return operation(operator_name(node), f"'{self._name}'")(*operands)

    def _residual(self, equation: Any, name: str) -> ca.SX:
        return self(equation.args[0], name) - self(equation.args[1], name)

    def _residuals(self, equations: list[str]) -> ca.SX:
        return column([self._residual(self.structure.equations[n].expr, n) for n in equations])

    def _named(self, data: Any, name: str) -> NamedExpression:
        try:
            return NamedExpression(self(data, name), data.parent_component().doc or "")
        except ModelError as error:
            return NamedExpression(None, fault=str(error))

    def _leaf(self, leaf: Any) -> ca.SX:
        name = self._name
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
        for equation, data in structure.equations.items():
            left, right = data.expr.args
            left, right = (left, right) if id(left) in rates else (right, left)
            if id(left) in rates and id(left) not in explicit:
                needs = {id(leaf) for leaf in structure.leaves(right)} & rates.keys()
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
                    self._symbols[key] = self(right, equation)
                    used.add(equation)
                else:
                    rate = Variable(f"d{name}/dt", "derivative", 0.0, source=name)
                    self._symbols[key] = ca.SX.sym(rate.name)
                    implicit.append(replace(rate, data=structure.derivatives[name]))
        return implicit, [equation for equation in structure.equations if equation not in used]

    def _invert_masses(self, implicit: list[Variable], equations: list) -> tuple[list, list]:
        """Define the derivatives that a small constant matrix ties. Returns what is left."""
        if not implicit or not equations:
            return implicit, equations
        rates = column([self._symbols[id(rate.data)] for rate in implicit])
        residuals = self._residuals(equations)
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
        self._seen.clear()  # out of date, as symbols are redefined
        left = [rate for rate, group in zip(implicit, of_rate, strict=True) if group not in solved]
        return left, [e for e, group in zip(equations, of_row, strict=True) if group not in solved]
