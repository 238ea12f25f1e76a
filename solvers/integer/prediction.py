"""A quick simulation of many sequences at once, for the search over them.

Whatever else is decided stays as in a reference solution, apart from a few levels of the continuous
controls. The reference's costates estimate the cost to come.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...formulations.terms import Constraint, Cost
from ...timeseries import curves
from ..collocation.costates import adjoints
from ..collocation.multistart import Optimum
from ..functions import Evaluator, Jacobian, column, finite
from ..problem.chain import Chain
from ..problem.ocp import ContinuousOcp, bodies
from ..problem.scaling import Scales
from .grid import Grid, Rule
from .layout import Layout, corners
from .uses import discrete, integer_entries, levelled, logical

# An explicit step is at most this share of the fastest time constant.
_STEP = 0.5
# The horizon has at least so many steps. If it needs more than the most, they are implicit.
_LEAST_STEPS, _MOST_STEPS = 100, 1000
# A constraint may be broken by this share of its size, which is the steps' error.
_SLACK = 2e-6
# Cells of the states are finest within this share of their spread from the reference.
_NEAR = 0.1
_THREE = np.array([0.0, 0.5, 1.0])


class Stepper:
    """One step of a phase, by Runge and Kutta's rule, or by Radau's if it is stiff or a DAE.

    A row holds the states, the algebraics without formulas and the initial states, which are
    `carried`; the `given` entries of the point at the step's start, middle and end; and its length.
    It gives the new states and algebraics, then the terms at the start, at the end and integrated.
    """

    def __init__(self, chain: Chain, k: int, reference: Optimum, total: float) -> None:
        self.problem = problem = chain.phases[k]
        dynamics, reduced = problem.dynamics, problem.dynamics.reduced
        later = chain.phases[k + 1].linkages if k + 1 < len(chain.phases) else ()
        self.links = [each for each in later if each.source == k]
        terms = [bodies(problem.costs), bodies(problem.all_constraints), bodies(self.links)]  # type: ignore[arg-type]
        parts = reduced(dynamics.ode), reduced.algebra, reduced(column(terms))
        self._model = ca.Function("model", [dynamics.point], [*map(ca.densify, parts)])
        self.carried = [*reduced.carried, *range(dynamics.x0.start, dynamics.t)]
        used = ca.which_depends(column(parts), dynamics.point, 1, False)
        self.given = [j for j in np.flatnonzero(used).tolist() if j not in self.carried]
        self.longest = _STEP / max(_fastest(problem, reference.iterates[k].answer.run.flat), 1e-300)
        row = ca.SX.sym("row", len(self.carried) + 3 * len(self.given) + 1)
        if reduced.kept or total > _MOST_STEPS * self.longest:
            self.longest = max(self.longest, total / (2 * _LEAST_STEPS))
            self.evaluate = self._implicit(row, reference.scales[k])
            self.work = 5 + self._model.n_instructions() / 5
        else:
            self.evaluate = self._explicit(row)
            self.work = 1 + self._model.n_instructions() / 100

    def _at(self, row: ca.SX, share: float, unknowns: ca.SX) -> list[ca.SX]:
        """The rates, the residuals and the terms at a share of the step."""
        point, count = ca.SX.zeros(self.problem.dynamics.t + 1), len(self.carried)
        point[self.carried] = column([unknowns, row[unknowns.numel() : count, :]])
        if self.given:
            weights = curves.lagrange(_THREE, np.array([share]))[0].round(12)
            point[self.given] = ca.mtimes(ca.reshape(row[count:-1], -1, 3), ca.DM(weights))
        return self._model(point)

    def _explicit(self, row: ca.SX) -> Evaluator:
        x, h = row[self.problem.dynamics.x], row[-1]
        stages = [self._at(row, 0.0, x)]
        for share in (0.5, 0.5, 1.0):
            stages.append(self._at(row, share, x + share * h * stages[-1][0]))
        rates, _, terms = (
            h / 6 * (a + 2 * (b + c) + d) for a, b, c, d in zip(*stages, strict=True)
        )
        last = self._at(row, 1.0, x + rates)[2]
        return Evaluator(row, ca.cse(column([x + rates, stages[0][2], last, terms])))

    def _implicit(self, row: ca.SX, scales: Scales) -> Evaluator:
        dynamics, reduced = self.problem.dynamics, self.problem.dynamics.reduced
        x, h, count = dynamics.x, row[-1], len(reduced.carried)
        sizes, equations = ca.DM(scales.sizes[reduced.carried]), scales.equations[reduced.rows]
        scaled = ca.SX.sym("unknowns", count, 3)
        unknowns = [scaled[:, j] * sizes for j in range(3)]
        stages = [self._at(row, *pair) for pair in zip((0.0, 1 / 3, 1.0), unknowns, strict=True)]
        residuals = []
        weights = ((0.0, 0.0), (5 / 12, -1 / 12), (3 / 4, 1 / 4))
        for own, stage, (a, b) in zip(unknowns, stages, weights, strict=True):
            change = h * (a * stages[1][0] + b * stages[2][0])
            residuals += [(own[x] - row[x] - change) / sizes[x], stage[1] / ca.DM(equations)]
        terms = h * (3 / 4 * stages[1][2] + stages[2][2] / 4)
        outputs = [column(residuals), column([unknowns[2], stages[0][2], stages[2][2], terms])]
        options = {"error_on_fail": False, "max_iter": 20, "abstol": 1e-9, "abstolStep": 1e-9}
        options |= {"show_eval_warnings": False}
        equation, result = (ca.Function("step", [ca.vec(scaled), row], [each]) for each in outputs)
        given = ca.MX.sym("row", row.numel())
        guess = ca.repmat(given[:count] / sizes, 3)
        root = ca.rootfinder("step", "fast_newton", equation, options)(guess, given)
        solved = ca.norm_inf(equation(root, given)) < 1e-6
        return Evaluator(given, result(root, given) + (0 / solved))  # NaN unless it is solved


def _fastest(problem: ContinuousOcp, points: np.ndarray) -> float:
    """The largest rate of the states' own response, at some of the points and extreme controls."""
    dynamics, entries = problem.dynamics, integer_entries(problem)
    points = np.tile(points[np.linspace(0, len(points) - 1, 8).astype(int)], (3, 1, 1))
    for k in entries:
        variable = dynamics.declared[dynamics.variables[k].source or dynamics.variables[k].name]
        points[1:, :, k] = np.reshape(variable.bounds, (2, 1))
    jacobian = Jacobian(dynamics.point, dynamics.reduced(dynamics.ode), range(dynamics.x.stop))
    return float(np.abs(np.linalg.eigvals(finite(jacobian(points)))).max())


class _Step(NamedTuple):
    """The given part of a step's row, and what it adds.

    `sources` say which column of the values or the history each of some `places` in the row takes.
    The `costs` and the `limits` are weights on the terms at the start, at the end and integrated.
    """

    row: np.ndarray
    places: list[int]
    sources: list[int]
    costs: np.ndarray
    limits: np.ndarray


class Prediction:
    """The model for `sequences.search`, on a `grid` that has columns for the levels too.

    A state holds what is carried, the budgets used so far, and the past values that delays need.
    The levels of a continuous control are the reference's, and the share `reach` beside it.
    A move across a control's range costs the `reluctance`. The limits `without` are left out.
    """

    def __init__(
        self,
        layout: Layout,
        steppers: list[Stepper],
        reference: Optimum,
        reach: float,
        reluctance: float = 0.0,
        without: Collection[str] = (),
    ) -> None:
        self.layout, self.steppers, self.reference = layout, steppers, reference
        self.chain = chain = layout.chain
        self.levelled, self.reach = levelled(chain) if reach else [], reach
        codes = tuple(range(5 if len(self.levelled) == 1 else 3))
        grid, self.without = layout.grid, without
        rules = [rule for rule in grid.rules if rule.name not in without]
        for j, values in enumerate(grid.values if reluctance else ()):
            rules.append(Rule(j, weight=reluctance / (np.ptp(values) or 1.0) ** 2))
        columns = [*grid.values, *[codes] * len(self.levelled)]
        self.grid = Grid(grid.edges, columns, rules, grid.permitted)
        budgets = (c for p in chain.phases for c in p.constraints if c.over == "integral")
        self.budgets = list(dict.fromkeys(each.name for each in budgets))
        self.width = max(len(stepper.carried) for stepper in steppers)
        self.past = self.width + len(self.budgets)
        self.depth = self._depth()
        self._phase = np.repeat(np.arange(len(steppers)), np.diff(layout.offsets))
        self._learn()
        self.steps = [steps for k in range(len(steppers)) for steps in self._steps(k)]
        self.start = np.zeros(self.past + self.depth * len(layout.names))
        self.start[: len(steppers[0].carried)] = layout.runs[0].flat[0, steppers[0].carried]

    @property
    def work(self) -> float:
        """About the microseconds that a search takes for each sequence that it keeps."""
        choices = np.prod([mask.sum(axis=1).clip(1) for mask in self.grid.masks], 0, dtype=float)
        steps = [
            len(s) * self.steppers[k].work for s, k in zip(self.steps, self._phase, strict=True)
        ]
        return float(choices @ (0.3 * np.array(steps) + 0.7))

    def _depth(self) -> int:
        """For how many intervals the delays remember the integer controls."""
        delays = [d for d in self.chain.phases[0].delayed_controls if d.source in self.layout.names]
        longest = max((delay.delay for delay in delays), default=0.0)
        return math.ceil(min(longest, self.layout.edges[0][-1]) / self.layout.edges[0][1] - 1e-9)

    def _learn(self) -> None:
        """The reference at the end of each interval: its states and costates, and the prices."""
        layout, iterates, sign = self.layout, self.reference.iterates, self.chain.sign
        found = adjoints(self.chain, iterates) if iterates.result.converged else []
        self.prices: dict[str, float] = {}
        for _, totals in found:
            for name, total in totals.items():
                name = name.removesuffix(".lower").removesuffix(".upper")
                self.prices[name] = self.prices.get(name, 0.0) - sign * total
        self.centres, self.costates = [], []
        for k, (run, edges) in enumerate(zip(layout.runs, layout.edges, strict=True)):
            states = self.chain.phases[k].dynamics.states
            self.centres.append(finite(run.curve(edges[1:])[:, : len(states)]))
            times = edges[1:] * iterates.runs[k].edges[-1] / edges[-1]
            own = [found[k][0][f"costate.{x.name}"].curve(times) for x in states if found]
            self.costates.append(sign * finite(np.transpose(own)) if own else 0 * self.centres[k])

    def _steps(self, k: int) -> list[list[_Step]]:
        """Those of each interval of phase k."""
        layout, stepper, problem = self.layout, self.steppers[k], self.chain.phases[k]
        run, edges, total = layout.runs[k], layout.edges[k], layout.grid.edges[-1]
        samples = self.reference.iterates[k].mesh.knots[1:] * edges[-1]
        times = [edges, corners(problem, run), samples[: len(samples) * problem.sampled]]
        times += [edges + delay.delay for delay in problem.delayed_controls]
        cuts = curves.merge(np.concatenate(times), edges[-1], 1e-9)
        longest = min(stepper.longest, total / _LEAST_STEPS)
        cuts = curves.subdivide(cuts, np.ceil(np.diff(cuts) / longest - 1e-6).clip(1).astype(int))
        given = finite(run.at(cuts, _THREE)[..., stepper.given]).reshape(len(cuts) - 1, -1)
        costs, limits = self._weights(k, cuts, samples)
        found: list[list[_Step]] = [[] for _ in edges[1:]]
        for n, interval in enumerate(curves.locate(edges, cuts).tolist()):
            places, sources = self._sources(k, interval, (cuts[n] + cuts[n + 1]) / 2)
            row = np.append(given[n], cuts[n + 1] - cuts[n])
            found[interval].append(_Step(row, places, sources, costs[n], limits[n]))
        return found

    def _sources(self, k: int, interval: int, time: float) -> tuple[list[int], list[int]]:
        stepper, names, found = self.steppers[k], self.layout.names, {}
        integers = integer_entries(stepper.problem)
        for place, entry in enumerate(stepper.given):
            if entry in integers:
                variable = stepper.problem.variables[entry]
                back = interval + 1 - np.searchsorted(self.layout.edges[k], time - variable.delay)
                if time > variable.delay:
                    column = names.index(variable.source or variable.name)
                    found[place] = int(back) * len(names) + column
        count, first = len(stepper.given), len(stepper.carried)
        return [first + p + j * count for j in range(3) for p in found], [*found.values()] * 3

    def _weights(self, k: int, cuts: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each step, each term's weight in the cost, and its excess's in the violation."""
        problem, run = self.chain.phases[k], self.layout.runs[k]
        terms: list[Cost | Constraint] = [*problem.costs, *problem.all_constraints]
        taken = np.zeros((len(cuts) - 1, 3, len(terms) + len(self.steppers[k].links)))
        costs, limits = np.zeros((2, *taken.shape))
        for j, term in enumerate(terms):
            if term.over == "path":
                taken[:, :2, j] = 5 * np.diff(cuts)[:, None] / self.layout.grid.edges[-1]
            elif term.over == "point":
                time = term.time - problem.clock_start(run.scenario.parameters)
                at = int(np.abs(cuts - time).argmin())
                taken[min(at, len(cuts) - 2), int(at == len(cuts) - 1), j] = 1
            elif term.over == "samples":
                taken[curves.distance(cuts[1:], samples) < 2e-9 * cuts[-1], 1, j] = 1
            else:
                taken[(-1, 1, j) if term.over == "final" else (slice(None), 2, j)] = 1
        costs[..., : len(problem.costs)] = problem.sign * taken[..., : len(problem.costs)]
        for j, each in enumerate(problem.all_constraints, len(problem.costs)):
            if each.over != "integral" and each.name not in self.without:
                # No other decision can mend what the integer controls break on their own.
                limits[..., j] = taken[..., j] * (1e3 if logical(problem, each) else 1.0)
            if each.equality and each.over != "path" and not discrete(self.chain):
                costs[..., j] = taken[..., j] * self.prices.get(each.name, 0.0)
        return costs.reshape(len(costs), -1), limits.reshape(len(costs), -1)

    def advance(self, n: int, states: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """See `sequences.Advance`."""
        k, count = self._phase[n], len(self.layout.names)
        stepper, states = self.steppers[k], states.copy()
        problem, carried = stepper.problem, len(stepper.carried)
        known, moved = np.hstack([values[:, :count], states[:, self.past :]]), 0
        rows = np.empty((len(states), carried + len(self.steps[n][0].row)))
        rows[:, :carried], costs, violations = states[:, :carried], *np.zeros((2, len(states)))
        first = len(problem.costs)
        budgets = [(j, c) for j, c in enumerate(problem.constraints) if c.over == "integral"]
        with np.errstate(all="ignore"):
            for step in self.steps[n]:
                rows[:, carried:], rows[:, step.places] = step.row, known[:, step.sources]
                self._level(k, rows, values[:, count:])
                found, moved = stepper.evaluate(rows), carried - len(problem.dynamics.states)
                rows[:, :moved], terms = found[:, :moved], found[:, moved:]
                used, size = np.flatnonzero(step.costs), terms.shape[1] // 3
                costs += terms[:, used] @ step.costs[used]
                used = np.flatnonzero(step.limits)
                violations += (
                    self._excess(k, terms[:, used], used % size - first) @ step.limits[used]
                )
                for j, each in budgets:
                    states[:, self._budget(each.name)] += terms[:, 2 * size + first + j]
            states[:, :carried] = rows[:, :carried]
            states[:, self.past :] = np.nan_to_num(known[:, : states.shape[1] - self.past])
            if n + 1 == self.layout.offsets[k + 1]:
                violations += self._leave(k, states, terms[:, 2 * size - len(stepper.links) :])
        return states, costs, violations

    def _budget(self, name: str) -> int:
        return self.width + self.budgets.index(name)

    def _excess(self, k: int, values: np.ndarray, which: np.ndarray | list[int]) -> np.ndarray:
        lower, upper = self.chain.phases[k].constraint_bounds[:, which]
        excess = np.maximum(lower - values, values - upper)
        return np.maximum(excess / self.reference.scales[k].constraints[which] - _SLACK, 0.0)

    def _level(self, k: int, rows: np.ndarray, codes: np.ndarray) -> None:
        """Put the continuous controls at the levels with these codes."""
        stepper, dynamics = self.steppers[k], self.chain.phases[k].dynamics
        for name, own in zip(self.levelled, codes.T, strict=True):
            entry = dynamics.index.get(name)
            if entry in stepper.given and dynamics.variables[entry].role == "control":
                bounds, size = (
                    dynamics.variables[entry].bounds,
                    self.reference.scales[k].sizes[entry],
                )
                size = min(bounds[1] - bounds[0], 2 * size)
                shifts = size * np.array([0.0, -self.reach, self.reach, -1.0, 1.0])[own.astype(int)]
                at = slice(
                    len(stepper.carried) + stepper.given.index(entry), -1, len(stepper.given)
                )
                rows[:, at] = (rows[:, at] + shifts[:, None]).clip(*bounds)

    def _leave(self, k: int, states: np.ndarray, linked: np.ndarray) -> np.ndarray:
        """Make the states those of the next phase. Returns the violation of budgets that end."""
        phases, violations = self.chain.phases, np.zeros(len(states))
        for j, each in enumerate(phases[k].constraints):
            if each.over == "integral" and not (each.whole and k + 1 < len(phases)):
                excess = self._excess(k, states[:, [self._budget(each.name)]], [j])[:, 0]
                violations += excess * (each.name not in self.without)
                states[:, self._budget(each.name)] = 0.0
        if k + 1 < len(phases):
            carried, dynamics = self.steppers[k + 1].carried, phases[k + 1].dynamics
            states[:, : self.width] = 0.0
            states[:, : len(carried)] = self.layout.runs[k + 1].flat[0, carried]
            for link, values in zip(self.steppers[k].links, linked.T, strict=False):
                if (entry := dynamics.index[link.target]) < dynamics.x.stop:
                    states[:, entry] = states[:, carried.index(dynamics.x0.start + entry)] = values
        return violations

    def guide(self, n: int, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """See `sequences.Guide`."""
        k, at = self._phase[n + 1], n - self.layout.offsets[self._phase[n + 1]]
        x = self.chain.phases[k].dynamics.x
        centre = self.centres[k][at] if at >= 0 else self.layout.runs[k].flat[0, x]
        apart, used = states[:, x] - centre, states[:, self.width : self.past]
        near = np.arcsinh(apart / (_NEAR * self.reference.scales[k].spreads[x]))
        rest = states[:, self.width :]
        ranges = np.maximum(np.ptp(rest, axis=0), 1e-4 * np.abs(rest).max(axis=0))
        places = np.hstack([near, 3 * rest / np.where(ranges > 0, ranges, 1.0)])
        prices = [self.prices.get(name, 0.0) for name in self.budgets]
        return places, apart @ self.costates[k][max(at, 0)] + used @ np.array(prices)
