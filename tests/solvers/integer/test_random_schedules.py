"""Small random schedules, held to the best of all sequences, which NumPy alone simulates."""

import itertools
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp


@dataclass
class Case:
    """A nonlinear process of two states that tracks a wave, with a limit on its first state."""

    seed: int
    larger: int = 0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.values, count = [((0, 1), 13), ((0, 0.3, 1), 9), ((-0.5, 0, 0.4, 1), 7)][self.seed % 3]
        self.count = count + self.larger
        self.end, self.a = rng.uniform(4, 9), rng.uniform(0.3, 1.5, 7)
        self.initial = rng.choice([None, 0, 1])
        self.dwell = rng.choice([0, 1.5, 2, 3]) * self.end / self.count
        self.switches = rng.choice([2, 3, 5, 99])
        every = np.array(list(itertools.product(self.values, repeat=self.count)))
        costs, peaks = self.simulate(every[self.keeps(every)])
        # A limit that rules out the unconstrained best, and leaves no sequence in doubt.
        levels = np.unique(peaks[peaks <= peaks[costs.argmin()]])
        gaps = np.diff(levels)[len(levels) // 2 :]
        self.limit = levels[len(levels) // 2 + gaps.argmax()] + gaps.max() / 2 if gaps.size else 9
        self.best = costs[peaks <= self.limit].min()

    def rates(self, x, y, u, t, sin):
        a = self.a
        first = 2 * a[0] * u * (1 - 0.3 * x) - a[1] * x - 0.4 * a[2] * x**3 - (a[3] - 0.5) * y
        cost = (y - 0.5 - 0.4 * sin(a[5] * t)) ** 2 + 0.05 * a[6] * u**2
        return first, a[4] * (x - y) + 0.3 * x * y * (u - 1), cost

    def keeps(self, sequences):
        before = sequences[:, :1] if self.initial is None else 0 * sequences[:, :1] + self.initial
        switched = np.diff(sequences, prepend=before) != 0
        good = switched.sum(axis=1) <= self.switches
        for gap in range(1, int(np.ceil(self.dwell * self.count / self.end - 1e-9))):
            good &= ~(switched[:, gap:] & switched[:, :-gap]).any(axis=1)
        return good

    def simulate(self, sequences, steps=24):
        state, peaks = np.zeros((3, len(sequences))), np.zeros(len(sequences))
        h = self.end / self.count / steps
        for k in range(self.count * steps):
            slopes = [np.zeros_like(state)]
            for share in (0, 0.5, 0.5, 1):
                x, y, _ = state + share * h * slopes[-1]
                u, time = sequences[:, k // steps], (k + share) * h
                slopes.append(np.array(self.rates(x, y, u, time, np.sin)))
            state = state + h / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
            peaks = np.maximum(peaks, state[0])
        return state[2], peaks

    def problem(self, grid=True):
        m = ocp.Process()
        m.x, m.y = ocp.State(initial=0, bounds=(None, self.limit)), ocp.State(initial=0)
        m.u = ocp.Control(values=self.values, initial=self.initial)

        def part(k):
            return lambda m, t: self.rates(m.x[t], m.y[t], m.u[t], m.time[t], pyo.sin)[k]

        m.ode(m.x, part(0))
        m.ode(m.y, part(1))
        problem = ocp.OptimalControl(m, self.end, intervals=self.count if grid else None)
        problem.cost = ocp.IntegralCost(part(2))
        problem.rest = ocp.MinimumDwell("u", self.dwell)
        problem.wear = ocp.SwitchLimit("u", self.switches)
        return problem

    def excess(self):
        """The share by which the solver's schedule is worse than the best. It must be allowed."""
        solution = ocp.solve(self.problem())
        middles = (np.arange(self.count) + 0.5) * self.end / self.count
        sequence = solution.series["u"].curve(middles)[None]
        (cost,), (peak,) = self.simulate(sequence)
        assert solution.verified and set(sequence[0]) <= set(self.values)
        assert self.keeps(sequence)[0] and peak <= self.limit + 1e-6
        assert solution.objective == pytest.approx(cost, rel=2e-4)
        return cost / self.best - 1


@pytest.mark.parametrize("seed", [20, 21, 22])
def test_a_random_schedule_is_the_best(seed):
    assert Case(seed).excess() < 0.01


@pytest.mark.slow
def test_nineteen_of_twenty_are_within_a_hundredth_of_the_best():
    assert sum(Case(seed).excess() < 0.01 for seed in range(20)) >= 19
