"""Heat a batch reactor, charge it, let it react and cool it, for the best yield in little time.

A turns into the product B, which decays, and faster the hotter it is. The process is made up.
"""

from typing import Any

import pyomo.environ as pyo

import pyomo_ocp as ocp


def process(least: float = -1.0, most: float = 1.0) -> ocp.Process:
    """The reactor, whose jacket heats it by `least` to `most` kelvin a minute."""
    m = ocp.Process(time_units="min")
    m.a = ocp.State(initial=0, units="mol/l", doc="reactant A")
    m.b = ocp.State(initial=0, units="mol/l", doc="product B")
    m.T = ocp.State(initial=300, bounds=(None, 350), units="K", doc="temperature")
    m.q = ocp.Control(bounds=(least, most), units="K/min", doc="heating by the jacket")

    def rate(constant: float, activation: float, amount: Any, temperature: Any) -> Any:
        return constant * pyo.exp(activation * (1 / 340 - 1 / temperature)) * amount

    m.forming = pyo.Expression(m.t, rule=lambda m, t: rate(0.05, 5000, m.a[t], m.T[t]))
    m.decay = pyo.Expression(m.t, rule=lambda m, t: rate(0.004, 9000, m.b[t], m.T[t]))
    m.ode(m.a, lambda m, t: -m.forming[t])
    m.ode(m.b, lambda m, t: m.forming[t] - m.decay[t])
    m.ode(m.T, lambda m, t: m.q[t] + 30 * m.forming[t])
    return m


def problem() -> ocp.Phases:
    """The most product, less 0.003 mol/l for each minute of the batch."""
    recipe = ocp.Phases(sense=pyo.maximize)
    recipe.heat = ocp.OptimalControl(process(0, 4), horizon=ocp.Free(0, 200))
    recipe.heat.hot = ocp.FinalConstraint(lambda m, t: m.T[t] == 345)

    recipe.react = ocp.OptimalControl(process(-1, 1), horizon=ocp.Free(0, 200))
    recipe.react.charge = ocp.Jump("a", lambda m, t: 1)
    recipe.react.chill = ocp.Jump("T", lambda m, t: m.T[t] - 10)

    recipe.cool = ocp.OptimalControl(process(-3, -3), horizon=ocp.Free(0, 200))
    recipe.cool.cold = ocp.FinalConstraint(lambda m, t: m.T[t] == 310)

    recipe.product = ocp.FinalCost(lambda m, t: m.b[t])
    recipe.haste = ocp.MinimumTime(0.003)
    return recipe


def methods() -> dict[str, Any]:
    """The methods that can solve phases."""
    return {"collocation": ocp.Collocation(), "icrs": ocp.ICRS(), "hybrid": ocp.Hybrid()}


def published() -> dict[str, float]:
    """The best objective under full heating and cooling in turn, found by SciPy."""
    return {"best known": 0.624744}
