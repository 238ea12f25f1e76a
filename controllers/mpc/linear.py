"""Linear MPC, as a small quadratic program in the moves alone."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ...solvers.nlp.hildreth import hildreth
from ...solvers.nlp.quadratic import QpSolver, factorize
from ...solvers.problem.planning import Plan, StepError
from ...solvers.simulation.linear import LinearModel
from ...solvers.sqp.condensing import condense
from ...timeseries import curves
from ...timeseries.bounds import Bounds, as_curves, since, tightest
from ...timeseries.errors import (
    ModelError,
    choice,
    interval,
    not_negative,
    positive,
    whole,
    within_size,
)
from ...timeseries.series import Series
from ...timeseries.trajectory import Trajectory
from ..feedback import OnLinearModel
from .samples import block_edges


class LinearMPC(OnLinearModel):
    """The least weighted squares of the outputs' errors over `samples`, and of the moves.

    Set points and disturbances are held. `limits` bound outputs, and `rates` the controls' change
    per unit time. `solver` is "active-set", or "hildreth" with at most `sweeps`.
    """

    def __init__(
        self,
        model: LinearModel,
        dt: float,
        samples: int,
        setpoints: Mapping,
        *,
        control_horizon: int | None = None,
        weights: Mapping | None = None,
        limits: Mapping | None = None,
        rates: Mapping | None = None,
        solver: str = "active-set",
        sweeps: int = 40,
        discretization: str = "exact",
        on_failure: Any = "raise",
        keep: int | None = None,
    ) -> None:
        super().__init__(model, dt, setpoints, on_failure, keep)
        for name in model.integers:
            raise ModelError(
                f"LinearMPC cannot choose the integer '{name}'. Use ocp.MPC, or make it continuous."
            )
        choice(solver, ("active-set", "hildreth"), "The solver")
        samples, controls = whole(samples, "The number of samples"), len(self.controls)
        within_size(samples * controls, f"MPC on {samples:,} samples", "Use a longer dt")
        self._moves = moves = len(block_edges(samples, control_horizon, None)) - 1
        self._read_limits(limits, rates)
        self._initial = self._guess.copy()
        # The inputs over the horizon, as sums of moves.
        sums = np.kron(np.tri(samples, moves), np.eye(controls))
        self._sums = sums.reshape(samples, controls, -1)
        self._free, self._forced = self._responses(discretization)
        H, M = self._cost(weights), self._constraints(moves)
        # A limit that no move can reach in time is left out.
        room = self._room(np.zeros(self._free.shape[:2]), self._guess, self._coming_bounds(0.0))
        self._used = np.isfinite(room) & M.any(axis=1)
        if solver == "active-set":
            self._solve = _active_set(H, M[self._used])
        else:
            self._solve = hildreth(H, M[self._used], whole(sweeps, "The number of sweeps"))
        self.reset()

    def _read_limits(self, limits: Mapping | None, rates: Mapping | None) -> None:
        given = self._by_name(limits, self.model.outputs, "output")
        self._limits = {name: interval(pair, f"'{name}'") for name, pair in given.items()}
        for name, rate in self._by_name(rates, self.controls, "control").items():
            rate = positive(rate, f"The rate of '{name}'")
            self._rates[self.controls.index(name)] = -rate, rate

    def _cost(self, weights: Mapping | None) -> np.ndarray:
        """The Hessian by the moves. Also sets the matrix that takes the errors to the gradient."""
        known = [*self.references, *self.controls]
        given = self._by_name(weights, known, "tracked output or control")
        found = [not_negative(given.get(name, 1), f"The weight of '{name}'") for name in known]
        errors, changes = np.split(found, [len(self.references)])
        tracked = self._forced[:, self._rows].reshape(-1, self._sums.shape[2])
        self._pull = tracked.T * np.tile(errors, len(self._sums))
        H = self._pull @ tracked + np.diag(np.tile(changes, self._moves))
        sizes = np.sqrt(H.diagonal())
        if not sizes.all() or np.linalg.matrix_rank(H / sizes / sizes[:, None]) < len(H):
            raise ModelError(
                "Some move has neither an effect nor a cost. Give each control a weight."
            )
        return H

    @property
    def limits(self) -> dict[str, Bounds]:
        return super().limits | self._limits

    def _responses(self, discretization: str) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's outputs by [x, u, d, 1], and by the moves."""
        model = self.model
        A, B, F, drift = model.sampled(self.dt, discretization)
        held = np.column_stack([0 * A, B, F, drift])
        through = np.column_stack([0 * model.C, model.D, model.G, np.zeros(len(model.C))])
        terms = np.concatenate([np.tile(held, (len(self._sums), 1, 1)), B @ self._sums], axis=2)
        terms[0, :, : len(A)] = A
        free, forced = np.split(model.C @ condense(A, terms), [held.shape[1]], axis=2)
        return free + through, forced + model.D @ self._sums

    def _constraints(self, moves: int) -> np.ndarray:
        """The rows for the inputs, the outputs and the rates, each lower side before its upper."""
        size = self._sums.shape[2]
        parts = [self._sums[:moves].reshape(-1, size), self._forced.reshape(-1, size), np.eye(size)]
        return np.vstack([sign * part for part in parts for sign in (-1, 1)])

    def _coming_bounds(self, t: float) -> np.ndarray:
        """The bounds of each control over the sample of each move."""
        found = np.tile(self._bounds, (self._moves, 1, 1))
        for k, pair in self._varying.items():
            edges = t + self.dt * np.arange(self._moves + 1)
            found[:, k] = tightest(pair, edges, f"'{self.controls[k]}'").T
        return found

    def _room(self, free: np.ndarray, applied: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        model, anywhere = self.model, (-math.inf, math.inf)
        limits = [np.subtract(self._limits.get(y, anywhere), model.point[y]) for y in model.outputs]
        inputs = (bounds - applied[:, None]).reshape(-1, 2)
        rates = np.tile(self._rates * self.dt, (self._moves, 1))
        parts = [inputs, (limits - free[..., None]).reshape(-1, 2), rates]
        return np.concatenate([side for part in parts for side in (-part[:, 0], part[:, 1])])

    def _plan(self, t: float, values: Mapping) -> Plan:
        x, d, aims = self._deviations(t, values)
        free = self._free @ np.concatenate([x, self._applied - self._guess, d, [1.0]])
        gradient = self._pull @ (free[:, self._rows] - aims).ravel()
        room = self._room(free, self._applied, self._coming_bounds(t))[self._used]
        try:
            moves = self._solve(gradient, room)
        except StepError:
            # A plan that just reaches a limit leaves the next no room for rounding.
            moves = self._solve(gradient, room + 1e-9 * np.abs(free).max())
        inputs, now = self._applied + self._sums @ moves, self.model.C @ x + self.model.G @ d
        now += self.model.D @ (inputs[0] - self._guess)
        outputs = np.vstack([now, free + self._forced @ moves])
        return Plan(inputs, predict=partial(self._prediction, t, inputs, outputs))

    def _prediction(self, t: float, inputs: np.ndarray, outputs: np.ndarray) -> Trajectory:
        model, times, limits = self.model, self.dt * np.arange(len(outputs)), self.limits
        for name, pair in limits.items():
            limits[name] = as_curves(since(pair, t), times[-1], f"'{name}'")
        pairs = zip(model.outputs, outputs.T, strict=True)
        named = {name: curves.lines(times, model.point[name] + y) for name, y in pairs}
        named |= {n: curves.steps(times, u) for n, u in zip(self.controls, inputs.T, strict=True)}
        roles = dict.fromkeys(model.outputs, "state") | dict.fromkeys(self.controls, "control")
        anywhere = (-math.inf, math.inf)
        series = {n: Series(roles[n], c, bounds=limits.get(n, anywhere)) for n, c in named.items()}
        return Trajectory(series, times)


def _active_set(H: np.ndarray, M: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    solver, bounds = QpSolver(), np.outer([-np.inf, np.inf], np.ones(len(H) + len(M)))
    matrices = factorize(H, M)
    assert matrices  # the cost has refused a singular H

    def solve(g: np.ndarray, b: np.ndarray) -> np.ndarray:
        bounds[1, len(H) :] = b
        if (found := solver.solve(matrices, g, bounds)) is None:
            raise StepError("infeasible", "No inputs meet the limits. Relax one of them.")
        return found.x

    return solve
