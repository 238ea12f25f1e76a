"""Planning with on/off and stepped controls, which switch only where a control interval ends.

The relaxed plan guides a search over the sequences. If anything else is to be decided, a quadratic
model bounds what each start of a sequence can lead to, and the best few are solved in full.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...formulations.collocation import MeshSettings
from ...formulations.schedules import nearest
from ...timeseries.errors import within_size
from ...timeseries.names import listing
from .. import progress
from ..collocation.parametric import NlpParameters, PrimalDual, primal_dual
from ..integer.grid import Grid, Rule
from ..integer.layout import offered_values
from ..integer.sequences import Evaluate, Found, evaluator, improve, rounded, search
from ..problem.planning import Plan, Planner, Receding, StepError, StepParameters
from .branching import Branching
from .elements import Elements
from .iterations import NewtonSteps, solve_sqp
from .planner import MOST_STEPS, TOLERANCE, GradientPlanner

# How many sequences the search keeps, and how many times more if none of them meets the limits.
_WIDTH, _WIDER = 128, 16
# With more combinations of values than so many in an interval, it keeps fewer.
_CHOICES = 16
# How many of the quadratic model's sequences are solved in full, and how often it is made anew.
_SOLVED, _ROUNDS = 3, 4


class _Solved(NamedTuple):
    """A sequence with the best of all else, in the program's scaled terms."""

    objective: float
    sequence: np.ndarray
    point: PrimalDual


class IntegerPlanner(GradientPlanner):
    """Its `last` is the relaxed answer."""

    def __init__(self, receding: Receding, first: StepParameters, method: MeshSettings) -> None:
        super().__init__(receding, first, method)
        self._elements = Elements(self.nlp)
        self.problem = problem = self.nlp.segment.problem
        self.mesh, dynamics = receding.mesh, problem.dynamics
        self._values = [control.values or () for control in problem.integers]
        self._places = self.nlp.segment.decisions[:, self._elements.columns]
        self._sizes = self.nlp.segment.scales.sizes[dynamics.u][self._elements.columns]
        free = any(parameter.free for parameter in dynamics.parameters)
        # The search holds delayed states as in the relaxed plan, so it only makes suggestions.
        self._mixed = free or dynamics.delayed_states or len(self._values) < len(dynamics.controls)

    def reset(self) -> None:
        super().reset()
        self._before: PrimalDual | None = None  # the last plan, of which only the sequence counts

    def follow(self, before: Planner) -> None:
        super().follow(before)
        self._before = self.last

    def _solve(self, step: StepParameters) -> Plan:
        nlp, self._grid = self.nlp, self._grid_of(step)
        self._before = self._before and nlp.shifted(self._before, step.shift)
        try:
            super()._solve(step)
        except StepError as failure:
            # Between its values, an integer control may have no meaning in the model.
            if failure.args[0] == "time_limit":
                raise
            self.last = nlp.shifted(self.last or nlp.start, step.shift)
        self._grid = replace(self._grid, permitted=self._offered())
        given = nlp.parameters(step)
        reference = nlp.points(self.last.decisions, given.offsets)
        with np.errstate(all="ignore"):
            start = self._elements.load(step, reference)
            plan = (self._with_the_rest if self._mixed else self._alone)(step, start)
        self._before = self._with(self.last, plan.inputs[self._firsts][:, self._elements.columns])
        return plan

    @property
    def _firsts(self) -> np.ndarray:
        """The first sample of each control interval."""
        return np.unique(self.mesh.interval[self.mesh.samples], return_index=True)[1]

    def _grid_of(self, step: StepParameters) -> Grid:
        problem, parts, rules = self.problem, self.problem.parameters, []
        weights = list(zip(problem.penalties, step.values[parts.weights], strict=True))
        for j, control in enumerate(problem.integers):
            k = problem.control_index[control.name]
            (remaining, left), before = step.switching[k], step.values[parts.in_force][k]
            own = [rule.dwell for rule in problem.switch_rules if rule.control == control.name]
            weight = sum(value for move, value in weights if move.control == control.name)
            count = None if math.isinf(left) else int(left)
            rules.append(Rule(j, max(own, default=0.0), count, before, remaining, weight))
        return Grid(self.mesh.knots * problem.horizon.guess, self._values, rules)

    def _offered(self) -> list[np.ndarray]:
        """Of many values, those near the relaxed plan, and those of the last."""
        found, rules = [], self._grid.rules
        for j, control in enumerate(self.problem.integers):
            means = self._sequence(self.last)[:, j]
            found.append(offered_values(replace(control, in_force=rules[j].before), means))
            if self._before:
                found[j] |= self._nearest(self._before)[:, [j]] == self._values[j]
        return found

    def _sequence(self, point: PrimalDual) -> np.ndarray:
        return point.decisions[self._places] * self._sizes

    def _nearest(self, point: PrimalDual) -> np.ndarray:
        pairs = zip(self._values, self._sequence(point).T, strict=True)
        return np.column_stack([nearest(*pair) for pair in pairs])

    def _parameters(self, step: StepParameters) -> NlpParameters:
        """Even in the relaxed plan, a control stays for what is left of its dwell time."""
        given = super()._parameters(step)
        for j, rule in enumerate(self._grid.rules):
            places = self._places[: self._grid.release(0, rule.remaining), j]
            given.bounds[:, places] = rule.before / self._sizes[j]
        return given

    def _with(self, point: PrimalDual, sequence: np.ndarray) -> PrimalDual:
        decisions = point.decisions.copy()
        decisions[self._places] = sequence / self._sizes
        return point._replace(decisions=decisions)

    def _seeds(self) -> list[np.ndarray]:
        """The rest of the last plan and the relaxed one rounded, where the rules allow them."""
        found = [self._nearest(self._before) if self._before else None]
        found.append(rounded(self._grid, self._sequence(self.last), 10))
        return [each for each in found if each is not None and self._grid.allows(each)]

    def _search(self, start: np.ndarray, width: int) -> Found:
        """Of sequences that reach like states, the relaxed costates tell which is the better."""
        costates, x = self.nlp.costates(self.last), self.problem.dynamics.x
        ends = np.searchsorted(self.mesh.interval, np.arange(1, len(self.mesh.knots) - 1))

        def guide(k: int, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self._elements.places(k, states), states[:, x] @ costates[ends[k]]

        masks = self._grid.masks
        choices = math.prod(int(mask.sum(axis=1).max()) for mask in masks)
        within_size(
            choices, f"A search over {choices:,} combinations", "Use fewer integer controls"
        )
        width = max(width * _CHOICES // max(choices, _CHOICES), 2)
        found = search(self._grid, self._elements.advance, start, width, guide)
        return found._replace(complete=found.complete and all(mask.all() for mask in masks))

    def _alone(self, step: StepParameters, start: np.ndarray) -> Plan:
        """The plan where the sequence is all that there is to decide."""
        found = self._search(start, _WIDTH)
        if not found.complete:
            evaluate = evaluator(self._elements.advance, start)
            found = _best(self._grid, evaluate, [*found.sequences[:1], *self._seeds()])
            if not _meets_limits(found):
                wider = self._search(start, _WIDTH * _WIDER)
                found = wider if len(wider.costs) else found
            if len(found.costs) and not found.complete:
                found = improve(self._grid, evaluate, found.sequences[0], 3, 2 * _WIDTH)
        if not _meets_limits(found):
            raise self._infeasible(step, start, found)
        points = self._elements.follow(start, found.sequences[0])[0]
        inputs = points[self.mesh.samples, -1, self.problem.dynamics.u]
        status = "optimal" if found.complete else "finished"
        predict = partial(self.nlp.receding.prediction, points)
        objective = self.problem.sign * float(found.costs[0])
        return Plan(inputs, status, objective, 0, predict, points.copy)

    def _with_the_rest(self, step: StepParameters, start: np.ndarray) -> Plan:
        """The plan where continuous controls or parameters are decided too."""
        given, found = self.nlp.parameters(step), self._search(start, _WIDTH // 2)
        tried: dict[bytes, _Solved | None] = {}

        def best_with(sequences: Iterable[np.ndarray], near: PrimalDual) -> _Solved | None:
            for each in sequences:
                if each.tobytes() not in tried:
                    tried[each.tobytes()] = self._fixed(given, each, near)
            return min(filter(None, tried.values()), key=lambda s: s.objective, default=None)

        seeds, about = [*found.sequences[:1], *self._seeds()], self.last
        best = best_with(seeds, about)
        for _ in range(_ROUNDS):
            model = Branching(self._condenser, about, given, self._places, self._sizes)
            sequences = model.best(self._grid, [best.sequence] if best else [])
            if not (best := best_with(sequences[:_SOLVED], about)):
                best = best_with(model.best(self._grid, wider=_WIDER)[: _SOLVED * _WIDER], about)
            if not best or about is best.point or model.predicts(best.sequence, best.objective):
                break
            about = best.point
        if not best:
            raise self._infeasible(step, start, found)
        return self.nlp.plan(
            best.point.decisions, given.offsets, "finished", best.objective, len(tried)
        )

    def _fixed(
        self, given: NlpParameters, sequence: np.ndarray, near: PrimalDual
    ) -> _Solved | None:
        """The best of the other decisions under a sequence, if any meet the limits."""
        bounds, start = given.bounds.copy(), self._with(near, sequence)
        values, (lower, upper) = sequence / self._sizes, bounds[:, self._places]
        if np.any((values < lower - 1e-9) | (values > upper + 1e-9)):
            return None
        bounds[:, self._places] = values
        given = given._replace(bounds=bounds)
        if self._by_sqp:
            at, steps = self._condenser.linearise(start, given), NewtonSteps(self._condenser)
            at, _, converged = solve_sqp(steps, at, TOLERANCE, MOST_STEPS)
            if converged:
                return _Solved(at.objective, sequence, at.point)
        for share in [0.0, *self._gives[-1:]]:
            progress.check_time()
            result = self._ipopt("near", self.nlp.loosened(given, share), start.decisions)
            if result.converged:
                return _Solved(
                    float(result.rows[0]), sequence, self._with(primal_dual(result), sequence)
                )
        return None

    def _infeasible(self, step: StepParameters, start: np.ndarray, found: Found) -> StepError:
        """Names the limits that the nearest sequence breaks, and the rules that held it back."""
        problem, elements = self.problem, self._elements
        controls = listing([f"'{control.name}'" for control in problem.integers])
        rules = [f"'{rule.name}'" for rule in problem.switch_rules]
        rules += [f"'{rate.name}'" for rate in problem.rate_limits]
        under = f" under {listing(list(dict.fromkeys(rules)))}" if rules else ""
        if not len(found.costs):
            reason = f"The model has no solution for any sequence of {controls}{under}."
            return StepError("failed", f"{reason} Check that it holds at the measured state.")
        excess = elements.follow(start, found.sequences[0])[1]
        broken = listing([f"'{elements.names[k]}'" for k in np.flatnonzero(excess > 0)])
        verdict = "meets" if found.complete and not self._mixed else "was found that meets"
        return StepError(
            "infeasible",
            f"No sequence of {controls} {verdict} {broken or 'the limits'}{under}. "
            "Relax one, make the limit a soft constraint, or use a shorter dt.",
        )


def _meets_limits(found: Found) -> bool:
    return bool(len(found.costs)) and not found.violations[0]


def _best(grid: Grid, evaluate: Evaluate, sequences: list[np.ndarray]) -> Found:
    """Some sequences in order of merit, without those that the model has no numbers for."""
    stack = np.reshape(sequences, (-1, grid.intervals, len(grid.values)))
    costs, violations = evaluate(stack) if sequences else np.empty((2, 0))
    costs = costs + grid.judge(stack)[1]
    order = [k for k in np.lexsort((costs, violations)) if np.isfinite(costs[k] + violations[k])]
    return Found(stack[order], costs[order], violations[order])
