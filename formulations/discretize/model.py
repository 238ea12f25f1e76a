"""The costs, constraints and links of a problem or of its phases, on their discretised copies."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ...timeseries.errors import ModelError, in_phase
from ...timeseries.trajectory import Trajectory
from ..collocation import Direct
from ..moves import Move, SwitchRule, move_cost, move_pairs
from ..schedules import rule_spans
from ..terms import Constraint, Cost, Terms
from . import integers
from .nodes import Copy, Guess, add, finite


def discretize(terms: Terms, method: Direct, guess: Trajectory | None) -> pyo.ConcreteModel:
    """A copy of the process on the method's mesh, with the problem's terms added."""
    _check_arguments(method, guess)
    copy = Copy(terms, method, None if guess is None else _whole_of(guess))
    part = _Part(copy)
    _add_objective(copy.model, part.named_costs(), terms.sign)
    return copy.model


def discretize_phases(
    phases: Mapping[str, Terms], method: Direct, guess: Trajectory | None
) -> pyo.ConcreteModel:
    """A model with a block for each phase. What spans the phases stands at its top."""
    _check_arguments(method, guess)
    parts: list[_Part] = []
    for (name, terms), known in zip(phases.items(), _guesses(phases, guess), strict=True):
        with in_phase(name):
            inherited = {k.target: parts[k.source].copy.at_end(k.body) for k in terms.linkages}
            parts.append(_Part(Copy(terms, method, known, inherited), f"{name}."))
    model, costs = pyo.ConcreteModel("phases"), []
    for name, part in zip(phases, parts, strict=True):
        costs += part.named_costs()
        add(model, name, part.copy.model)  # last, as a process finds its time set at the top
    totals: dict[str, Any] = defaultdict(float)
    for name, cost in (pair for part in parts for pair in part.costs.items()):
        totals[name] += cost
    costs += [add(model, name, pyo.Expression(expr=total)) for name, total in totals.items()]
    _add_whole_limits(model, parts)
    _add_objective(model, costs, parts[0].terms.sign)
    return model


class _Part:
    """Adds a problem's terms to its copy. The names of a phase's own begin with `prefix`.

    What belongs to the whole is left in `costs` and `budgets`, and to `_add_whole_limits`.
    """

    def __init__(self, copy: Copy, prefix: str = "") -> None:
        self.copy, self.terms, self.prefix = copy, copy.terms, prefix
        self.costs: dict[str, Any] = defaultdict(float)
        self.budgets: list[tuple[Constraint, Any]] = []
        self._switches: dict[tuple, list[integers.Switch]] = {}
        self._lists: dict[str, Any] = {}
        for constraint in self.terms.constraints:
            self._add_constraint(constraint)
        for rate in self.terms.rate_limits:
            self._add_rate(rate)
        for rule in self.terms.switch_rules:
            if not rule.whole:
                integers.add_rule(self._rows(rule.name), rule, self.switches(rule))
        for cost in self.terms.costs:
            self.costs[cost.name] += self._total(cost)
        for move in self.terms.penalties:
            costs = move_cost(move.weight, *self._moves(move.control)[:2])
            self.costs[move.name] += self.terms.sign * sum(costs)

    def named_costs(self) -> list[Any]:
        """Make an `Expression` of each of its own costs, which then leaves `costs`."""
        own = [name for name in self.costs if name.startswith(self.prefix)]
        return [self._add(name, pyo.Expression(expr=self.costs.pop(name))) for name in own]

    def _add(self, name: str, component: Any) -> Any:
        return add(self.copy.model, name.removeprefix(self.prefix), component)

    def _rows(self, name: str) -> Any:
        if name not in self._lists:
            self._lists[name] = self._add(name, pyo.ConstraintList())
        return self._lists[name]

    def _carry(self, term: Cost | Constraint, node: int) -> Any:
        return self.copy.carry(term.body, node, of_whole=term in self.terms.of_whole)

    def _total(self, term: Cost | Constraint) -> Any:
        """A body integrated by the scheme's own weights, summed at the samples, or at one time."""
        if term.over == "point":
            return self._carry(term, self.copy.timing.node(term.time))
        weights, parts = self.copy.mesh.weights_over(term.over).ravel(), []
        for node in np.flatnonzero(weights).tolist():
            stretch = self.copy.stretch(node) if term.over == "integral" else 1
            parts.append(float(weights[node]) * (self._carry(term, node) * stretch))
        return sum(parts)

    def _add_constraint(self, constraint: Constraint) -> None:
        if constraint.whole:
            self.budgets.append((constraint, self._total(constraint)))
        elif constraint.over == "path":
            for node in self.terms.nodes(constraint, self.copy.mesh).tolist():
                _bound(self._rows(constraint.name), constraint, self._carry(constraint, node))
        else:
            _bound(self._rows(constraint.name), constraint, self._total(constraint))

    def _moves(self, control: str) -> tuple[np.ndarray, ...]:
        copy = self.copy
        return move_pairs(copy.decisions[control], copy.mesh.gaps, copy.in_force(control))

    def _add_rate(self, rate: Move) -> None:
        before, after, gaps = self._moves(rate.control)
        rows, elapsed = self._rows(rate.name), self.copy.timing.elapsed
        lower, upper = rate.bounds or (-math.inf, math.inf)
        ends = self.copy.mesh.decision_times[::-1][: len(gaps)][::-1]
        for move, end, gap in zip(after - before, ends.tolist(), gaps.tolist(), strict=True):
            if not gap:
                rows.add(move == 0)
                continue
            time = elapsed(end) - elapsed(end - gap)
            if math.isfinite(lower):
                rows.add(move >= lower * time)
            if math.isfinite(upper):
                rows.add(move <= upper * time)

    def switches(self, rule: SwitchRule, held: Any = None) -> list[integers.Switch]:
        """Those of a rule's control. It may have been `held` through phases that lack it."""
        copy, key = self.copy, (rule.control, held is None)
        if key not in self._switches:
            first = copy.in_force(rule.control) if held is None else held
            before, after, _ = move_pairs(copy.decisions[rule.control], copy.mesh.gaps, first)
            knots = copy.mesh.knots[-1 - len(after) : -1]
            times = [copy.timing.start + copy.timing.elapsed(knot) for knot in knots]
            self._switches[key] = integers.mark_switches(rule, before, after, times, copy.add)
        return self._switches[key]


def _add_whole_limits(model: Any, parts: Sequence[_Part]) -> None:
    """Add the budgets and the rules on switches that run through the phases."""
    budgets: dict[str, list] = defaultdict(list)
    for budget in (each for part in parts for each in part.budgets):
        budgets[budget[0].name].append(budget)
    for name, shares in budgets.items():
        rows = add(model, name, pyo.ConstraintList())
        _bound(rows, shares[0][0], sum(total for _, total in shares))
    spans = [pair for pair in rule_spans([part.terms for part in parts]) if pair[0].whole]
    named = dict.fromkeys(rule.name for rule, _ in spans)
    lists = {name: add(model, name, pyo.ConstraintList()) for name in named}
    for rule, span in spans:
        switches = list(parts[span[0]].switches(rule))
        for before, k in pairwise(span):
            held = parts[before].copy.decisions[rule.control][-1] if k > before + 1 else None
            switches += parts[k].switches(rule, held)
        integers.add_rule(lists[rule.name], rule, switches)


def _bound(rows: Any, constraint: Constraint, body: Any) -> None:
    lower, upper = map(finite, constraint.bounds)
    rows.add((lower, body, upper))


def _add_objective(model: Any, costs: Sequence[Any], sign: int) -> None:
    sense = pyo.minimize if sign > 0 else pyo.maximize
    add(model, "objective", pyo.Objective(expr=sum(costs), sense=sense))


def _check_arguments(method: Any, guess: Any) -> None:
    if not isinstance(method, Direct):
        raise ModelError(f"Only Collocation and Euler can discretise a problem, not {method!r}.")
    if guess is not None and not isinstance(guess, Trajectory):
        raise ModelError(
            f"The guess is a {type(guess).__name__}. Give discretize a solution or a simulation."
        )


def _whole_of(guess: Trajectory) -> Guess:
    return Guess(guess, guess.start_time, guess.final_time)


def _guesses(phases: Mapping[str, Terms], guess: Trajectory | None) -> list[Guess | None]:
    """Each phase's part of a guess: its own, or else a share of the time as of the durations."""
    if guess is None:
        return [None] * len(phases)
    if (own := getattr(guess, "phases", {})).keys() >= phases.keys():
        return [_whole_of(own[name]) for name in phases]
    ends = np.cumsum([0.0, *(terms.horizon.guess for terms in phases.values())])
    ends = (guess.start_time + ends / ends[-1] * (guess.final_time - guess.start_time)).tolist()
    return [Guess(guess, *ends[k : k + 2]) for k in range(len(phases))]
