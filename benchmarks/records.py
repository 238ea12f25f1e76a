"""How time and memory grow with the corners of a signal: a store under hourly prices.

Run: python benchmarks/records.py    (Linux or macOS)

Time covers writing, solving and checking. Memory is the rise of a new Python process's peak over
that after a tiny solve. The error is against the linear program of the same store.
"""

import math
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from growth import peak
from scipy import optimize, sparse

import pyomo_ocp as ocp

CAPACITY, POWER, EFFICIENCY = 4.0, 1.0, 0.9
HOURS = (876, 2190, 4380, 8760)


def prices(hours: int) -> np.ndarray:
    """A daily swing with noise."""
    swing = 50 + 20 * np.sin(2 * np.pi * np.arange(hours) / 24)
    return swing + np.random.default_rng(0).normal(0, 5, hours)


def solve(price: np.ndarray) -> ocp.Solution:
    """Buy when it is cheap, and sell when it is dear."""
    m = ocp.Process()
    m.level = ocp.State(initial=0, bounds=(0, CAPACITY))
    m.put = ocp.Control(bounds=(0, POWER))
    m.take = ocp.Control(bounds=(0, POWER))
    m.price = ocp.Disturbance(ocp.Signal(np.arange(len(price)), price))
    m.ode(m.level, lambda m, t: EFFICIENCY * m.put[t] - m.take[t])
    problem = ocp.OptimalControl(m, horizon=len(price))
    problem.bill = ocp.IntegralCost(lambda m, t: m.price[t] * (m.put[t] - m.take[t]))
    return ocp.solve(problem)


def least_bill(price: np.ndarray) -> float:
    """The optimum over each hour's charge, discharge and final level, by HiGHS."""
    hours, one = len(price), sparse.eye(len(price))
    balance = sparse.hstack([-EFFICIENCY * one, one, one - sparse.eye(hours, k=-1)])
    bounds = [(0, POWER)] * 2 * hours + [(0, CAPACITY)] * hours
    costs = np.concatenate([price, -price, np.zeros(hours)])
    return optimize.linprog(costs, A_eq=balance, b_eq=np.zeros(hours), bounds=bounds).fun


def measure(hours: int) -> tuple[float, float, float, int, float]:
    """Seconds on the clock and of the processor, megabytes, iterations and the relative error."""
    solve(prices(24))  # loads the libraries
    before, began, used = peak(), time.perf_counter(), time.process_time()
    solution = solve(prices(hours))
    effort = time.perf_counter() - began, time.process_time() - used, peak() - before
    assert solution.verified
    error = abs(solution.objective / least_bill(prices(hours)) - 1)
    return *effort, solution.statistics["iterations"], error


def main() -> None:
    """Print each size, and the power by which time and memory grow."""
    found = []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for hours in HOURS:
            found.append(pool.submit(measure, hours).result())
            row = "{:4} hours: {:5.1f} s, {:5.1f} s of CPU, {:4.0f} MB, {} iterations, error {:.0e}"
            print(row.format(hours, *found[-1]), flush=True)
    powers = [math.log(found[-1][k] / found[0][k], HOURS[-1] / HOURS[0]) for k in (1, 2)]
    print("CPU time grows as corners^{:.2f}, memory as corners^{:.2f}".format(*powers))


if __name__ == "__main__":
    main()
