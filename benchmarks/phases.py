"""How time grows with the number of phases.

Run: python benchmarks/phases.py

A reactor is charged again and again, and each charge starts a phase. Time is the processor's, and
covers writing, solving and checking. Every size takes one start, as the default takes more for
the small ones only.
"""

import math
import time

import pyomo.environ as pyo

import pyomo_ocp as ocp

COUNTS = (5, 10, 20, 50)


def campaign(count: int, free: bool) -> ocp.Phases:
    """Make the most product of `count` charges, in phases of fixed or `free` durations."""
    m = ocp.Process()
    m.a, m.b, m.T = ocp.State(initial=1), ocp.State(initial=0), ocp.State(initial=0)
    m.q = ocp.Control(bounds=(-1, 1))
    m.rate = pyo.Expression(m.t, rule=lambda m, t: pyo.exp(m.T[t]) * m.a[t])
    m.ode(m.a, lambda m, t: -m.rate[t])
    m.ode(m.b, lambda m, t: m.rate[t] - 0.2 * pyo.exp(2 * m.T[t]) * m.b[t])
    m.ode(m.T, lambda m, t: m.q[t] + 0.3 * m.rate[t] - m.T[t])

    recipe = ocp.Phases(sense=pyo.maximize)
    for k in range(count):
        phase = ocp.OptimalControl(m, ocp.Free(0.2, 3) if free else 1)
        phase.product = ocp.FinalCost(lambda m, t: m.b[t])
        if k:
            dose = 1 + 0.3 * math.sin(k)
            phase.charge = ocp.Jump("a", lambda m, t, dose=dose: m.a[t] + dose)
            phase.draw = ocp.Jump("b", lambda m, t: 0)
        setattr(recipe, f"charge{k}", phase)
    recipe.heating = ocp.Tracking("q", 0, weight=0.1)
    recipe.cool = ocp.PathConstraint(lambda m, t: m.T[t] <= 0.5)
    if free:
        recipe.haste = ocp.MinimumTime(0.2)
    return recipe


def measure(count: int, free: bool) -> tuple[float, ocp.Solution]:
    """The least seconds of three solves, and the solution."""
    seconds = []
    for _ in range(3):
        began = time.process_time()
        solution = ocp.solve(campaign(count, free), ocp.Collocation(starts=1))
        seconds.append(time.process_time() - began)
    assert solution.verified
    return min(seconds), solution


def main() -> None:
    """Print each size, and the power by which time grows."""
    ocp.solve(campaign(2, False))  # loads the libraries
    for free in (False, True):
        found = [measure(count, free) for count in COUNTS]
        for count, (seconds, solution) in zip(COUNTS, found, strict=True):
            effort = solution.statistics
            print(
                f"{count:2} {'free' if free else 'fixed'} phases: {seconds:5.2f} s, "
                f"{effort['elements']} elements, {effort['iterations']} iterations"
            )
        power = math.log(found[-1][0] / found[0][0]) / math.log(COUNTS[-1] / COUNTS[0])
        print(f"time grows as phases^{power:.2f}\n")


if __name__ == "__main__":
    main()
