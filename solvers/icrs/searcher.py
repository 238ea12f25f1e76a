"""Solving by ICRS/DS: the stages of a search, its budget, and what stops it."""

import math
import secrets
import time
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from .. import progress, threads
from ..collocation.starts import first_guesses
from ..problem.chain import Chain
from ..problem.scaling import ChainScaler
from ..simulation.runs import Run
from .compiled.adaptive import LONGEST_MOVE
from .compiled.grid import Grid
from .compiled.trials import CURRENT, FEASIBLE, TRIAL
from .grids import decisions, grown, make_grid, to_point
from .lines import Line, new_search
from .plant import Plant, Shots
from .settings import SearchSettings

EVALUATIONS = 200_000
# A costly model gets fewer, down to a fifth, so as to stay within this many operations.
_WORK = 1e11
# CVODES takes a hundred times as long for each.
FALLBACK_EVALUATIONS = 5_000
# For each stage: the grid's points, the lines of search, and their share of the budget.
_STAGES = ((5, 12, 0.25), (9, 3, 0.25), (17, 1, 0.5))
# A line on which so many points in a row cannot be integrated is given up.
_PATIENCE = 200
# A line that has long gained less than this share of the objective has converged.
_STALLED = 1e-6
# Schedules cool within so many evaluations for each decision, and anneal until so often in vain.
_COOLING, _IN_VAIN = 200, 5


class Searcher:
    """One search on one problem. `lines` holds all lines of search that it has followed.

    Its time limit counts from the time `began`, without what compiling takes.
    """

    def __init__(
        self, chain: Chain, method: SearchSettings, began: float, share: float = 1.0
    ) -> None:
        self._finest = make_grid(chain, method.points, method.moving_grid)
        self.chain, self.method, self.scaler = chain, method, ChainScaler(chain)
        self.seed = secrets.randbits(32) if method.seed is None else int(method.seed)
        self.rng = np.random.default_rng(self.seed)
        progress.report("Compiling the model")
        self.plant = Plant(chain, method)
        self._called, self.compile_seconds = began, self.plant.compile_seconds
        with progress.deadline(self.after(progress.WORKING)):
            self.guesses, _, self.least = first_guesses(chain, self.plant.stops)
        self.scales = self.least
        self.starts = self._starts(self.guesses)
        self.evaluations = self.failed = 0
        self.lines: list[Line] = []
        self.history: list[dict[str, Any]] = []
        self.status = "finished"
        self._pace = 1  # how many evaluations to make before Python looks up again
        self._compile()
        self.budget = method.evaluations or round(share * self._affordable())

    @property
    def outcome_scales(self) -> np.ndarray:
        """The scales of the search's outcomes, as they are known now."""
        return self.plant.outcome_scales(self.scales)

    def after(self, share: float) -> float | None:
        """The time at which a share of the limit is spent."""
        limit = self.method.time_limit
        return limit and self._called + self.compile_seconds + share * limit

    def run(self) -> None:
        """Search until done, out of time or interrupted."""
        try:
            with progress.deadline(self.after(progress.WORKING)):
                if self.method.rules:
                    line = self._line(self._finest, self._guess_on(self._finest))
                    self._follow(line, self.budget)
                else:
                    self._run_stages()
        except progress.OutOfTimeError:
            self.status = "time_limit"
        except KeyboardInterrupt:
            self.status = "interrupted"
            if not self.ranked():
                raise

    def ranked(self) -> list[Line]:
        """The lines that could be integrated, the best first."""
        found = [line for line in self.lines if line.violation < math.inf]
        return sorted(found, key=lambda line: line.rank(self.outcome_scales))

    def note(self, objective: float) -> None:
        """Enter a feasible point's objective in the history, if it is the best so far."""
        sign, seconds = self.chain.sign, time.perf_counter() - self.began
        if not self.history or sign * objective < sign * self.history[-1]["objective"]:
            step = {"evaluations": self.evaluations, "seconds": seconds, "objective": objective}
            self.history.append(step)

    def probe(self, shots: Shots, grid: Grid, point: np.ndarray) -> np.ndarray | None:
        """As `Plant.probe`."""
        return self.plant.probe(shots, grid, point, self.rng)

    def _starts(self, runs: Sequence[Run]) -> list[np.ndarray]:
        pairs = zip(self.chain.phases, runs, strict=True)
        return [run.flat[0, : phase.dynamics.z.stop] for phase, run in pairs]

    def _shots(self, stiff: bool) -> Shots:
        return self.plant.shots(self.scales, self.starts, [stiff] * len(self.starts))

    def _compile(self) -> None:
        """Load or compile the search now, so that its time is known and counts apart."""
        progress.report("Compiling the search, which is slow only the first time", slow=True)
        began, grid = time.perf_counter(), make_grid(self.chain, 2, False)
        search = new_search(grid, grid.lower, self.outcome_scales)
        self.plant.search(self._shots(stiff=False), grid, search, self.rng, 0)
        self.began = time.perf_counter()
        self.compile_seconds += self.began - began

    def _affordable(self) -> float:
        """The default budget. It depends on counted work, not on the clock, so runs repeat."""
        if self.plant.fallback:
            return FALLBACK_EVALUATIONS
        work = self._cheapest(self._finest, self._guess_on(self._finest))[0]
        return max(min(_WORK / work, EVALUATIONS), EVALUATIONS / 5)

    def _run_stages(self) -> None:
        """Many lines on a coarse grid, then ever fewer of the best on ever finer ones."""
        finest, survivors = self.method.points, self.lines[:]
        stages = [(min(points, finest), *rest) for points, *rest in _STAGES]
        stages += [(finest, 1, 0.5)] * (finest > stages[-1][0])
        for k, (points, count, share) in enumerate(stages):
            grid = make_grid(self.chain, int(points), self.method.moving_grid)
            allowed = (self.budget - self.evaluations) * share / sum(s[2] for s in stages[k:])
            until = self.evaluations + allowed
            count = int(np.clip(allowed // (200 * max(decisions(grid), 1)), 1, count))
            lines = self._entrants(grid, survivors, count)
            for left, line in zip(range(len(lines), 0, -1), lines, strict=True):
                part = (until - self.evaluations) / left
                last = round(self.evaluations + part) - LONGEST_MOVE + 1
                if len(grid.integers):
                    self._anneal(line, last)
                self._follow(line, last)
            survivors = [line for line in self.ranked() if line in lines] or survivors
            if survivors and k < len(stages) - 1:
                self._rescale(survivors[0])

    def _entrants(self, grid: Grid, survivors: list[Line], count: int) -> list[Line]:
        """The lines of a stage: the best of the last, and the guess if it is now ahead."""
        guess = self._line(grid, self._guess_on(grid))
        self._follow(guess, self.evaluations + 1)
        if not survivors:
            return [guess, *(self._line(grid, guess.point, drawn=True) for _ in range(count - 1))]
        scales = self.outcome_scales
        ahead = guess.violation < math.inf and guess.rank(scales) < survivors[0].rank(scales)
        parents = survivors[: max(count - ahead, 1)]
        heirs = [self._line(grid, grown(each.grid, each.point, grid), each) for each in parents]
        return [guess] * ahead + heirs

    def _guess_on(self, grid: Grid) -> np.ndarray:
        return to_point(grid, [guess.scenario for guess in self.guesses])

    def _line(
        self, grid: Grid, point: np.ndarray, parent: Line | None = None, drawn: bool = False
    ) -> Line:
        search = new_search(grid, point, self.outcome_scales)
        line = Line(grid, search, self._cheapest(grid, point)[1], parent)
        line.state.misses = drawn
        self.lines.append(line)
        return line

    def _cheapest(self, grid: Grid, point: np.ndarray) -> tuple[float, Shots]:
        """The work of integrating a point, and for each phase the integrator that does less."""
        if self.plant.fallback:
            return math.inf, self._shots(stiff=False)
        options: list[list[tuple[float, Any]]] = [[] for _ in self.starts]
        for shots in map(self._shots, (False, True)):
            reached = self.probe(shots, grid, point) is not None
            for own, model, shot in zip(options, self.plant.models, shots, strict=True):
                steps = int(shot.steps[0])
                work = steps * model.work(shot) if reached else math.inf
                # A point that needs far more steps is likely to blow up or to switch without end.
                most = 2000 + 20 * steps if reached else shot.most_steps
                own.append((work, shot._replace(most_steps=most)))
        works, chosen = zip(*(min(own, key=lambda pair: pair[0]) for own in options), strict=True)
        return sum(works), Shots(chosen)

    def _reconsider(self, line: Line) -> None:
        """Change a line's integrator if that saves a failed point: a guess can hide stiffness."""
        for point in line.search.points[[CURRENT, TRIAL]]:
            if self.probe(line.shots, line.grid, point) is None:
                work, shots = self._cheapest(line.grid, point)
                line.shots = shots if work < math.inf else line.shots
                return

    def _rescale(self, line: Line) -> None:
        """Measure errors and violations as the check will: by the best trajectory so far."""
        runs = self.chain.sketch(self.plant.scenarios(line.grid, line.point, self.starts))
        if not runs[-1].failure:
            answers = line.answers(self.chain, runs)
            answers[0] = replace(answers[0], costs={"": line.objective})
            self.scales = self.scaler.of_answer(answers, self.least)
            self.starts = self._starts(runs)

    def _anneal(self, line: Line, until: int) -> None:
        """Heat and cool a line's schedules, each time from its best point. Some time is left."""
        until -= (until - self.evaluations) // 4 * bool(len(line.grid.free))
        span, in_vain, level = _COOLING * decisions(line.grid), 0, math.inf
        while self.evaluations < until and in_vain < _IN_VAIN:
            left = until - self.evaluations
            length = left if left < 2 * span else span
            line.state.heated, line.state.cooling = self.evaluations, 3 * length // 4
            self._follow(line, self.evaluations + length)
            line.state.cooling = 0
            if line.violation == math.inf or self.evaluations >= self.budget:
                return
            line.return_to_best()
            infeasible, score = line.rank(self.outcome_scales)
            in_vain = 0 if infeasible or score < level - 100 * _STALLED else in_vain + 1
            level = level if infeasible else score

    def _follow(self, line: Line, until: int) -> None:
        """Search on a line, in bursts short enough for Ctrl-C and the clock to be noticed."""
        state, first = line.state, self.evaluations
        state.evaluations = self.evaluations
        until, scales = min(until, self.budget), self.outcome_scales
        gained_at, level = first, math.inf
        while self.evaluations < until and not state.done:
            # The history's marks depend on the count alone, so that a seed always gives the same.
            mark = min(until, self.evaluations + min(1 + self.evaluations // 20, 2000))
            tolerable = self.failed + (mark - self.evaluations) / 10
            while self.evaluations < mark and not state.done:
                self._burst(line, min(mark, self.evaluations + self._pace))
            if self.failed > tolerable and not self.plant.fallback:
                self._reconsider(line)
            self._note(line)
            if line.violation == math.inf and self.evaluations - first >= _PATIENCE:
                break
            infeasible, score = line.rank(scales) if line.violation < math.inf else (True, math.inf)
            warm = state.evaluations < state.heated + state.cooling
            if infeasible or warm or score < level - _STALLED or self.method.rules:
                gained_at, level = self.evaluations, score
            elif self.evaluations - gained_at > 1000 + 400 * len(line.grid.free):
                break

    def _burst(self, line: Line, until: int) -> None:
        began, failed = time.perf_counter(), line.state.failed
        try:
            with nullcontext() if self.plant.fallback else threads.shared():
                self.plant.search(line.shots, line.grid, line.search, self.rng, until)
        finally:
            done, self.evaluations = self.evaluations, int(line.state.evaluations)
            self.failed += int(line.state.failed - failed)
        now = time.perf_counter()
        self._pace = 1 + min(4 * self._pace, int(0.05 * (until - done) / (now - began + 1e-9)))
        if progress.time_left() <= 0:
            self._note(line)
            raise progress.OutOfTimeError

    def _note(self, line: Line) -> None:
        if line.violation <= FEASIBLE:
            self.note(line.objective)
        found = "no feasible point yet"
        if self.history:
            found = f"best objective {self.history[-1]['objective']:.7g}"
        progress.report(f"Searching: {self.evaluations} of {self.budget} evaluations, {found}")
