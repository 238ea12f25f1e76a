"""Schedules on 100 intervals, beside those of Bonmin when it has ten times our time.

Run: python benchmarks/schedules.py [NAME ...]

Bonmin, from CasADi's wheel, solves the same problem on three Radau points an interval, by nonlinear
branch and bound. Times are the processor's. Ours include writing the problem and the check, and
Bonmin's is for its search alone. SciPy simulates both schedules, and that gives the objectives.
"""

import io
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from scipy.integrate import solve_ivp

import pyomo_ocp as ocp

INTERVALS, ALLOWANCE = 100, 10


class Case(NamedTuple):
    """`model(x, u, t, functions)` gives the rates and then the running cost.

    The control was 0 before the start. The `dwell` is in intervals. The first state has a `limit`.
    """

    model: Callable[..., list]
    start: list[float]
    end: float
    values: tuple[float, ...] = (0, 1)
    dwell: int = 0
    switches: int | None = None
    limit: float | None = None


def fishing(x: Any, u: Any, t: Any, f: Any) -> list:
    """Sager's Lotka-Volterra problem."""
    cost = (x[0] - 1) ** 2 + (x[1] - 1) ** 2
    return [x[0] * (1 - x[1] - 0.4 * u), x[1] * (x[0] - 1 - 0.2 * u), cost]


def burner(x: Any, u: Any, t: Any, f: Any) -> list:
    """A flame that heats a load."""
    return [2 * u - x[0] - 0.5 * x[0] ** 3, x[0] - x[1], (x[1] - 0.8) ** 2 + 0.05 * u]


def tanks(x: Any, u: Any, t: Any, f: Any) -> list:
    """Two tanks in series, of which the lower is to follow a wave."""
    cost = (x[1] - 2.2 - 0.4 * f.sin(t / 3)) ** 2
    return [1 + u - f.sqrt(x[0]), f.sqrt(x[0]) - f.sqrt(x[1]), cost]


def oscillator(x: Any, u: Any, t: Any, f: Any) -> list:
    """Van der Pol's, which is unstable at the rest that it is to keep."""
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u, x[0] ** 2 + x[1] ** 2 + 0.1 * u**2]


CASES = {
    "Fishing": Case(fishing, [0.5, 0.7], 12),
    "Fishing, 6 switches": Case(fishing, [0.5, 0.7], 12, switches=6),
    "Burner, dwell 4": Case(burner, [0, 0], 5, (0, 0.4, 1), dwell=4, limit=1.05),
    "Two tanks, dwell 5": Case(tanks, [2, 2], 30, dwell=5, limit=3.2),
    "Van der Pol, 8 switches": Case(oscillator, [1, 0], 10, (-1, 0, 1), switches=8),
}


def ours(case: Case) -> np.ndarray:
    """The value in each interval, with default settings."""
    m = ocp.Process()
    m.x = ocp.State([0, 1], initial=case.start, bounds={0: (None, case.limit)})
    m.u = ocp.Control(values=case.values, initial=0)

    def model(m: ocp.Process, t: float) -> list:
        return case.model([m.x[0, t], m.x[1, t]], m.u[t], m.time[t], pyo)

    m.ode(m.x, lambda m, i, t: model(m, t)[i])
    problem = ocp.OptimalControl(m, case.end, intervals=INTERVALS)
    problem.cost = ocp.IntegralCost(lambda m, t: model(m, t)[-1])
    problem.rest = ocp.MinimumDwell("u", case.dwell * case.end / INTERVALS)
    if case.switches:
        problem.wear = ocp.SwitchLimit("u", case.switches)
    solution = ocp.solve(problem)
    assert solution.verified
    return solution.sample("u", (np.arange(INTERVALS) + 0.5) * case.end / INTERVALS)


def bonmins(case: Case, seconds: float) -> tuple[np.ndarray | None, float]:
    """The value in each interval, if it finds any, and the time that it took."""
    values, h, roots = (
        np.array(case.values),
        case.end / INTERVALS,
        ca.collocation_points(3, "radau"),
    )
    slopes, _, weights = ca.collocation_coeff(roots)
    x, chosen = ca.SX.sym("x", 2, 3 * INTERVALS), ca.SX.sym("chosen", len(values), INTERVALS)
    states, cost, equal = ca.horzcat(ca.DM(case.start), x), 0, [ca.sum1(chosen) - 1]
    for k in range(INTERVALS):
        u, own = ca.dot(chosen[:, k], values), states[:, 3 * k : 3 * k + 4]
        for j, root in enumerate(roots):
            *rates, running = case.model(own[:, j + 1], u, (k + root) * h, ca)
            equal.append(own @ slopes[:, j] - h * ca.vertcat(*rates))
            cost += h * weights[j] * running
    taken, below = rules(case, chosen)
    equalities, unknowns = ca.veccat(*equal), ca.veccat(x, chosen, taken)
    rows = ca.vertcat(equalities, ca.veccat(*below))
    discrete = [False] * x.numel() + [True] * chosen.numel() + [False] * taken.numel()
    options = {"time_limit": seconds, "bb_log_level": 0, "nlp_log_level": 0, "print_level": 0}
    settings = {"discrete": discrete, "print_time": False, "bonmin": options | {"sb": "yes"}}
    solver = ca.nlpsol("peer", "bonmin", {"x": unknowns, "f": cost, "g": rows}, settings)
    rest, began = unknowns.numel() - x.numel(), time.process_time()
    with redirect_stdout(io.StringIO()):  # it logs each node whatever it is told
        found = solver(
            x0=np.append(np.tile(case.start, 3 * INTERVALS), np.full(rest, 1 / len(values))),
            lbx=np.append(np.full(x.numel(), -np.inf), np.zeros(rest)),
            ubx=np.append(np.tile([case.limit or np.inf, np.inf], 3 * INTERVALS), np.ones(rest)),
            lbg=np.where(np.arange(rows.numel()) < equalities.numel(), 0, -np.inf),
            ubg=0,
        )
    spent = time.process_time() - began
    shares = found["x"].full().ravel()[x.numel() :][: chosen.numel()].reshape(INTERVALS, -1)
    whole = np.allclose(np.sort(shares)[:, -2:], [0, 1], atol=1e-5)
    return values[shares.argmax(axis=1)] if whole else None, spent


def rules(case: Case, chosen: ca.SX) -> tuple[ca.SX, list]:
    """Variables that are one where a value is taken up, and expressions that are at most zero."""
    if not (case.dwell or case.switches):
        return ca.SX(0, 1), []
    taken = ca.SX.sym("taken", *chosen.shape)
    before = ca.horzcat(ca.DM(1.0 * np.equal(case.values, 0)), chosen[:, :-1])
    below = [chosen - before - taken]
    below += [ca.sum1(ca.vec(taken)) - case.switches] if case.switches else []
    for k in range(INTERVALS if case.dwell else 0):
        below.append(ca.sum2(taken[:, max(k + 1 - case.dwell, 0) : k + 1]) - chosen[:, k])
    return taken, below


def score(case: Case, sequence: np.ndarray | None) -> str:
    """The objective of a schedule, which must keep to the rules and the limit."""
    if sequence is None:
        return "none found"
    switches = np.flatnonzero(np.diff(sequence, prepend=0))
    assert len(switches) <= (case.switches or INTERVALS) and np.all(np.diff(switches) >= case.dwell)
    state, h = [*case.start, 0.0], case.end / INTERVALS
    for k, u in enumerate(sequence):
        run = solve_ivp(
            lambda t, x, u=u: case.model(x, u, t, np),
            (k * h, (k + 1) * h),
            state,
            rtol=1e-10,
            atol=1e-12,
        )
        state = run.y[:, -1]
        assert run.y[0].max() <= (case.limit or np.inf) + 1e-4
    return f"{state[-1]:.6f}"


def main() -> None:
    """Print a row for each case, or for those whose names begin with an argument."""
    ours(Case(burner, [0, 0], 1, switches=1))  # loads the libraries
    for name, case in CASES.items():
        if name.startswith(tuple(sys.argv[1:]) or ""):
            began = time.process_time()
            own, seconds = ours(case), time.process_time() - began
            other, spent = bonmins(case, ALLOWANCE * seconds)
            cells = [name, score(case, own), f"{seconds:.1f}", score(case, other), f"{spent:.0f}"]
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
