"""What a new user gets wrong with phases, points and cycles, and what they are told."""

import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp


def tank(heater=True, k=1.0, units=None):
    m = ocp.Process()
    m.T, m.k = ocp.State(initial=20, bounds=(0, 90), units=units), ocp.Parameter(k)
    if heater:
        m.q = ocp.Control(bounds=(0, 10))
    m.ode(m.T, lambda m, t: m.k * m.q[t] if heater else -m.k)
    return m


@pytest.fixture
def recipe():
    recipe = ocp.Phases()
    recipe.heat = ocp.OptimalControl(tank(), ocp.Free(0, 20))
    recipe.heat.hot = ocp.FinalConstraint(lambda m, t: m.T[t] == 80)
    recipe.cool = ocp.OptimalControl(tank(False), ocp.Free(0, 50))
    recipe.cold, recipe.haste = ocp.FinalConstraint(lambda m, t: m.T[t] == 60), ocp.MinimumTime()
    return recipe


def assign(recipe, path, value):
    *owners, name = path.split(".")
    setattr(getattr(recipe, *owners) if owners else recipe, name, value)


def keep(m, t):
    return m.T[t]


def delayed():
    m = tank()
    m.late = ocp.Delay(m.q, 1, history=0)
    return m


@pytest.mark.parametrize(
    ("path", "make", "cause", "remedy"),
    [
        ("rest", tank, "'rest' is a Process", "Assign ocp.OptimalControl"),
        ("horizon", lambda: 5, "The whole has no horizon", r"m.time\[t\] =="),
        ("heat.add", lambda: ocp.Jump("T", keep), "no phase before it", "phase that it starts"),
        ("add", lambda: ocp.Jump("T", keep), "no phase before it", "phase that it starts"),
        ("cool.add", lambda: ocp.Jump("temp", keep), "no state .* named 'temp'", "one of: T"),
        ("cool.add", lambda: ocp.Jump("T", 70), "Jump takes a rule", "lambda m, t"),
        (
            "cool.add",
            lambda: ocp.Jump("T", lambda m, t: m.T[t] == 70),
            "'cool.add' returns",
            "not a relation",
        ),
        (
            "cool.add",
            lambda: ocp.Jump("T", lambda m, t: pyo.log(-1 - m.T[t])),
            "In the phase 'cool': 'cool.add' is NaN",
            "correct the expression",
        ),
        (
            "energy",
            lambda: ocp.IntegralCost(lambda m, t: m.q[t]),
            "In the phase 'cool': 'energy' .* 'q'",
            "attach it only to those it suits",
        ),
        ("heat.sense", lambda: pyo.maximize, "the sense is the whole's", r"Phases\(sense="),
        ("cool.process", lambda: tank(False, k=2), "'k' is 1 in 'heat' and 2", "other names"),
        ("cool.process", delayed, "reach into the phase before", "chain of states"),
        ("via", lambda: ocp.PointCost(99, keep), "at time 99, but", "Give a time within"),
        ("via", lambda: ocp.PointCost(keep, 1), "takes a rule", r"PointCost\(time, lambda"),
        ("cycle", lambda: ocp.Periodic("q"), "no state for 'cycle' named 'q'", "one of: T"),
        ("cycle", lambda: ocp.Periodic, "'cycle' is the class", r"ocp.Periodic\(\.\.\.\)"),
    ],
)
def test_a_mistake_gets_its_cause_and_its_remedy(recipe, path, make, cause, remedy):
    with pytest.raises(ocp.ModelError, match=f"{cause}.*{remedy}"):
        assign(recipe, path, make())
        ocp.solve(recipe)


def test_the_recipe_itself_is_sound(recipe):
    assert ocp.solve(recipe).objective == pytest.approx(6 + 20, rel=1e-6)
    assert ocp.diagnose(recipe).ok


def test_a_phase_that_is_too_short_is_named(recipe):
    recipe.heat.horizon = ocp.Free(0, 5)
    told = "'heat.hot' by 10 at time 5.*bounds of 'q' in 'heat'.*horizon of 'heat'"
    with pytest.raises(ocp.SolveError, match=told) as error:
        ocp.solve(recipe)
    assert list(error.value.solution.phases) == ["heat", "cool"]


def test_a_jump_past_a_bound_is_named(recipe):
    recipe.cool.steam = ocp.Jump("T", lambda m, t: 95)
    with pytest.raises(ocp.SolveError, match=r"'bounds of T' by 5 at time .* in 'cool'"):
        ocp.solve(recipe)


def test_a_state_keeps_its_units():
    def store(units):
        m = ocp.Process()
        m.V = ocp.State(initial=1, units=units)
        m.ode(m.V, lambda m, t: 0)
        return ocp.OptimalControl(m, 1)

    recipe = ocp.Phases()
    recipe.a, recipe.b, recipe.left = store("m**3"), store("L"), ocp.FinalCost(lambda m, t: m.V[t])
    with pytest.raises(ocp.ModelError, match=r"'V' is in .* here.*convert a state by an ocp.Jump"):
        ocp.solve(recipe)
    recipe.b.convert = ocp.Jump("V", lambda m, t: 1000 * m.V[t])
    assert ocp.solve(recipe).objective == pytest.approx(1000)


def test_phases_are_not_for_a_controller(recipe):
    with pytest.raises(ocp.ModelError, match=r"cannot serve a controller.*its own ocp.MPC"):
        ocp.MPC(recipe, 1)


def test_the_diagnosis_goes_through_the_phases(recipe):
    other = ocp.Process()
    other.temp = ocp.State(initial=20)
    other.ode(other.temp, lambda m, t: -pyo.sqrt(m.temp[t] - 30))
    del recipe.cold
    recipe.cool.process = other
    assert "In the phase 'cool'" in ocp.diagnose(recipe).faults[0]

    other = ocp.Process()
    other.temp = ocp.State(initial=20)
    other.ode(other.temp, lambda m, t: -m.temp[t])
    recipe.cool.process = other
    notes = " ".join(ocp.diagnose(recipe).notes)
    assert "Nothing continues into 'temp'" in notes and "'T' of the phase before ends" in notes
