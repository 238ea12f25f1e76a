import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp


def test_a_sound_process_and_its_modes():
    m = ocp.Process()
    m.slow, m.fast = ocp.State(initial=1), ocp.State(initial=0)
    m.z, m.idle = ocp.Algebraic(), ocp.Control()
    m.law = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.z[t] == m.slow[t])
    m.ode(m.slow, lambda m, t: m.z[t])
    m.ode(m.fast, lambda m, t: 1e5 * (m.slow[t] - m.fast[t]))
    report = ocp.diagnose(m)
    constants = [report.figures[f"{each} time constant"] for each in ("shortest", "longest")]
    assert report.ok and constants == pytest.approx([1e-5, 2])
    for text in ("'fast' is 2e+05 times", "'slow' doubles in a time of 1.39", "'idle' is in no"):
        assert text in str(report)
    assert "No warnings found" in report.toolbox


def test_unknowns_and_equations_that_do_not_pair_off(integrator):
    m = integrator()
    m.lost, m.z = ocp.State(initial=0), ocp.Algebraic()
    m.a, m.b = ocp.Algebraic(), ocp.Algebraic()
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.x[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == 1)
    m.sum = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] + m.b[t] == 1)
    report = ocp.diagnose(m)
    assert sorted(report.underdetermined) == ["a", "b", "dlost/dt"]
    assert sorted(report.overdetermined) == ["one", "two"]
    assert not report.ok and "Structural singularity" in report.toolbox


def test_a_redundant_equation_shows_only_in_the_jacobian(integrator):
    m = integrator()
    m.a, m.b, m.c = ocp.Algebraic(), ocp.Algebraic(), ocp.Algebraic()
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] + m.b[t] == 1)
    m.two = pyo.Constraint(m.t, rule=lambda m, t: 3 * m.a[t] + 3 * m.b[t] == 3)
    m.fine = pyo.Constraint(m.t, rule=lambda m, t: m.c[t] == m.x[t])
    report = ocp.diagnose(m)
    assert not report.overdetermined and "'one', 'two' cannot decide 'a', 'b':" in report.faults[0]


def test_faults_of_numbers_and_of_a_problem(integrator):
    problem = ocp.OptimalControl(integrator(), 1)
    problem.cost = ocp.Tracking("x", 1)
    assert ocp.diagnose(problem).ok
    problem.high = ocp.PathConstraint(lambda m, t: m.x[t] >= 1)
    assert "initial state breaks 'high'" in str(ocp.diagnose(problem))
    m = problem.process
    m.y = ocp.State(initial=-1)
    m.ode(m.y, lambda m, t: pyo.log(m.y[t]))
    assert "'y' is NaN" in ocp.diagnose(m).faults[0]
    with pytest.raises(ocp.ModelError, match="from_pyomo"):
        ocp.diagnose(pyo.ConcreteModel())
