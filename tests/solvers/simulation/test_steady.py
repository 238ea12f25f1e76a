import math

import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp


def tank(initial=1.0, unit=1.0, outlet=0.5):
    """At rest, the level is (inflow / outlet)²."""
    m = ocp.Process()
    m.level = ocp.State(initial=initial, bounds=(0, 50 * unit))
    m.inflow = ocp.Control(initial=1.5, bounds=(0, 3))
    m.outflow = ocp.Algebraic()
    m.outlet = ocp.Parameter(outlet)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.outflow[t] == m.outlet * pyo.sqrt(m.level[t] / unit)
    )
    m.ode(m.level, lambda m, t: unit * (m.inflow[t] - m.outflow[t]))
    return m


def scalar(rate, initial):
    m = ocp.Process()
    m.x = ocp.State(initial=initial)
    m.ode(m.x, lambda m, t: rate(m.x[t]))
    return m


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("initial", [0, 1, None])
def test_a_tank_at_rest(unit, initial):
    m = tank(initial and initial * unit, unit)
    assert ocp.steady_state(m) == pytest.approx({"level": 9 * unit, "outflow": 1.5, "inflow": 1.5})
    assert ocp.steady_state(m, {"inflow": 1}, {m.outlet: 0.25})[m.level] == pytest.approx(16 * unit)
    assert ocp.steady_state(m, targets={"level": 25 * unit})["inflow"] == pytest.approx(2.5)


@pytest.mark.parametrize("guess", [-1.2, 0.1, 0.8])
def test_the_guess_chooses_among_steady_states_stable_or_not(guess):
    found = ocp.steady_state(scalar(lambda x: x - x**3, 5), guess={"x": guess})
    assert found["x"] == pytest.approx(round(guess), abs=1e-9)


def test_a_simulation_finds_what_newtons_method_misses():
    found = ocp.steady_state(scalar(lambda x: 3 * x - x**3 + 3, -1.5))
    assert found["x"] == pytest.approx(2 * math.cosh(math.acosh(1.5) / 3))


def test_a_closed_system_keeps_what_it_conserves():
    m = ocp.Process()
    m.c = ocp.State(["A", "B"], initial=[10, 2])
    m.ode(m.c, lambda m, i, t: (1 if i == "B" else -1) * (3 * m.c["A", t] - m.c["B", t]))
    assert ocp.steady_state(m) == pytest.approx({"c[A]": 3, "c[B]": 9})


@pytest.mark.parametrize(
    ("process", "arguments", "message"),
    [
        (scalar(lambda x: 1 + x**2, 0), {}, "'x' keeps changing"),
        (scalar(lambda x: pyo.exp(-x), 0), {}, "'x' keeps changing"),
        (tank(), {"parameters": {"outlet": 0.1}}, "outside the bounds, at 'level' = 225"),
        (tank(), {"targets": {"level": 49}}, "outside the bounds, at 'inflow' = 3.5"),
        (tank(), {"targets": {"level": 4}, "inputs": {"inflow": 1}}, "1 targets and 0 controls"),
    ],
)
def test_no_steady_state(process, arguments, message):
    with pytest.raises(ocp.OcpError, match=message):
        ocp.steady_state(process, **arguments)


def test_a_simulation_starts_at_rest_under_the_input_in_force():
    for m, initial in [
        (tank(ocp.Steady()), {}),
        (tank(), "steady"),
        (tank(), ocp.steady_state(tank())),
    ]:
        run = ocp.simulate(m, 2, {"inflow": 0}, initial)
        assert run.sample("level", [0, 2]) == pytest.approx([9, 2.5**2])
    assert ocp.simulate(tank("steady"), 1, parameters={"outlet": 0.3}).sample(
        "level", 0
    ) == pytest.approx(25)
    assert ocp.simulate(tank("steady"), 1, initial={"level": 2}).sample("level", 0) == 2


def test_a_problem_starts_at_rest():
    problem = ocp.OptimalControl(tank(ocp.Steady(4)), 2)
    problem.low = ocp.FinalCost(lambda m, t: m.level[t])
    solution, model = ocp.solve(problem), problem.discretize(ocp.Collocation(5))
    pyo.assert_optimal_termination(pyo.SolverFactory("ocp_ipopt").solve(model))
    search = ocp.solve(problem, ocp.ICRS(0, evaluations=2000))
    found = [solution.objective, pyo.value(model.objective), search.objective]
    assert found == pytest.approx([2.5**2] * 3, rel=1e-5)
    # The final level is (1.5 / outlet - outlet)².
    assert solution.sensitivities["outlet"] == pytest.approx(-35, rel=1e-5)


def test_a_steady_start_that_depends_on_a_decision_is_refused():
    problem = ocp.OptimalControl(tank(ocp.Steady(), outlet=ocp.Free(0.4, 1)), 2)
    problem.low = ocp.FinalCost(lambda m, t: m.level[t])
    with pytest.raises(ocp.ModelError, match=r"depends on 'outlet'.*ocp\.Free"):
        ocp.solve(problem)
