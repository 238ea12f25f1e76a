"""Solving for the states of one instant: so that they rest, or meet initial conditions."""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ...timeseries import curves, names
from ...timeseries.errors import SolveError, warn
from ..dae.algebraics import RootFinder
from ..dae.dynamics import Dynamics
from ..dae.faults import equations, explain_nan
from ..functions import Jacobian, column, finite
from .integrator import Integrator
from .runs import SimulationInputs


class SteadyStateSolver:
    """The equations that bring the `resting` states to rest.

    With `starting`, the initial conditions of an adopted model decide their states too.
    The `aimed` entries of the point are given, and the `chosen` ones are found in their place.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        resting: Sequence[int],
        starting: bool = False,
        aimed: Sequence[int] = (),
        chosen: Sequence[int] = (),
    ) -> None:
        self.dynamics, self.resting = dynamics, list(resting)
        implied = [k for k, state in enumerate(dynamics.states) if state.implied and starting]
        self.states = self.resting + implied
        unknown = [*self.states, *range(dynamics.z.start, dynamics.z.stop)]
        self.unknown = [k for k in unknown if k not in aimed] + list(chosen)
        # Each entry stands for itself, or for the one that it equals at rest.
        self.same = np.arange(dynamics.t + 1)
        self.same[dynamics.x0] = self.same[dynamics.x]
        if chosen:
            self.same[dynamics.d] = dynamics.sources
        for k, delay in zip(dynamics.recalled, dynamics.delayed_states, strict=True):
            if not delay.has_history:
                self.same[k] = dynamics.index[delay.source]
        self.integrator = Integrator(_without_memory(dynamics, self.same), column([]))
        self.starts: dict[str, ca.SX] = {}
        self.surplus: dict[str, ca.SX] = {}
        for name, residual, decides in dynamics.initial_conditions if starting else ():
            (self.starts if decides else self.surplus)[name] = residual
        residuals = column([dynamics.ode[self.resting, :], *self.starts.values(), dynamics.algebra])
        residuals = ca.substitute(residuals, dynamics.point, dynamics.point[self.same.tolist()])
        self.find = RootFinder(dynamics, self.integrator.sizes, residuals, self.unknown)
        self._jacobian = Jacobian(dynamics.point, residuals)
        self._chatter: str | None = None  # what stopped the last simulation, if a switch did

    def solve(self, point: np.ndarray) -> np.ndarray:
        """Newton's method; or a simulation first, if that fails or the state is not unique."""
        point = point[self.same]
        end, whole = self.time_scale(point), len(self.states) == self.dynamics.x.stop
        found = self._polish(point, end)
        if whole and self.unknown[: len(self.states)] == self.states and not self.starts:
            if found is None or self._singular(found, end):
                simulated = self._simulate(point, end)
                found = found if simulated is None else simulated
        elif found is None and (found := self._simulate(point, end)) is not None:
            guess = point.copy()
            guess[self.unknown] = found[self.unknown]
            found = self._polish(guess, end)
        if found is None:
            raise SolveError(self._explain(point, end))
        self._check_surplus(found, end)
        return found

    def time_scale(self, point: np.ndarray) -> float:
        """The slowest state's time constant, on its own."""
        rates = self.integrator.sizes.equations(point[None]).diagonal()[self.dynamics.x]
        return float(1 / rates[rates > 0].min()) if rates.any() else 1.0

    def sensitivities(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each state that is found here by each entry of the point."""
        scaled, rows, columns = self._scaled(point, self.time_scale(point))
        jacobian = finite(self._jacobian(point)) / rows
        changes = columns[:, None] * (np.linalg.pinv(scaled) @ jacobian)
        found = np.zeros((self.dynamics.x.stop, len(point)))
        found[self.states] = -changes[: len(self.states)]
        return found

    def _scaled(self, point: np.ndarray, end: float) -> tuple[np.ndarray, ...]:
        """The Jacobian by the unknowns in scaled terms, and the scales of its rows and columns."""
        columns = self.integrator.sizes(point[None], end)[self.unknown]
        scaled = finite(self._jacobian(point))[:, self.unknown] * columns
        rows = np.abs(scaled).sum(axis=1, keepdims=True)
        rows[rows == 0] = 1.0
        return scaled / rows, rows, columns

    def _singular(self, point: np.ndarray, end: float) -> bool:
        return np.linalg.matrix_rank(self._scaled(point, end)[0], 1e-9) < len(self.unknown)

    def _polish(self, point: np.ndarray, end: float, bounded: bool = True) -> np.ndarray | None:
        values = self.find(point, end, bounded)
        if values is None:
            return None
        point = point.copy()
        point[self.unknown] = values
        return point[self.same]

    def _simulate(self, point: np.ndarray, end: float) -> np.ndarray | None:
        """Where the process comes to rest from a point, which keeps what it conserves."""
        dynamics, sizes = self.integrator.dynamics, np.zeros(len(point))
        rates = RootFinder(dynamics, self.integrator.sizes, dynamics.ode, [])
        for length in end * 10.0 ** np.arange(1, 7):
            inputs = [curves.constant(v, length) for v in point[dynamics.u.start : dynamics.w.stop]]
            scenario = SimulationInputs(length, inputs, point[dynamics.p], point[: dynamics.z.stop])
            run = self.integrator.sketch(scenario, 4)
            self._chatter = run.failure if "chatters" in str(run.failure) else None
            if run.failure:
                return None
            point = np.append(run.flat[-1, :-1], 0.0)
            point[self.dynamics.recalled] = point[self.same[self.dynamics.recalled]]
            sizes = np.maximum(sizes, self.integrator.sizes(run.flat, end))
            if run.modes and self.integrator.locator:
                point = self.integrator.locator.within(point, run.modes.values[-1], sizes)
            if np.all(rates.errors(point, sizes) < 1e-9):
                reached = point[self.unknown]
                point[self.unknown] = np.clip(reached, *self.find.bounds)
                inside = np.abs(point[self.unknown] - reached) <= 1e-6 * sizes[self.unknown]
                return point if inside.all() else None
        return None

    def _check_surplus(self, point: np.ndarray, end: float) -> None:
        sizes = self.integrator.sizes
        for name, residual in self.surplus.items():
            errors = RootFinder(self.dynamics, sizes, residual, []).errors
            if errors(point, sizes(point[None], end)) > 1e-6:
                warn(
                    f"The initial condition '{name}' is ignored, as it conflicts with the "
                    "equations and the other conditions. Remove it, or make it agree."
                )

    def _explain(self, point: np.ndarray, end: float) -> str:
        variables = self.dynamics.variables
        what = "initial state" if self.starts else "steady state"
        if (found := self._polish(point, end, bounded=False)) is not None:
            values, (lower, upper) = found[self.unknown], self.find.bounds
            outside = np.compress((values < lower) | (values > upper), self.unknown)
            broken = names.listing([f"'{variables[k].name}' = {found[k]:.6g}" for k in outside])
            return (
                f"The only {what} found is outside the bounds, at {broken}. "
                "Widen them, or change the inputs or targets."
            )
        if reason := explain_nan(self.dynamics, equations(self.dynamics), point[None]):
            return reason
        if self.starts:
            return (
                f"No initial state meets {names.listing([repr(name) for name in self.starts])}. "
                "Check those conditions, and give the variables values near the solution."
            )
        if self._chatter:
            return f"No steady state was found. {self._chatter}"
        count = len(self.resting)
        errors = self.find.errors(point, self.integrator.sizes(point[None], end))[:count]
        stuck = ~finite(self._jacobian(point))[:count, self.unknown].any(axis=1)
        worst = self.resting[int(np.argmax(errors * (1 + 1e9 * stuck)))]
        return (
            f"No steady state was found: '{variables[worst].name}' keeps changing. Give inputs "
            "under which it can rest, or a guess near the steady state."
        )


def _without_memory(dynamics: Dynamics, same: np.ndarray) -> Dynamics:
    """A process that rests alike, in which each delay is the `same` as its source, or given."""
    if not dynamics.delayed_states:
        return dynamics
    point, late = dynamics.point, dynamics.recalled
    symbols = [point[late.tolist()]], [point[same[late].tolist()]]
    ode, algebra = ca.substitute([dynamics.ode, dynamics.algebra], *symbols)
    given = [replace(v, role="disturbance") if v.role == "delay" else v for v in dynamics.variables]
    return replace(dynamics, variables=tuple(given), ode=ode, algebra=algebra)
