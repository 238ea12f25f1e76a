"""Signals with many corners: none is lost."""

import numpy as np
import pytest
from scipy import optimize, signal, sparse

import pyomo_ocp as ocp


def least_bill(price, lower, upper, efficiency=1.0, sale=1.0, demand=0.0):
    """The linear program of a store that buys up to 1 in each hour, and sells up to `sale`."""
    hours, one = len(price), sparse.eye(len(price))
    balance = sparse.hstack([-efficiency * one, one, one - sparse.eye(hours, k=-1)])
    bounds = [(0, 1)] * hours + [(0, sale)] * hours + [(lower, upper)] * hours
    costs = np.concatenate([price, -price, np.zeros(hours)])
    return optimize.linprog(costs, A_eq=balance, b_eq=-demand + 0 * price, bounds=bounds).fun


def noisy_prices(hours):
    swing = 50 + 20 * np.sin(2 * np.pi * np.arange(hours) / 24)
    return swing + np.random.default_rng(1).normal(0, 5, hours)


@pytest.mark.parametrize("hours", [240, pytest.param(8760, marks=pytest.mark.slow)])
def test_a_store_under_hourly_prices_equals_the_linear_program(hours):
    price, m = noisy_prices(hours), ocp.Process()
    m.level = ocp.State(initial=0, bounds=(0, 4))
    m.put = ocp.Control(bounds=(0, 1))
    m.take = ocp.Control(bounds=(0, 1))
    m.price = ocp.Disturbance(ocp.Signal(np.arange(hours), price))
    m.ode(m.level, lambda m, t: 0.9 * m.put[t] - m.take[t])
    problem = ocp.OptimalControl(m, hours)
    problem.bill = ocp.IntegralCost(lambda m, t: m.price[t] * (m.put[t] - m.take[t]))
    solution = ocp.solve(problem)
    assert solution.verified
    assert solution.objective == pytest.approx(least_bill(price, 0, 4, 0.9), rel=2e-4)
    days = solution.sample("level", np.arange(hours)).reshape(-1, 24)
    assert (days.max(axis=1) > 3.9).all() and (days.min(axis=1) < 0.1).all()


def test_a_water_tower_under_two_records_equals_the_linear_program():
    # The price changes every third hour, and the demand in each.
    hours, rng = 600, np.random.default_rng(2)
    price, demand = rng.uniform(10, 60, hours // 3), rng.uniform(0, 0.9, hours)
    m = ocp.Process()
    m.level = ocp.State(initial=0, bounds=(-1, 2))
    m.pump = ocp.Control(bounds=(0, 1))
    m.price = ocp.Disturbance(ocp.Signal(np.arange(0, hours, 3), price))
    m.demand = ocp.Disturbance(ocp.Signal(np.arange(hours), demand))
    m.ode(m.level, lambda m, t: m.pump[t] - m.demand[t])
    problem = ocp.OptimalControl(m, hours)
    problem.bill = ocp.IntegralCost(lambda m, t: m.price[t] * m.pump[t])
    solution, best = ocp.solve(problem), least_bill(price.repeat(3), -1, 2, sale=0, demand=demand)
    assert solution.verified and solution.objective == pytest.approx(best, rel=2e-4)


def lag(feed):
    m = ocp.Process()
    m.total = ocp.State(initial=0)
    m.x = ocp.State(initial=0)
    m.feed = ocp.Disturbance(feed)
    m.ode(m.total, lambda m, t: m.feed[t])
    m.ode(m.x, lambda m, t: m.feed[t] - m.x[t])
    return m


@pytest.mark.slow
def test_a_simulation_misses_none_of_ten_thousand_steps():
    # Doses that last from a millionth of the gap between them up to all of it.
    rng = np.random.default_rng(3)
    widths, doses = 10 ** rng.uniform(-6, -0.1, 5000), rng.uniform(1, 2, 5000)
    times = np.column_stack([np.arange(5000), np.arange(5000) + widths]).ravel()
    rates = np.column_stack([doses / np.diff(times)[::2], 0 * doses]).ravel()
    run = ocp.simulate(lag(ocp.Signal(times, rates)), 5000)
    assert np.diff(run.sample("total", np.arange(5001))) == pytest.approx(doses, abs=1e-4)


def test_a_simulation_misses_none_of_the_bends_of_a_record():
    times, values = np.arange(2000) / 4, np.random.default_rng(4).normal(size=2000)
    run = ocp.simulate(lag(ocp.Signal(times, values, "linear")), times[-1])
    exact = signal.lsim(([1], [1, 1]), values, times)[1]
    assert run.sample("x", times) == pytest.approx(exact, abs=1e-7)
