"""A nonlinear program that is built once, and given new numbers at each step."""

from collections.abc import Iterator
from itertools import islice

import casadi as ca
import numpy as np
from scipy import sparse

from ...controllers.base import Plan
from ...formulations.mesh import Mesh
from ...timeseries.names import listing
from ...timeseries.trajectory import Trajectory
from ..functions import column
from ..nlp.ipopt import Result, scale_multipliers
from ..problem.ocp import Program
from ..problem.planning import Numbers, first_guess, load, prediction
from ..sqp.condensed import Estimate
from .segment import GIVE, Layout
from .starts import shaken, starts
from .transcription import Bound, Transcription

# Below this many entries in the Jacobian, one flat function is faster than mapped kernels.
_FLAT = 20_000


class Receding:
    """The program of `mesh`. With `held`, a linear control is level on its last piece."""

    def __init__(
        self, program: Program, mesh: Mesh, numbers: Numbers, at_samples: bool, held: bool
    ) -> None:
        self.program, self.mesh, self.at_samples = program, mesh, at_samples
        guess, self._sizes, self._scales = first_guess(program, mesh, numbers)
        self._source = Transcription(program)
        self.layout = layout = Layout(self._source, mesh, guess, self._scales, elastic=False)
        self.nlp = nlp = layout.nlp
        if held and mesh.controls == "linear":
            rows = nlp.rows(0, 0, self._scales.sizes[program.dynamics.u])
            ends = layout.flat[mesh.decision_nodes[-2:], program.dynamics.u]
            nlp.add_linear(rows, ends, [[1.0], [-1.0]])
        self.functions = nlp.functions()
        if self.functions["jac_g"].nnz_out(1) < _FLAT:
            self.functions = {name: each.expand() for name, each in self.functions.items()}
        self.size = nlp.decision_table.shape[1]
        self.scale = np.append(nlp.decision_table[3], nlp.row_table[2, 1:])
        self._later, self._given = self._shifts(), layout.places[..., program.dynamics.w].copy()
        self._gather = nlp.gather() @ sparse.diags_array(nlp.decision_table[3])
        self._input_sizes = self._scales.sizes[program.dynamics.u]
        self._at_sample_ends = mesh.basis()[(mesh.samples + 1) * len(mesh.nodes) - 1].toarray()
        self._constants: tuple | None = None
        self._bounds: tuple | None = None

    def set(self, numbers: Numbers) -> None:
        """Describe one step. `sides` then holds the scaled bounds of the decisions and the rows."""
        layout, offsets = self.layout, self.nlp.offsets
        offsets[self._given] = numbers.given
        applied = numbers.applied.tolist()
        free = [value != value for value in applied]
        for k, move in layout.first_moves:
            offsets[move] = 0.0 if free[k] else -applied[k]
        constants = numbers.parameters.tolist(), list(numbers.move_weights), free
        if self._constants != constants:
            self._set_constants(*constants)
            self._constants = constants
        if self._bounds != (numbers.bounds, free):
            self._set_bounds(numbers.bounds, free)
            self._bounds = dict(numbers.bounds), free
        if self.mesh.controls == "linear":
            in_force = np.logical_not(free)
            self._fix(layout.decisions[0, in_force], numbers.applied[in_force])
        self.set_state(numbers.state)

    def set_state(self, state: np.ndarray) -> None:
        """Set the start alone."""
        self._fix(slice(len(state)), state)

    def _fix(self, decisions: slice | np.ndarray, values: np.ndarray) -> None:
        self.nlp.decision_table[:2, decisions] = values
        self.sides[:, decisions] = values / self.scale[decisions]

    def _set_constants(self, parameters: list, move_weights: list, free: list) -> None:
        layout, program, offsets = self.layout, self.program, self.nlp.offsets
        for j, parameter in enumerate(program.dynamics.parameters):
            if not parameter.free:
                k = program.dynamics.p.start + j
                offsets[layout.places[..., k]] = offsets[layout.final[k]] = parameters[j]
        moves = zip(program.terms.moves, layout.move_weights, move_weights, strict=True)
        for move, places, weight in moves:
            offsets[places] = weight
            offsets[places[0]] *= not free[program.control_index[move.control]]

    def _set_bounds(self, changed: dict[str, tuple[float, float]], free: list) -> None:
        program, nlp = self.program, self.nlp
        rates = iter(program.terms.rates)
        for bound in self.layout.bounds:
            table = nlp.row_table if bound.of_rows else nlp.decision_table
            lower, upper = changed.get(bound.name, bound.sides)
            places = np.atleast_1d(bound.places)
            sides = np.outer([lower, upper], np.ones(len(places)))
            of_control = not bound.of_rows and bound.name in program.control_index
            if np.ndim(bound.shares):  # a rate limit
                sides = np.where(bound.shares > 0, sides, 0.0) * bound.shares
                if free[program.control_index[next(rates).control]] or not np.all(bound.shares):
                    sides[:, 0] = -np.inf, np.inf
            elif np.ndim(bound.times) and not of_control and np.isfinite(sides).any():
                sides += np.outer([-GIVE, GIVE], table[-1, places]) * (lower < upper)
                sides[:, ~self._imposed(bound)] = [[-np.inf], [np.inf]]
            table[:2, places] = sides
        self.sides = np.hstack([nlp.decision_table[:2], nlp.row_table[:2, 1:]]) / self.scale

    def _imposed(self, bound: Bound) -> np.ndarray:
        """Where a limit over time holds. What the inputs cannot change at once is left to be."""
        program, dynamics, times = self.program, self.program.dynamics, np.asarray(bound.times)
        if self.at_samples:
            return np.isin(times, self.mesh.edges[1:][self.mesh.samples])
        if bound.of_rows:
            named = [k for k, limit in enumerate(program.limits) if limit.name == bound.name]
            body = program.bodies[named, :]
        else:
            body = dynamics.point[dynamics.index[bound.name]]
        inputs = dynamics.point[dynamics.u, :]
        if ca.depends_on(dynamics.reduced.algebra, inputs):
            inputs = column([inputs, dynamics.point[dynamics.reduced.kept, :]])
        moves = self.mesh.controls == "constant" and ca.depends_on(dynamics.reduced(body), inputs)
        return (times > 0) | moves

    def _shifts(self) -> np.ndarray:
        """For each decision and each row, the one that stands a sample later."""
        layout, mesh, first_row = self.layout, self.mesh, self.size - 1
        later, count = np.arange(len(self.scale)), len(mesh.samples)
        groups = [np.atleast_1d(b.places) + b.of_rows * first_row for b in layout.bounds]
        for places in [*groups, layout.defects + first_row, layout.algebra + first_row]:
            if each := len(places) // count:
                later[places[:-each]] = places[each:]
        unknowns, _, ends = layout.elements()
        later[: len(ends)] = unknowns[mesh.samples[0], ends]
        return later

    def shifted(self, last: Estimate, samples: int) -> Estimate:
        """An earlier answer, some samples on."""
        decisions, multipliers = last.decisions, last.multipliers
        for _ in range(min(samples, len(self.mesh.samples))):
            decisions, multipliers = decisions[self._later[: self.size]], multipliers[self._later]
        return Estimate(decisions, multipliers)

    def cold_starts(self, numbers: Numbers) -> Iterator[np.ndarray]:
        """Scaled decisions from simulations, which owe nothing to earlier steps."""
        load(self.program, self.mesh, numbers)
        for _, guess in islice(starts(self.program, self._sizes), 2):
            guess = shaken(self.program, guess, self._scales.sizes, 1e-4)
            layout = Layout(self._source, self.mesh, guess, self._scales, elastic=False)
            yield layout.nlp.decision_table[2] / self.scale[: self.size]

    def scaled(self, result: Result) -> Estimate:
        """IPOPT's result in scaled terms."""
        multipliers = scale_multipliers(self.nlp, result.row_multipliers, result.bound_multipliers)
        return Estimate(result.decisions / self.scale[: self.size], multipliers)

    def plan(self, estimate: Estimate, status: str, objective: float, iterations: int) -> Plan:
        """An answer, with its scaled objective, in the user's terms."""
        chosen, offsets = estimate.decisions, self.nlp.offsets.copy()

        def points() -> np.ndarray:
            return (self._gather @ chosen + offsets)[self.layout.places]

        def predict() -> Trajectory:
            return prediction(self.program, self.mesh, points())

        objective *= self.program.terms.sign * float(self.nlp.row_table[2, 0])
        inputs = self._at_sample_ends @ (chosen[self.layout.decisions] * self._input_sizes)
        return Plan(inputs, status, objective, iterations, predict, points)

    def explain(self, result: Result) -> str:
        """Why IPOPT failed, and which limits conflict."""
        if result.status != "infeasible":
            states = zip(self.program.dynamics.states, self.nlp.decision_table[0], strict=False)
            start = listing([f"{state.name} = {value:.4g}" for state, value in states], most=8)
            return (
                f"IPOPT found no solution ({result.message}) from {start}. Check that the model "
                "holds there, and that any estimates which it was given are plausible."
            )
        pressed, prices = {}, np.abs(self.scaled(result).multipliers)
        for bound in self.layout.bounds:
            places = bound.places + bound.of_rows * (self.size - 1)
            pressed[f"'{bound.name}'"] = prices[places].max(initial=0)
        held = [name for name, price in pressed.items() if price >= 1e-3 * max(pressed.values())]
        return (
            f"No inputs meet the limits of {', '.join(held[:8])} together. "
            "Relax one, or make it a soft constraint."
        )
