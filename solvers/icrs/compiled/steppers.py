"""Adaptive steps, explicit and stiff, in the part of Python that numba compiles.

The unknowns y are the states, the algebraics, and then the integrals of costs and constraints.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import RK45

from ...dae.newton import damped_newton
from .past import TERMS, Past, recall

# Dormand and Prince's pair of orders 5 and 4. Its last stage is the next step's first.
_A = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
_C = np.append(RK45.C, 1.0)
_E = np.array(RK45.E)
# What each stage adds to each power of the share of a step, between its ends.
_DENSE = np.array(RK45.P)

# Hairer and Wanner's RODAS, a stiffly accurate Rosenbrock pair of orders 4 and 3.
_GAMMA = 0.25
_ROS_TIMES = np.array([0.0, 0.386, 0.21, 0.63, 1.0, 1.0])
_ROS_DRIFT = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
_ROS_A = np.zeros((6, 5))
_ROS_A[1, :1] = 1.544
_ROS_A[2, :2] = 0.9466785280815826, 0.2557011698983284
_ROS_A[3, :3] = 3.314825187068521, 2.896124015972201, 0.9986419139977817
_ROS_A[4:, :4] = 1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895
_ROS_A[5, 4] = 1.0
_ROS_C = np.zeros((6, 5))
_ROS_C[1, :1] = -5.6688
_ROS_C[2, :2] = -2.430093356833875, -0.2063599157091915
_ROS_C[3, :3] = -0.1073529058151375, -9.594562251023355, -20.47028614809616
_ROS_C[4, :4] = 7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616
_ROS_C[5, :3] = 8.083246795921522, -7.981132988064893, -31.52159432874371
_ROS_C[5, 3:] = 16.31930543123136, -6.058818238834054
# Between the ends it departs from their chord by s (1 - s) (a + s b). Each stage adds to a and b.
_ROS_BOW = np.array(
    [
        [10.12623508344586, -0.6762803392801253],
        [-7.487995877610167, 6.087714651680015],
        [-34.80091861555747, 16.43084320892478],
        [-7.992771707568823, 24.76722511418386],
        [1.025137723295662, -6.594389125716872],
    ]
)
_ROS_DENSE = _ROS_BOW @ np.array([[1.0, -1, 0, 0], [0, 1, -1, 0]])


class System(NamedTuple):
    """A system's functions, by their addresses in memory, and the room to integrate it in.

    The Jacobian's entries lie at `rows` and `columns`; the column after y's is time's.
    """

    rates: int
    jacobian: int
    rows: np.ndarray
    columns: np.ndarray
    algebraic: np.ndarray  # which of y are algebraics
    tolerance: float
    floor: np.ndarray  # below this size, an error counts as absolute
    arguments: np.ndarray
    y: np.ndarray
    new: np.ndarray
    stages: np.ndarray  # seven rows
    entries: np.ndarray
    matrix: np.ndarray
    pivots: np.ndarray
    past: Past


def call(address: int, t: float, y: np.ndarray, arguments: np.ndarray, out: np.ndarray) -> None:
    """Call a function of the model. Only compiled code can."""
    raise NotImplementedError


def evaluate(system: System, address: int, t: float, y: np.ndarray, out: np.ndarray) -> None:
    """Call a function of the model, under the delayed states of that time."""
    if len(system.past.lags):
        recall(system.past, system.arguments, t, t)
    call(address, t, y, system.arguments, out)


def remember(system: System, t: float, h: float, stiff: bool) -> bool:
    """Keep the step in hand for the delayed states to read. Returns whether there was room."""
    past = system.past
    count = past.marks[len(past.lags)]
    if count == len(past.steps):
        return False
    past.marks[len(past.lags)] += 1
    past.steps[count, 0], past.steps[count, 1] = t, h
    for k in range(len(past.lags)):
        i = past.sources[k]
        past.steps[count, 2 + TERMS * k] = system.y[i]
        for power in range(1, TERMS):
            total = system.new[i] - system.y[i] if stiff and power == 1 else 0.0
            for j in range(5 if stiff else 7):
                weight = _ROS_DENSE[j, power - 1] if stiff else h * _DENSE[j, power - 1]
                total += weight * system.stages[j, i]
            past.steps[count, 2 + TERMS * k + power] = total
    return True


def explicit_step(system: System, t: float, h: float) -> float:
    """Put the step's end in `new` and return its error, where one is the most allowed.

    The first stage must hold the rates at the start. The last then holds those at the end.
    """
    y, new, k = system.y, system.new, system.stages
    for stage in range(1, 7):
        for i in range(len(y)):
            slope = 0.0
            for j in range(stage):
                slope += _A[stage, j] * k[j, i]
            new[i] = y[i] + h * slope
        evaluate(system, system.rates, t + _C[stage] * h, new, k[stage])
    total = 0.0
    for i in range(len(y)):
        error = 0.0
        for j in range(7):
            error += _E[j] * k[j, i]
        total += (h * error / (system.floor[i] + max(abs(y[i]), abs(new[i])))) ** 2
    return math.sqrt(total / len(y)) / system.tolerance


def stiff_step(system: System, t: float, h: float) -> float:
    """As `explicit_step`, for stiff equations and for DAEs. It needs no stage to begin with."""
    y, new, k, size = system.y, system.new, system.stages, len(system.y)
    _linearise(system, t)
    for i in range(size):
        if not system.algebraic[i]:
            system.matrix[i, i] += 1 / (_GAMMA * h)
    _factor(system.matrix, system.pivots)
    for stage in range(6):
        for i in range(size):
            new[i] = y[i]
            for j in range(stage):
                new[i] += _ROS_A[stage, j] * k[j, i]
        evaluate(system, system.rates, t + _ROS_TIMES[stage] * h, new, k[stage])
        for i in range(size):
            k[stage, i] -= h * _ROS_DRIFT[stage] * system.matrix[i, size]
            if not system.algebraic[i]:
                for j in range(stage):
                    k[stage, i] += _ROS_C[stage, j] * k[j, i] / h
        _substitute(system.matrix, system.pivots, k[stage])
    total = 0.0
    for i in range(size):
        new[i] += k[5, i]
        total += (k[5, i] / (system.floor[i] + max(abs(y[i]), abs(new[i])))) ** 2
    return math.sqrt(total / size) / system.tolerance


def make_consistent(system: System, t: float) -> bool:
    """Solve for the algebraics in y. Returns whether that converged."""
    return damped_newton(_factor_algebra, _correction, (system, t), system.y, system.stages)


def _factor_algebra(given: tuple[System, float], y: np.ndarray) -> None:
    system, t = given
    _linearise(system, t)
    for i in range(len(y)):
        if not system.algebraic[i]:
            for j in range(len(y)):
                system.matrix[i, j] = system.matrix[j, i] = 1.0 if i == j else 0.0
    _factor(system.matrix, system.pivots)


def _correction(given: tuple[System, float], at: np.ndarray, step: np.ndarray) -> float:
    system, t = given
    evaluate(system, system.rates, t, at, step)
    for i in range(len(step)):
        if not system.algebraic[i]:
            step[i] = 0.0
    _substitute(system.matrix, system.pivots, step)
    total = 0.0
    for i in range(len(step)):
        total += (step[i] / (system.floor[i] + abs(system.y[i]))) ** 2
    return math.sqrt(total) / system.tolerance


def _linearise(system: System, t: float) -> None:
    """Fill the matrix with minus the Jacobian."""
    evaluate(system, system.jacobian, t, system.y, system.entries)
    for i in range(len(system.y)):
        for j in range(len(system.y) + 1):
            system.matrix[i, j] = 0.0
    for k in range(len(system.entries)):
        # A root has no finite slope at zero. Error control makes up for leaving it out.
        if abs(system.entries[k]) < math.inf:
            system.matrix[system.rows[k], system.columns[k]] = -system.entries[k]


def _factor(matrix: np.ndarray, pivots: np.ndarray) -> None:
    """LU in place. LAPACK's overhead would exceed the work on these small, sparse matrices."""
    size = len(pivots)
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                pivot = i
        pivots[k] = pivot
        last = k
        for j in range(k, size):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
            if matrix[k, j] != 0:
                last = j
        matrix[k, k] = 1 / matrix[k, k]
        for i in range(k + 1, size):
            if matrix[i, k] != 0:
                matrix[i, k] *= matrix[k, k]
                for j in range(k + 1, last + 1):
                    matrix[i, j] -= matrix[i, k] * matrix[k, j]


def _substitute(matrix: np.ndarray, pivots: np.ndarray, vector: np.ndarray) -> None:
    size = len(pivots)
    for k in range(size):
        vector[k], vector[pivots[k]] = vector[pivots[k]], vector[k]
        value = vector[k]
        for i in range(k + 1, size):
            vector[i] -= matrix[i, k] * value
    for k in range(size - 1, -1, -1):
        vector[k] *= matrix[k, k]
        value = vector[k]
        for i in range(k):
            vector[i] -= matrix[i, k] * value
