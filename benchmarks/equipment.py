"""The step times of MPC with an on/off heater and with a shrinking horizon.

Run: python benchmarks/equipment.py

Every step counts, so the largest may be the first, which builds the program.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ocp as ocp

SAMPLE = 120


def room(**heater: object) -> ocp.OptimalControl:
    """An hour of a room and its radiator, in seconds. A `booster` is a continuous second heater."""
    m, booster = ocp.Process(time_units="s"), heater.pop("booster", False)
    m.air, m.radiator = ocp.State(initial=20, bounds=(19.3, 21)), ocp.State(initial=25)
    m.on = ocp.Control(initial=0, **heater)
    m.boost = ocp.Control(bounds=(0, 0.3)) if booster else ocp.Disturbance(0)
    m.flow = pyo.Expression(m.t, rule=lambda m, t: m.radiator[t] - m.air[t])
    m.ode(m.radiator, lambda m, t: (20 * m.on[t] - m.flow[t]) / 600)
    m.ode(m.air, lambda m, t: (1.5 * m.flow[t] + 10 * m.boost[t] - (m.air[t] - 5)) / 6000)
    problem = ocp.OptimalControl(m, 3600)
    problem.fuel = ocp.IntegralCost(lambda m, t: m.on[t] + m.boost[t])
    if "domain" in heater:
        problem.rest = ocp.MinimumDwell(m.on, 600)
    return problem


def main() -> None:
    """Print the rows of a table."""
    cases = {
        "Continuous heater": (room(bounds=(0, 1)), None),
        "The same with `end`": (room(bounds=(0, 1)), 3600),
        "On/off heater": (room(domain=pyo.Binary), None),
        "On/off and continuous heaters": (room(domain=pyo.Binary, booster=True), None),
    }
    for label, (problem, end) in cases.items():
        run = ocp.closed_loop(problem.process, ocp.MPC(problem, SAMPLE, end=end), end or 7200)
        seconds = run.steps["seconds"]
        figures = f"{np.median(seconds):.2g} | {seconds.max():.2g} | {seconds.max() / SAMPLE:.1%}"
        print(f"| {label} | {SAMPLE} | {figures} |".replace("%", " %"))


if __name__ == "__main__":
    main()
