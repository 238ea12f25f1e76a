"""The batch recipe, against a search by SciPy that shares only the numbers with the study."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import batch_recipe

BEST = batch_recipe.published()["best known"]


def rates(_, state, q):
    a, b, temperature = state
    forming, decay = np.exp(np.array([5000, 9000]) * (1 / 340 - 1 / temperature)) * [0.05, 0.004]
    return [-forming * a, forming * a - decay * b, q + 30 * forming * a]


def cold(_, state, q):
    return state[2] - 310


cold.terminal = True


def gain(lengths):
    """The objective if the reaction is heated, cooled and heated in full for these times."""
    state, lengths = [1, 0, 335], np.abs(lengths)
    for q, length in zip((1, -1, 1, -3), (*lengths, 200), strict=True):
        run = solve_ivp(
            rates, (0, length), state, "DOP853", args=(q,), events=cold, rtol=1e-9, atol=1e-11
        )
        state = run.y[:, -1]
    return state[1] - 0.003 * (45 / 4 + lengths.sum() + run.t[-1])


def test_the_best_known_value_is_scipys():
    found = minimize(lambda lengths: -gain(lengths), [4, 20, 1], method="Nelder-Mead")
    assert -found.fun == pytest.approx(BEST, abs=1e-6)
    assert found.x == pytest.approx([5.0, 21.6, 0.36], abs=0.05)


def test_collocation_finds_it():
    solution = ocp.solve(batch_recipe.problem())
    assert solution.verified
    assert solution.objective == pytest.approx(BEST, rel=1e-4)
    durations = [phase.duration for phase in solution.phases.values()]
    assert durations == pytest.approx([11.25, 27, 11.7], abs=0.4)
    assert solution.sample("T", durations[0]) == pytest.approx(335)


def test_so_does_its_pyomo_model():
    model = batch_recipe.problem().discretize()
    pyo.assert_optimal_termination(pyo.SolverFactory("ocp_ipopt").solve(model))
    assert pyo.value(model.objective) == pytest.approx(BEST, rel=2e-4)
