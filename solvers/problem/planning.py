"""The numbers of one step of MPC, and the prediction that a planner makes from them."""

from dataclasses import dataclass, replace

import numpy as np

from ...formulations.mesh import Mesh
from ...timeseries import curves
from ...timeseries.trajectory import Trajectory
from ..collocation.starts import attainable, starts
from ..simulation.runs import Run, SimulationInputs, to_trajectory
from .ocp import Program
from .scaling import Scaler, Scales


@dataclass(eq=False)
class Numbers:
    """All that changes between steps.

    `given` holds the signals, and what is known of the delayed inputs, at each node.
    `bounds` holds those that were changed, by the name of a variable or a block.
    """

    state: np.ndarray
    parameters: np.ndarray
    given: np.ndarray
    applied: np.ndarray  # NaN where no input is in force
    move_weights: list[float]
    bounds: dict[str, tuple[float, float]]
    shift: int  # how many samples have passed since the last step

    def same_but_for_the_state(self, other: "Numbers") -> bool:
        """Whether work that was prepared for these numbers serves the others."""
        arrays = ("parameters", "given", "applied")
        return all(np.array_equal(getattr(self, n), getattr(other, n)) for n in arrays) and all(
            getattr(self, n) == getattr(other, n) for n in ("move_weights", "bounds", "shift")
        )


def load(program: Program, mesh: Mesh, numbers: Numbers) -> None:
    """Make a program describe one step, so that its guess and its scales can be found."""
    dynamics, end = program.dynamics, program.guess.end
    courses = numbers.given.transpose(2, 0, 1)
    tables = [curves.through(mesh.edges * end, mesh.nodes, values) for values in courses]
    program.tables = tables[: len(dynamics.signals)]
    program.known_parts = tables[len(dynamics.signals) :]
    start = np.append(numbers.state, program.guess.start[dynamics.z])
    program.dynamics = dynamics.with_values(dict(enumerate(start.tolist())))
    program.guess = replace(program.guess, start=start, parameters=numbers.parameters)


def first_guess(program: Program, mesh: Mesh, numbers: Numbers) -> tuple[Run, np.ndarray, Scales]:
    """A course for the first step, the sizes that the states can attain, and the scales."""
    load(program, mesh, numbers)
    sizes = attainable(program)
    guess = next(starts(program, sizes))[1]
    samples = mesh.edges[1:][mesh.samples] * program.guess.end
    objective = program.cost_shares(guess, samples).sum()
    return guess, sizes, Scaler(program).of_guess(guess, objective, len(samples), sizes)


def prediction(program: Program, mesh: Mesh, points: np.ndarray) -> Trajectory:
    """The points at a mesh's nodes, each with the horizon after it, as a trajectory."""
    end = float(points[0, 0, -1])
    dynamics, edges = program.dynamics, mesh.edges * end
    points = np.concatenate([points[..., : dynamics.t], end * mesh.times[..., None]], axis=-1)
    courses = points[..., dynamics.u.start : dynamics.w.stop].transpose(2, 0, 1)
    inputs = [curves.through(edges, mesh.nodes, values) for values in courses]
    scenario = SimulationInputs(
        end, inputs, points[0, 0, dynamics.p], points[0, 0, : dynamics.z.stop]
    )
    run = Run(scenario, edges, curves.lagrange(mesh.nodes, curves.NODES) @ points)
    return to_trajectory(dynamics, run, np.append(0.0, edges[1:][mesh.samples]))
