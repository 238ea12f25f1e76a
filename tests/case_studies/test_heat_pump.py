"""The heat pump, against a program for HiGHS that shares only the numbers with the study."""

import numpy as np
import pytest
from scipy import optimize
from scipy.integrate import solve_ivp

import pyomo_ocp as ocp
from pyomo_ocp.case_studies import heat_pump

STAGES, STARTS = np.array([1.2, 3]), np.arange(48) / 2
BEST = 6.63


def response(first=None):
    """Room and floor at each quarter hour: left alone, or the rise by 1 kW in one interval."""

    def rates(t, state, power):
        outside, given = heat_pump.OUTSIDE(t), 0.9 * (state[1] - state[0])
        lost = 0.2 * (state[0] - outside * (first is None))
        return [(given - lost) / 2, ((3 + 0.08 * outside) * power - given) / 5]

    found = [[20, 23] if first is None else [0, 0]]
    for k in range(96):
        span, power = (k / 4, (k + 1) / 4), float(k // 2 == first)
        found.append(
            solve_ivp(rates, span, found[-1], args=(power,), rtol=1e-8, atol=1e-10).y[:, -1]
        )
    return np.array(found[1:])


def least_bill():
    """Its variables say which stage is on in each interval, and where the power changes."""
    gains = np.stack([response(k) for k in range(48)], axis=-1).reshape(192, 48)
    times, alone = np.arange(1, 97) / 4, response().ravel()
    coldest = np.maximum(heat_pump.COLDEST(times - 1e-6), heat_pump.COLDEST(times))
    lower = np.column_stack([coldest, np.zeros(96)])
    lower[-1] = 20, 23
    unit, change, none = np.eye(48), np.eye(48) - np.eye(48, k=-1), np.zeros((48, 48))
    rows = [
        (np.kron([*STAGES, 0], gains), lower.ravel() - alone, np.tile([22, 29], 96) - alone),
        (np.hstack([unit, unit, none]), 0, 1),
        (np.hstack([none, none, unit + np.eye(48, k=1) + np.eye(48, k=2)]), 0, 1),
        (np.repeat([0, 0, 1], 48), 0, 6),
    ]
    for a, b in ((1, 0), (0, 1), (1, 1), (-1, 0), (0, -1), (-1, -1)):
        rows.append((np.hstack([a * change, b * change, unit]), 0, np.inf))
    costs = np.kron([*STAGES, 0], heat_pump.TARIFF(STARTS) / 2)
    return optimize.milp(costs, integrality=1, bounds=(0, 1), constraints=rows).fun


@pytest.mark.slow
def test_the_best_bill_is_that_of_another_program():
    assert least_bill() == pytest.approx(BEST)


def test_collocation_finds_it():
    solution = ocp.solve(heat_pump.problem())
    power = solution.sample("power", STARTS + 0.25)
    switches = np.flatnonzero(np.diff(power, prepend=0))
    assert solution.verified and solution.objective == pytest.approx(BEST)
    assert len(switches) <= 6 and np.diff(switches).min() >= 3 and set(power) <= {0, *STAGES}
