"""Run a two-stage heat pump for the least bill under a tariff, and keep a house comfortable.

The floor stores heat, so the pump can run when power is cheap. All data are made up.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ocp as ocp

HOURS = np.arange(25)
TARIFF = ocp.Signal([0, 6, 9, 11, 15, 17, 21], [0.18, 0.38, 0.30, 0.22, 0.30, 0.46, 0.26])
OUTSIDE = ocp.Signal(HOURS, np.round(2 - 4 * np.cos((HOURS - 3) * np.pi / 12), 1), "linear")
COLDEST = ocp.Signal([0, 7, 22], [18.5, 20, 18.5])


def process() -> ocp.Process:
    """A heated floor and the room above it. Heat flows are in kW, and capacities in kWh/K."""
    m = ocp.Process(time_units="h")
    m.room = ocp.State(initial=20, bounds=(COLDEST, 22), units="degC", doc="room temperature")
    m.floor = ocp.State(initial=23, bounds=(None, 29), units="degC", doc="floor temperature")
    m.power = ocp.Control(values=[0, 1.2, 3], initial=0, units="kW", doc="electric power")
    m.price = ocp.Disturbance(TARIFF, doc="price of a kWh")
    m.outside = ocp.Disturbance(OUTSIDE, units="degC", doc="outside temperature")

    # The coefficient of performance rises with the temperature of the air that the pump cools.
    m.heat = pyo.Expression(m.t, rule=lambda m, t: (3 + 0.08 * m.outside[t]) * m.power[t])
    m.given = pyo.Expression(m.t, rule=lambda m, t: 0.9 * (m.floor[t] - m.room[t]))
    m.ode(m.floor, lambda m, t: (m.heat[t] - m.given[t]) / 5)
    m.ode(m.room, lambda m, t: (m.given[t] - 0.2 * (m.room[t] - m.outside[t])) / 2)
    return m


def problem() -> ocp.OptimalControl:
    """The least bill for a day, which leaves the house as warm as it found it."""
    day = ocp.OptimalControl(process(), horizon=24, intervals=48)
    day.bill = ocp.IntegralCost(lambda m, t: m.price[t] * m.power[t])
    day.tomorrow = ocp.FinalConstraint(lambda m, t: [m.room[t] >= 20, m.floor[t] >= 23])
    day.rest = ocp.MinimumDwell("power", 1.5)
    day.wear = ocp.SwitchLimit("power", 6)
    return day
