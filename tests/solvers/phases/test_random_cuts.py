"""A problem that is cut into phases at any times keeps its optimum."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp


def draw(seed):
    """A random process, its horizon, and blocks that every zero input satisfies."""
    random = np.random.default_rng(seed)
    end, size = 10 ** random.uniform(-1, 2), 10 ** random.uniform(-2, 3)
    a, b, c, weight = random.uniform(0.3, 1.5, 4)
    has = dict(zip("abcdefghij", random.random(10) < 0.45, strict=True))
    times = np.sort(random.uniform(0.1, 0.9, 4)) * end

    m = ocp.Process()
    m.x, m.y = ocp.State(initial=0), ocp.State(initial=0, bounds=(None, 0.6 * size))
    m.u = ocp.Control(bounds=(-2, 2))
    m.flow = ocp.Algebraic()
    m.feed = ocp.Disturbance(ocp.Signal([0, *times[:2]], [0, -0.4, 0]) if has["a"] else 0)
    m.gain = ocp.Parameter(ocp.Free(0.5, 2) if has["b"] else 1.0)
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.flow[t] == m.gain * m.u[t] + m.feed[t])

    def rate(m, t):
        x = m.x[t] / size
        leak = b * pyo.Expr_if(m.time[t] >= times[2], 2, 1) if has["c"] else b
        return 4 * size / end * (m.flow[t] - leak * x - a * x**3)

    m.ode(m.x, rate)
    m.ode(m.y, lambda m, t: 4 * c / end * (m.x[t] - m.y[t]))

    def running(m, t):
        target = 0.7 + 0.3 * pyo.sin(5 * m.time[t] / end) if has["d"] else 0.8
        return ((m.y[t] / size - target) ** 2 + 0.05 * weight * m.u[t] ** 2) / end

    blocks = {"running": ocp.IntegralCost(running)}
    blocks["price"] = ocp.FinalCost(lambda m, t: 0.05 * m.gain**2)
    optional = {
        "e": ocp.IntegralConstraint(lambda m, t: m.u[t] ** 2 / end, (None, 0.4)),
        "f": ocp.PathConstraint(lambda m, t: m.x[t] <= (0.6 + 0.3 * m.time[t] / end) * size),
        "g": ocp.PointConstraint(times[3], lambda m, t: m.x[t] <= 0.2 * size),
        "h": ocp.FinalConstraint(lambda m, t: m.x[t] - m.x[0] <= 0.1 * size),
        "i": ocp.PointCost(times[1], lambda m, t: (m.x[t] / size) ** 2),
        "j": ocp.Periodic("y"),
    }
    return m, end, blocks | {name: block for name, block in optional.items() if has[name]}


def with_blocks(problem, blocks):
    for name, block in blocks.items():
        setattr(problem, name, block)
    return problem


def cut(seed, free):
    """The problem in two to four phases. Free ones may move each cut by a fifth of its phase."""
    m, end, blocks = draw(seed)
    random, recipe = np.random.default_rng([seed, 1]), ocp.Phases()
    cuts = np.sort(random.uniform(0, end, random.integers(1, 4)))
    for k, length in enumerate(np.diff(cuts, prepend=0, append=end)):
        horizon = ocp.Free(0.8 * length, 1.2 * length) if free else length
        setattr(recipe, f"part{k}", ocp.OptimalControl(m, horizon))
    if free:
        recipe.total = ocp.FinalConstraint(lambda m, t: m.time[t] == end)
    return with_blocks(recipe, blocks)


def slow(seeds):
    return [pytest.param(seed, marks=pytest.mark.slow) for seed in seeds]


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 9, *slow([1, 5, 6, 7, 8, *range(10, 20)])])
def test_cuts_at_fixed_or_free_times_change_nothing(seed):
    m, end, blocks = draw(seed)
    whole = ocp.solve(with_blocks(ocp.OptimalControl(m, end), blocks))
    parts = ocp.solve(cut(seed, free=seed % 2))
    assert whole.verified and parts.verified
    assert parts.objective == pytest.approx(whole.objective, rel=2e-4)
    assert parts.final_time == pytest.approx(end)
    times = np.linspace(0, end, 7)
    spread = np.ptp(whole.sample("y"))
    assert parts.sample("y", times) == pytest.approx(whole.sample("y", times), abs=0.02 * spread)
