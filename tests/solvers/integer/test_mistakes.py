"""Mistakes of a new user with integer controls. Each message must name the cause and the remedy."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp

# What is done to a sound problem `p` with the process `m`; the cause; the remedy.
MISTAKES = [
    ("m.v = ocp.Control(domain='binary')", "domain of 'v' is 'binary'", "pyo.Binary"),
    ("m.v = ocp.Control(domain=bool)", "domain of 'v'", "pyo.Binary"),
    ("m.v = ocp.Control(domain=[0, 1])", r"domain of 'v' is \[0, 1\]", "values="),
    ("m.v = ocp.Control(domain=pyo.Binary, values=[0, 1])", "both a domain and", "one of them"),
    ("m.v = ocp.Control(domain=pyo.Integers)", "'v' may take too many", r"bounds=\(0, 3\)"),
    ("m.v = ocp.Control(values=[])", "values of 'v'", "List all"),
    ("m.v = ocp.Control(values=3)", "values of 'v' are 3", "List all"),
    ("m.v = ocp.Control(values=['off', 'on'])", "value of 'v'", "number"),
    ("m.v = ocp.Control(values=[0, 1], bounds=(2, 3))", "None of the values", "Widen"),
    ("m.v = ocp.Control(values=[0, 1], initial=0.5)", "'v' is 0.5, which it cannot", "0, 1"),
    ("m.y = ocp.State(initial=0, domain=pyo.Binary)", "no argument 'domain'", "It takes"),
    ("p.rest = ocp.MinimumDwell('u', 1)", "'u', which is continuous", "domain=pyo.Binary"),
    ("p.rest = ocp.MinimumDwell('x', 1)", "control for 'rest' named 'x'", "u, w"),
    ("p.rest = ocp.MinimumDwell('w', -1)", "time of 'rest' is -1", "not negative"),
    ("p.rest = ocp.MinimumDwell('w', (2, 3))", "'rest'", "number|one for each"),
    ("p.rest = ocp.MinimumDwell(2, 'w')", "2", "name|variable"),
    ("p.wear = ocp.SwitchLimit('w', 2.5)", "count of 'wear' is 2.5", "whole number"),
    ("p.wear = ocp.SwitchLimit('w', -1)", "count of 'wear' is -1", "at least 0"),
    ("p.ramp = ocp.RateLimit('w', 1)", "'ramp' limits the rate of 'w'", "intervals=N"),
    ("m.late = ocp.Delay(m.w, 1)", "'late' delays the integer", "intervals=N"),
    (
        "p.intervals = 4; ocp.solve(p, ocp.Collocation(controls='linear'))",
        "'w' is constant over each of the 4",
        "Leave controls= out",
    ),
    ("ocp.steady_state(m, {'u': 0}, targets={'x': 0.5})", "'w' = 0.5, which it cannot", "inputs"),
]


@pytest.fixture
def heater():
    m = ocp.Process()
    m.x = ocp.State(initial=0)
    m.u, m.w = ocp.Control(bounds=(0, 0.1)), ocp.Control(domain=pyo.Binary, initial=0)
    m.ode(m.x, lambda m, t: m.u[t] + m.w[t] - m.x[t])
    return m


@pytest.mark.parametrize(("mistake", "cause", "remedy"), MISTAKES, ids=[m[0] for m in MISTAKES])
def test_the_message_names_cause_and_remedy(mistake, cause, remedy, heater):
    p = ocp.OptimalControl(heater, horizon=2)
    p.cost = ocp.Tracking("x", 1)
    with pytest.raises(ocp.ModelError, match=cause) as caught:
        exec(mistake, {"m": heater, "p": p, "ocp": ocp, "pyo": pyo})
        ocp.solve(p)
    caught.match(remedy)


def test_a_simulation_and_a_steady_state_take_an_allowed_value():
    m = ocp.Process()
    m.x, m.w = ocp.State(initial=0), ocp.Control(values=[2, 3, 7])
    m.ode(m.x, lambda m, t: m.w[t] - m.x[t])
    assert ocp.simulate(m, 1).sample("x", 1) == pytest.approx(2 * (1 - np.exp(-1)))
    assert ocp.steady_state(m)["x"] == pytest.approx(2)
    assert ocp.steady_state(m, targets={"x": 3})["w"] == 3
    with pytest.warns(ocp.OcpWarning, match="'w' is 2.5 at time 0.5, which it cannot take"):
        ocp.simulate(m, 1, inputs={"w": ocp.Signal([0, 0.5], [2, 2.5])})
