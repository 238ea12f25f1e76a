"""Random piecewise models, against SciPy's integrator, which is told every switch."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator

import pyomo_ocp as ocp

END = 6.0
seeded = settings(derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)


class Oscillator:
    """A mass on a spring from a table, with forces and a charge that conditions turn on.

    No condition is on the speed, so none chatters.
    """

    def __init__(self, seed):
        draw = np.random.default_rng(seed).uniform
        self.start = draw(-1, 1, 2)
        opens, width = draw(0.5, 5), 10 ** draw(-4, 0)
        self.times = [draw(0, END), opens, opens + width]
        self.levels, self.drifts = draw(-0.6, 0.6, 3), [0, draw(-0.2, 0.2), 0]
        self.forces, self.dose = draw(-1, 1, 3), draw(-1, 1) / width
        self.points = np.cumsum(draw(0.2, 0.8, 7)) - 2
        self.spring = np.sort(draw(-2, 2, 7))
        self.kind = "linear" if draw() < 0.5 else "smooth"
        self.record = np.sort(np.append(0, draw(0, END, 9))), draw(-1, 1, 10)

    def rates(self, x, v, u, spring, load, after, above, choose):
        dose = choose(after[1], choose(after[2], 0, self.dose), 0)
        push = choose(above[0], self.forces[0], choose(above[1], self.forces[1], 0))
        gain = choose(after[0], 1 + 0.5 * self.forces[2], 1)
        cost = x**2 + 0.3 * u**2 + choose(above[2], 0.2, 0)
        return v, gain * u + dose + push + load - spring - 0.2 * v, cost

    def process(self):
        m, table = ocp.Process(), ocp.Lookup(self.points, self.spring, self.kind)
        m.x, m.v = (ocp.State(initial=value) for value in self.start)
        m.spent, m.u = ocp.State(initial=0), ocp.Control(bounds=(-0.3, 0.3))
        m.wind = ocp.Disturbance(ocp.Signal(*self.record, "linear"))

        def rates(m, t):
            x, time = m.x[t], m.time[t]
            after = [time >= each for each in self.times]
            above = [x > a + b * time for a, b in zip(self.levels, self.drifts, strict=True)]
            return self.rates(x, m.v[t], m.u[t], table(x), m.wind[t], after, above, pyo.Expr_if)

        for k, state in enumerate((m.x, m.v, m.spent)):
            m.ode(state, lambda m, t, k=k: rates(m, t)[k])
        return m, rates

    def reference(self, knots, controls):
        """The final position, speed and cost."""
        smooth, ends = PchipInterpolator(self.points, self.spring), self.points[[0, -1]]
        edges = np.unique(np.concatenate([knots, self.times, self.record[0], [END]]))
        t, state, above = 0.0, np.append(self.start, 0), self.start[0] > self.levels

        def rates(t, y, u, after):
            spring = np.interp(y[0], self.points, self.spring)
            spring = spring if self.kind == "linear" else smooth(np.clip(y[0], *ends))
            load = np.interp(t, *self.record)
            return self.rates(*y[:2], u, spring, load, after, above, lambda c, a, b: a if c else b)

        def crossing(k):
            def event(t, y, *_):
                return y[0] - self.levels[k] - self.drifts[k] * t

            event.terminal, event.direction = True, -1 if above[k] else 1
            return event

        while t < END:
            stop, u = edges[edges > t][0], controls[np.searchsorted(knots, t, "right") - 1]
            events = list(map(crossing, range(3)))
            accuracy = {"rtol": 1e-11, "atol": 1e-12, "max_step": 0.02}
            inputs = u, [t >= each for each in self.times]
            part = solve_ivp(rates, (t, stop), state, events=events, args=inputs, **accuracy)
            t, state = part.t[-1], part.y[:, -1]
            above ^= [len(times) > 0 for times in part.t_events]
        return state


@settings(seeded, max_examples=25)
@given(seeds)
def test_a_simulation_finds_every_switch(seed):
    model, knots, controls = Oscillator(seed), [0, 1.7, 4.1], [0.3, -0.2, 0.1]
    run = ocp.simulate(model.process()[0], END, {"u": ocp.Signal(knots, controls)})
    found = [run.sample(name, END) for name in ("x", "v", "spent")]
    assert found == pytest.approx(model.reference(knots, controls), rel=1e-6, abs=1e-6)


@settings(seeded, max_examples=8)
@given(seeds)
@pytest.mark.slow
def test_the_check_finds_what_the_controls_really_do(seed):
    model, knots = Oscillator(seed), np.arange(4) * END / 4
    m, rates = model.process()
    problem = ocp.OptimalControl(m, horizon=END)
    problem.running = ocp.IntegralCost(lambda m, t: rates(m, t)[2])
    with warnings.catch_warnings():
        # The mesh is too coarse on purpose, so that the check has errors to find.
        warnings.simplefilter("ignore", ocp.OcpWarning)
        solution = ocp.solve(problem, ocp.Collocation(elements=4, points=2))
    state = model.reference(knots, solution.sample("u", knots + 0.1))
    assert solution.check.objective == pytest.approx(state[2], rel=1e-6)
    error = abs(state[2] / solution.objective - 1)
    assert solution.check.objective_error == pytest.approx(error, abs=2e-6)
    spread = np.ptp(solution.sample("x", solution.times))
    assert solution.check.state_error > 0.5 * abs(solution.sample("x", END) - state[0]) / spread
