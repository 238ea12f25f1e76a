"""One step of a controller: the numbers that describe it, and the plan that answers it."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.interpolate import PPoly

from ...formulations.mesh import Mesh
from ...timeseries import curves
from ...timeseries.trajectory import Trajectory
from .. import progress
from ..functions import column
from ..simulation.runs import Run, SimulationInputs, to_trajectory
from .ocp import ContinuousOcp
from .scaling import Scales


class StepError(Exception):
    """A step has no input. The arguments are its status and the reason."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A controller's answer: the inputs for each coming sample, a row each."""

    inputs: np.ndarray
    status: str = "optimal"
    objective: float = math.nan
    iterations: int = 0
    predict: Callable[[], Trajectory] | None = field(default=None, repr=False)
    # Of MPC: gives the point at each node of the mesh, with the horizon after it.
    points: Callable[[], np.ndarray] | None = field(default=None, repr=False)


class StepParameters(NamedTuple):
    """All that changes between steps."""

    values: np.ndarray  # of the problem's parameters
    signals: np.ndarray  # at each node: the signals, and what is known of the delayed inputs
    shift: int  # how many samples have passed since the last plan
    # For each control: the time that it must still stay, and how often it may switch.
    switching: np.ndarray = np.empty((0, 2))


class RunScales(NamedTuple):
    """The scales of a whole run, for problems that have only some of its terms."""

    scales: Scales
    attainable: np.ndarray
    constraints: Mapping[str, float]

    def of(self, problem: ContinuousOcp) -> Scales:
        """Those of one such problem. A variable that had no bounds gives them its own size."""
        known = {
            f"bounds of {v.name}": s
            for v, s in zip(problem.variables, self.scales.sizes, strict=False)
        }
        sizes = [{**known, **self.constraints}[each.name] for each in problem.all_constraints]
        return replace(self.scales, constraints=np.array(sizes))


@dataclass(frozen=True, eq=False)
class Receding:
    """A problem that is solved again and again on one mesh.

    With `held`, a linear control is level on its last piece. With `at_samples`, bounds on states
    and path constraints hold only at the ends of the samples. One that is `part_of` a run, whose
    end or points draw nearer from step to step, has the scales of that.
    """

    problem: ContinuousOcp
    mesh: Mesh
    held: bool
    at_samples: bool
    part_of: RunScales | None = None

    def immediate(self, body: ca.SX) -> bool:
        """Whether the inputs of a step change an expression at once."""
        dynamics = self.problem.dynamics
        inputs = dynamics.point[dynamics.u, :]
        if ca.depends_on(dynamics.reduced.algebra, inputs):
            inputs = column([inputs, dynamics.point[dynamics.reduced.kept, :]])
        return self.mesh.controls == "constant" and ca.depends_on(dynamics.reduced(body), inputs)

    def at(self, step: StepParameters, bounds: bool) -> ContinuousOcp:
        """The problem of one step, with the step's `bounds` or with its own."""
        parameters, edges = self.problem.parameters, self.mesh.edges * self.problem.horizon.guess
        changed = np.flatnonzero(step.values != parameters.values).tolist()
        changes = {k: step.values.item(k) for k in changed if bounds or k < parameters.bounds.start}
        signals = step.signals.transpose(2, 0, 1)
        tables = [curves.through(edges, self.mesh.nodes, values) for values in signals]
        return self.problem.with_parameters(changes, tables)

    def curve(self, points: np.ndarray) -> PPoly:
        """The points at the mesh's nodes, each with the horizon after it, as one curve."""
        mesh, end = self.mesh, float(points[0, 0, -1])
        points = np.dstack([points[..., : self.problem.dynamics.t], end * mesh.times])
        return curves.through(mesh.edges * end, mesh.nodes, points)

    def prediction(self, points: np.ndarray) -> Trajectory:
        """The points at the mesh's nodes, each with the horizon after it, as a trajectory."""
        dynamics, mesh, end = self.problem.dynamics, self.mesh, float(points[0, 0, -1])
        points = np.concatenate([points[..., : dynamics.t], end * mesh.times[..., None]], axis=-1)
        given = points[..., dynamics.u.start : dynamics.w.stop].transpose(2, 0, 1)
        edges, first = mesh.edges * end, points[0, 0]
        inputs = [curves.through(edges, mesh.nodes, values) for values in given]
        scenario = SimulationInputs(
            end, inputs, first[dynamics.p], first[: dynamics.z.stop], replayed=True
        )
        run = Run(scenario, edges, curves.lagrange(mesh.nodes, curves.NODES) @ points)
        if (integrator := self.problem.integrator).locator:  # each side of a switch has its own
            retraced = integrator.retrace(run, integrator.sizes(run.flat, end))
            run = run if retraced.failure else retraced
        return to_trajectory(dynamics, run, np.append(0.0, edges[1:][mesh.samples]))


class Planner:
    """Solves the steps of a controller. `last` is the answer that the next starts from."""

    last: Any = None

    def reset(self) -> None:
        """Forget the last answer."""
        self.last = None

    def follow(self, before: "Planner") -> None:
        """Go on from the planner of the step before, whose plan is this problem's guess."""

    def prepare(self, step: StepParameters) -> None:
        """Do the part of a step that does not need the state, if there is one."""

    def plan(self, step: StepParameters) -> Plan:
        """The best inputs. Raises `StepError` if there are none in time."""
        raise NotImplementedError


def plan_in_time(planner: Planner, step: StepParameters, limit: float | None) -> Plan:
    """A planner's plan. Its simulations too stop after `limit` seconds, with a `StepError`."""
    if not limit:
        return planner.plan(step)
    try:
        with progress.deadline(time.perf_counter() + limit):
            return planner.plan(step)
    except progress.OutOfTimeError:
        raise too_late(limit) from None


def too_late(limit: float | None) -> StepError:
    """The failure of a step that ran out of time."""
    return StepError("time_limit", f"It took longer than the time limit of {limit:g} s.")
