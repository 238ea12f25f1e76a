"""A block's objective and constraints as rows of terms, valid while only numbers change."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from ..nlp.assembly import Kernel, Nlp
from .errors import InputError
from .graph import Graph
from .parts import Parts
from .terms import Shape, check, is_linear, kernel, split, take_apart

# Terms with more steps, and a shape of their own, share one kernel. They tend to overlap, as the
# states of a recurrence written with named expressions do.
_LARGE = 100


class Layout:
    """The rows of a block. Row 0 is the objective, and row i is `constraints[i - 1]`.

    `variables` are the free ones that some row uses. Constraints that have none are no rows:
    IPOPT would count them against the degrees of freedom.
    """

    def __init__(self, parts: Parts) -> None:
        self.constraints: list[Any] = []
        self._graph = Graph()
        self._sign = parts.sign
        self._owners = [*parts.objectives, *parts.constraints]
        self._expressions = [owner.expr for owner in self._owners]
        self._quantities: dict[int, int] = {}  # by reference
        self._linear: list[tuple[int, int, float]] = []
        self._terms: dict[int, list[tuple[int, float]]] = defaultdict(list)  # rows and weights
        self._uses: list[tuple[Kernel, np.ndarray, tuple]] = []
        self._limits: list[tuple[int, int]] = []  # the slots of each row's bounds
        self._constant: list[tuple[Any, list[tuple[int, float]], tuple[int, int]]] = []
        self._users: dict[int, Any] = {}  # a component that needs each slot
        for objective in parts.objectives:
            root = self._graph.add(objective.expr, objective)
            self._add_row(0, list(split(self._graph, root, self._sign)), objective)
        for constraint in parts.constraints:
            self._add_constraint(constraint)
        self._row_owners = [(parts.objectives or [None])[0], *self.constraints]
        self.linear = self._group_terms()[1:]  # by constraint
        references = np.array(list(self._quantities), dtype=int)
        self._numbers = np.flatnonzero(references < 0)
        self._slots = ~references[self._numbers]
        free = np.sort(references[references >= 0]).tolist()
        self._decisions = np.array([self._quantities[reference] for reference in free], dtype=int)
        self.variables = [self._graph.variables[reference] for reference in free]

    def refresh(self, parts: Parts) -> bool:
        """Read the numbers again. Returns whether `parts` has the structure laid out here."""
        owners = [*parts.objectives, *parts.constraints]
        pairs = zip(owners, self._owners, self._expressions, strict=False)
        same = all(owner is known and owner.expr is written for owner, known, written in pairs)
        same = same and len(owners) == len(self._owners) and parts.sign == self._sign
        return same and self._graph.refresh()

    def assemble(self, variable_scales: np.ndarray, row_scales: np.ndarray) -> Nlp:
        """The program, still without its offsets, bounds and start."""
        nlp = Nlp()
        nlp.constraints.scale[0] = row_scales[0]
        if self.constraints:
            nlp.rows(0, 0, row_scales[1:])
        nlp.quantities(np.zeros(len(self._quantities)))
        nlp.link(self._decisions, nlp.decisions(0, 0, 0, variable_scales))
        if self._linear:
            nlp.add_linear(*zip(*self._linear, strict=True))
        for use in self._uses:
            nlp.scatter(*use)
        return nlp

    def numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """The present offsets, and the lower and upper bounds of the constraints."""
        numbers = self._graph.numbers
        values = np.array(numbers.values)
        for slot in np.flatnonzero(np.isnan(values)).tolist():
            if slot in self._users:
                raise InputError(f"'{self._users[slot].name}' uses {numbers.fault(slot)}.")
        offsets = np.zeros(len(self._quantities))
        offsets[self._numbers] = values[self._slots]
        return offsets, values[np.array(self._limits, dtype=int).reshape(-1, 2).T]

    def contradiction(self, tolerance: float) -> str | None:
        """A sentence on the first constraint that has no free variable and does not hold."""
        values = self._graph.numbers.values
        for constraint, terms, limits in self._constant:
            body = sum(weight * values[~reference] for reference, weight in terms)
            lower, upper = values[limits[0]], values[limits[1]]
            if not lower - tolerance <= body <= upper + tolerance:
                return (
                    f"'{constraint.name}' has no free variable, and its value {body:.10g} is "
                    f"outside [{lower:.10g}, {upper:.10g}]. Unfix a variable or deactivate it."
                )
        return None

    def _add_constraint(self, constraint: Any) -> None:
        if hasattr(constraint, "_complementarity") or hasattr(constraint, "_complementarity_type"):
            raise InputError(
                f"'{constraint.name}' is a complementarity condition, which IPOPT cannot honour. "
                "Transform it with mpec.simple_nonlinear, not mpec.nl or mpec.standard_form."
            )
        try:
            lower, body, upper = constraint.to_bounded_expression()
        except ValueError as error:
            raise InputError(f"{error} Write it as two constraints.") from None
        if lower is None and upper is None:
            return
        limits = self._limit(lower, -math.inf, constraint), self._limit(upper, math.inf, constraint)
        terms = list(split(self._graph, self._graph.add(body, constraint), 1.0))
        if any(reference >= 0 for reference, _ in terms):
            self.constraints.append(constraint)
            self._limits.append(limits)
            self._add_row(len(self.constraints), terms, constraint)
        else:
            self._constant.append((constraint, terms, limits))
            self._users.update({~reference: constraint for reference, _ in terms})

    def _limit(self, bound: Any, default: float, constraint: Any) -> int:
        reference = self._graph.add(default if bound is None else bound, constraint)
        if reference >= 0:
            raise InputError(
                f"A bound of '{constraint.name}' has a free variable. Write it as two constraints."
            )
        self._users[~reference] = constraint
        return ~reference

    def _add_row(self, row: int, terms: list[tuple[int, float]], owner: Any) -> None:
        for reference, weight in terms:
            if reference < 0 or reference in self._graph.variables:
                self._linear.append((row, self._quantity(reference, owner), weight))
            else:
                self._terms[reference].append((row, weight))

    def _group_terms(self) -> np.ndarray:
        """Give each term a kernel. Returns which rows are linear."""
        groups: dict[Shape, list[tuple[int, list[int]]]] = defaultdict(list)
        for term, rows in self._terms.items():
            shape, leaves = take_apart(self._graph, [term])
            owner, group = self._row_owners[rows[0][0]], groups[shape]
            if not group:
                check(shape, f"'{owner.name}'")
            group.append((term, [self._quantity(leaf, owner) for leaf in leaves]))
        linear, unique = np.ones(len(self._row_owners), dtype=bool), []
        for shape, group in groups.items():
            terms = [term for term, _ in group]
            rows_used = [row for term in terms for row, _ in self._terms[term]]
            if len(group) == 1 and len(shape) > _LARGE:
                unique += terms
                linear[rows_used] = False
            else:
                self._use(kernel(shape, 1), terms, [places for _, places in group])
                linear[rows_used] &= is_linear(shape)
        if unique:
            shape, leaves = take_apart(self._graph, unique)
            places = [self._quantities[leaf] for leaf in leaves]
            self._use(kernel(shape, len(unique)), unique, [places])
        return linear

    def _use(self, function: Kernel, terms: list[int], places: list[list[int]]) -> None:
        entries = [
            (row, output, weight)
            for output, term in enumerate(terms)
            for row, weight in self._terms[term]
        ]
        self._uses.append((function, np.array(places), tuple(zip(*entries, strict=True))))

    def _quantity(self, reference: int, owner: Any) -> int:
        if reference < 0:
            self._users[~reference] = owner
        return self._quantities.setdefault(reference, len(self._quantities))
