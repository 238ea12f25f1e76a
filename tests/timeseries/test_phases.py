"""A solution with phases or steps: drawn, tabulated, saved, and used as an input."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ocp as ocp


def filling(q):
    m = ocp.Process(time_units="h")
    m.x, m.q = ocp.State(initial=0), q
    m.ode(m.x, lambda m, t: m.q if isinstance(q, ocp.Parameter) else m.q[t])
    return m


@pytest.fixture(scope="module")
def solution():
    """q is at its bound 2 for an hour, then at 1 + t, then a parameter, then gone. None rests."""
    resting = ocp.Process(time_units="h")
    resting.x = ocp.State()
    resting.ode(resting.x, lambda m, t: 0)
    recipe = ocp.Phases(sense=pyo.maximize)
    recipe.fast = ocp.OptimalControl(filling(ocp.Control(bounds=(0, 2))), 1)
    recipe.leak = ocp.OptimalControl(filling(ocp.Control(bounds=(-50, -40))), ocp.Free(0, 1))
    recipe.rise = ocp.OptimalControl(filling(ocp.Control(bounds=(1, lambda t: 1 + t))), 1)
    recipe.drain = ocp.OptimalControl(filling(ocp.Parameter(-1)), 1)
    recipe.rest = ocp.OptimalControl(resting, 1)
    recipe.rest.spill = ocp.Jump("x", lambda m, t: m.x[t] / 2)
    recipe.level = ocp.FinalCost(lambda m, t: m.x[t])
    return ocp.solve(recipe, ocp.Collocation(2, controls="linear"))


def dashes(panel):
    lines = [line.get_xydata() for line in panel.lines if line.get_linestyle() == "--"]
    return sorted(np.round(line[[0, -1]], 3).ravel().tolist() for line in lines)


def test_a_name_may_vary_be_constant_and_be_absent_in_turn(solution):
    expected = [2, 2.5, -1, np.nan]
    times = [0.5, 1.5, 2.5, 3.5]
    assert solution.sample("q", times) == pytest.approx(expected, abs=1e-5, nan_ok=True)
    assert solution.to_frame(times)["q"].tolist() == pytest.approx(expected, abs=1e-5, nan_ok=True)
    assert solution.phases["drain"].sample("q", 2.5) == -1


def test_the_plot_marks_the_phases_and_their_own_bounds(solution):
    figure = solution.plot()
    figure.canvas.draw()
    level, flow = figure.axes
    names = [label.get_text().strip() for label in level.child_axes[0].get_xticklabels()]
    assert names == ["fast", "leak (no length)", "rise", "drain", "rest"]
    for panel in figure.axes:
        edges = [line.get_xdata()[0] for line in panel.lines if line.get_gid() == "boundary"]
        assert edges == pytest.approx([1, 1, 2, 3], abs=1e-5)
    assert dashes(flow) == [[0, 0, 1, 0], [0, 2, 1, 2], [1, 1, 2, 1], [1, 2, 2, 3]]
    assert flow.get_ylim()[0] > -2  # what the phase of no length would do is not drawn


def test_names_that_would_overlap_take_turns(solution):
    phases = {f"the phase called {name}": phase for name, phase in solution.phases.items()}
    figure = replace(solution, phases=phases).plot("x")
    labels = figure.axes[0].child_axes[0].get_xticklabels()
    assert [label.get_text().count("\n") for label in labels] == [0, 1, 2, 0, 1]


def test_a_comparison_marks_the_phases():
    recipe = ocp.Phases()
    recipe.up = ocp.OptimalControl(filling(ocp.Control(bounds=(0, 2))), 1)
    recipe.down = ocp.OptimalControl(filling(ocp.Control(bounds=(-1, 0))), 2)
    recipe.low = ocp.FinalCost(lambda m, t: m.x[t])
    panel = ocp.compare(recipe, {"a": ocp.Collocation(2), "b": ocp.Euler(2)}).plot().axes[0]
    assert [label.get_text() for label in panel.child_axes[0].get_xticklabels()] == ["up", "down"]
    assert [1, -1, 3, -1] in dashes(panel)


def test_a_phase_is_a_trajectory_on_the_wholes_clock(solution):
    rise = solution.phases["rise"]
    assert rise.plot("x").axes[0].get_xlim() == pytest.approx((1, 2), abs=1e-5)
    assert rise.to_frame().iloc[[0, -1]]["x"].tolist() == pytest.approx([2, 4.5], abs=1e-4)
    assert str(rise).split()[:4] == ["start", "time", "1", "h"]
    for shown in (solution, solution.phases["leak"]):
        assert "<img" in shown._repr_html_()


def test_phases_are_saved_exactly(solution, tmp_path):
    replace(solution, relaxed=1.25).save(tmp_path / "a.ocp")
    loaded = ocp.load(tmp_path / "a.ocp")
    assert loaded.summary() == solution.summary() | {"relaxed": 1.25}
    assert list(loaded.phases) == list(solution.phases)
    pairs = zip(loaded.phases.values(), solution.phases.values(), strict=True)
    for new, old in [(loaded, solution), *pairs]:
        assert new.to_frame(derived=True).equals(old.to_frame(derived=True))
    assert dashes(loaded.plot("q").axes[0]) == dashes(solution.plot("q").axes[0])
    solution.phases["rise"].save(tmp_path / "b.ocp")
    assert ocp.load(tmp_path / "b.ocp").start_time == solution.phases["rise"].start_time


def test_a_series_is_a_signal_only_while_it_exists(solution):
    m, inputs = filling(ocp.Control()), {"q": lambda time: solution.sample("q", time)}
    assert ocp.simulate(m, 3, inputs).sample("x", 3) == pytest.approx(3.5, abs=1e-4)
    with pytest.raises(ocp.ModelError, match=r"'q' at time 3\.\d* is NaN"):
        ocp.simulate(m, 4, inputs)


def test_a_solution_starts_the_pyomo_model_of_its_phases(solution):
    recipe = ocp.Phases()
    for name in ("fast", "rise"):
        setattr(recipe, name, ocp.OptimalControl(filling(ocp.Control()), ocp.Free(0, 9)))
    recipe.haste = ocp.MinimumTime()
    model = recipe.discretize(guess=solution)
    assert [pyo.value(model.haste), model.rise.x[1].value] == pytest.approx([2, 4.5], abs=1e-4)


@pytest.mark.parametrize(
    ("control", "later", "ticks"),
    [
        ({"domain": pyo.Binary}, 1, ["off", "on"]),
        ({"values": [0, 0.4, 1]}, 0.4, ["0", "0.4", "1"]),
        ({"domain": pyo.Integers, "bounds": (0, 20)}, 2, ["0", "1", "2"]),
    ],
)
def test_a_schedule_is_drawn_as_steps_on_its_own_ticks(control, later, ticks, tmp_path):
    run = ocp.simulate(filling(ocp.Control(**control)), 2, {"q": ocp.Signal([0, 1], [0, later])})
    run.save(tmp_path / "a.ocp")
    (panel,) = ocp.load(tmp_path / "a.ocp").plot("q").axes
    (line,), (low, high) = panel.lines, panel.get_ylim()
    assert line.get_ydata()[line.get_xdata() == 1].tolist() == [0, later]
    shown = [each for each in panel.get_yticklabels() if low <= each.get_position()[1] <= high]
    assert [each.get_text() for each in shown] == ticks


def test_an_input_between_its_steps_keeps_plain_ticks():
    with pytest.warns(ocp.OcpWarning, match="cannot take"):
        run = ocp.simulate(filling(ocp.Control(domain=pyo.Binary)), 2, {"q": 0.5})
    assert "on" not in [each.get_text() for each in run.plot("q").axes[0].get_yticklabels()]
