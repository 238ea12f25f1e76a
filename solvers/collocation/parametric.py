"""A nonlinear program that is built once, and takes the numbers of each step of a controller.

All is in scaled terms. The first decisions are the initial state.
"""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ...formulations.mesh import Mesh
from ...formulations.moves import Move, move_bounds
from ...formulations.terms import Constraint
from ...timeseries.names import listing
from ..nlp.assembly import Nlp
from ..nlp.ipopt import Result
from ..problem.chain import as_chain
from ..problem.ocp import ContinuousOcp
from ..problem.planning import Plan, Receding, StepParameters
from ..problem.scaling import Scales
from ..simulation.runs import Run
from .links import assemble
from .nodes import GIVE
from .segment import Segment
from .starts import first_guess, shaken, starts
from .switching.timetable import Timetable
from .transcription import Bound, Transcription

# Below this many entries in the Jacobian, one flat function is faster than mapped kernels.
_FLAT = 20_000


class PrimalDual(NamedTuple):
    """The decisions, and the multipliers of their bounds followed by those of the rows."""

    decisions: np.ndarray
    multipliers: np.ndarray


class NlpParameters(NamedTuple):
    """The quantities' constant parts; the lower and upper bounds of the decisions, then rows."""

    offsets: np.ndarray
    bounds: np.ndarray


class _StepSegment(Segment):
    """The segment of a step. The quantities `timetable` hold what a `Timetable` adds."""

    def __init__(
        self, source: Transcription, mesh: Mesh, guess: Run, scales: Scales, step: StepParameters
    ) -> None:
        self._step = step
        super().__init__(Nlp(), source, mesh, guess, scales)

    def _place_time(self) -> None:
        super()._place_time()
        self.timetable = self.nlp.quantities(self.timetable_of(self._step))
        self.places[..., self.dynamics.t + 1 : -1] = self.timetable

    def _path(self, constraint: Constraint) -> np.ndarray:
        """A constraint with a condition holds on both sides of each edge."""
        nodes, modes = super()._path(constraint), self.problem.integrator.switches.modes
        if not nodes.size or constraint.equality:
            return nodes
        if not ca.depends_on(self.source.held(constraint.body), modes):
            return nodes
        return np.union1d(nodes, self.problem.jumps(self.mesh))

    def timetable_of(self, step: StepParameters) -> np.ndarray:
        if not isinstance(self.source, Timetable):
            return np.empty((*self.mesh.times.shape, 0))
        parts = self.problem.parameters
        constants = step.values[parts.constants.start : parts.initial.stop]
        return self.source.values(self.mesh, step.signals, constants)


class ParametricNlp:
    """The program of a receding problem, scaled for its `first` step."""

    def __init__(self, receding: Receding, first: StepParameters) -> None:
        self.receding, mesh, problem = receding, receding.mesh, receding.at(first, bounds=False)
        self._parts, u = problem.parameters, problem.dynamics.u
        guess, self._sizes, scales = step_guess(receding, problem)
        source = Timetable(problem) if Timetable.serves(problem) else Transcription(problem, True)
        self.segment = segment = _StepSegment(source, mesh, guess, scales, first)
        nlp = assemble([segment])
        if receding.held and mesh.controls == "linear":
            nlp.add_linear(nlp.rows(0, 0, scales.sizes[u]), segment.controls[-2:], [[1.0], [-1.0]])
        self.functions = nlp.functions()
        if self.functions["jac_g"].nnz_out(1) < _FLAT:
            self.functions = {name: each.expand() for name, each in self.functions.items()}
        self.size = nlp.variables.size
        self._scale = np.append(nlp.variables.scale, nlp.constraints.scale[1:])
        held = [(q, entry) for places, entry in segment.holders for q in places.flat]
        self._holders, self._held = np.array(held, dtype=int).reshape(-1, 2).T
        self._later, self._signals = self._shifts(), segment.places[..., problem.dynamics.w].copy()
        self._gather = nlp.gather() @ sparse.diags_array(nlp.variables.scale)
        self._points = segment.places[..., [*range(problem.dynamics.t + 1), -1]]
        self._input_sizes = scales.sizes[u]
        self._at_sample_ends = mesh.basis()[(mesh.samples + 1) * len(mesh.nodes) - 1].toarray()
        self._last_bounds = b"", np.empty(0)
        # The rows of the constraints whose time draws nearer.
        rows = [b for b in segment.bounds if isinstance(b.of, Constraint) and receding.part_of]
        self.due = [self._places(b).item() for b in rows if b.of.over != "path"]

    @property
    def start(self) -> PrimalDual:
        """The guess that the program was built on."""
        variables = self.segment.nlp.variables
        return PrimalDual(variables.start / variables.scale, np.zeros(len(self._scale)))

    def loosened(self, given: NlpParameters, share: float) -> NlpParameters:
        """The same step, in which the constraints that are due may be off by a share of size."""
        bounds = given.bounds.copy()
        bounds[:, self.due] += [[-share], [share]]
        return given._replace(bounds=bounds)

    def parameters(self, step: StepParameters) -> NlpParameters:
        """The numbers of one step."""
        segment, parts, values = self.segment, self._parts, step.values
        offsets, applied = segment.nlp.offsets.copy(), values[parts.in_force]
        offsets[self._signals], offsets[self._holders] = step.signals, values[self._held]
        if segment.timetable.size:
            offsets[segment.timetable] = segment.timetable_of(step)
        if (free := np.isnan(applied)).any():  # the first move is then neither costly nor limited
            offsets[self._holders] = np.nan_to_num(values[self._held])
            offsets[[weight for weight, k in segment.first_weights if free[k]]] = 0.0
        if self._last_bounds[0] != (key := values[parts.bounds].tobytes() + free.tobytes()):
            self._last_bounds = key, self._bounds(values[parts.bounds].reshape(-1, 2), free)
        bounds, state = self._last_bounds[1].copy(), self.state(step)
        bounds[:, : len(state)] = state
        if segment.mesh.controls == "linear":
            bounds[:, segment.decisions[0, ~free]] = (applied / self._input_sizes)[~free]
        return NlpParameters(offsets, bounds)

    def state(self, step: StepParameters) -> np.ndarray:
        """The initial state of a step."""
        state = step.values[self._parts.initial]
        return state / self._scale[: len(state)]

    def _places(self, bound: Bound) -> np.ndarray:
        """Where something stands among the decisions, then the rows without the objective."""
        return np.atleast_1d(bound.places) + bound.of_rows * (self.size - 1)

    def _bounds(self, pairs: np.ndarray, free: np.ndarray) -> np.ndarray:
        problem, nlp = self.segment.problem, self.segment.nlp
        found = np.hstack([nlp.variables.scaled_bounds, nlp.constraints.scaled_bounds[:, 1:]])
        given = dict(zip(problem.bounded, pairs, strict=True))
        for bound in [bound for bound in self.segment.bounds if bound.of in given]:
            (lower, upper), places = given[bound.of], self._places(bound)
            bounds = np.outer([lower, upper], np.ones(len(places)))
            if isinstance(bound.of, Move):
                bounds = move_bounds([lower, upper], np.asarray(bound.shares))
                if free[problem.control_index[bound.of.control]] or not np.all(bound.shares):
                    bounds[:, 0] = -np.inf, np.inf
            elif _on_the_path(bound) and np.isfinite(bounds).any():
                bounds += np.outer([-GIVE, GIVE], self._scale[places]) * (lower < upper)
                bounds[:, ~self._imposed(bound)] = [[-np.inf], [np.inf]]
            found[:, places] = bounds / self._scale[places]
        return found

    def _imposed(self, bound: Bound) -> np.ndarray:
        """Where a bound over time holds. What the inputs cannot change at once is left to be."""
        dynamics, mesh, times = self.segment.dynamics, self.segment.mesh, np.asarray(bound.times)
        if self.receding.at_samples:
            return np.isin(times, mesh.edges[1:][mesh.samples])
        body = bound.of.body if bound.of_rows else dynamics.named([bound.of.name])
        return (times > 0) | self.receding.immediate(body)

    def _shifts(self) -> np.ndarray:
        """For each decision and each row, the one that stands a sample later."""
        segment, later = self.segment, np.arange(len(self._scale))
        samples = segment.mesh.samples
        equations = [rows + self.size - 1 for rows in (segment.defects, segment.algebra)]
        for places in [*map(self._places, segment.bounds), *equations]:
            if each := len(places) // len(samples):
                later[places[:-each]] = places[each:]
        unknowns, _, ends = segment.elements()
        later[: len(ends)] = unknowns[samples[0], ends]
        return later

    def shifted(self, last: PrimalDual, samples: int) -> PrimalDual:
        """An earlier answer, some samples on."""
        decisions, multipliers = last
        for _ in range(min(samples, len(self.segment.mesh.samples))):
            decisions, multipliers = decisions[self._later[: self.size]], multipliers[self._later]
        return PrimalDual(decisions, multipliers)

    def cold_starts(self, step: StepParameters) -> Iterator[np.ndarray]:
        """Decisions from simulations, which owe nothing to earlier steps."""
        problem, built = self.receding.at(step, bounds=False), self.segment
        for _, (guess,) in islice(starts(as_chain(problem), [self._sizes]), 2):
            guess = shaken(problem, guess, built.scales.sizes, 1e-4)
            segment = _StepSegment(built.source, built.mesh, guess, built.scales, step)
            start = segment.nlp.variables.start
            start[: problem.dynamics.x.stop] = step.values[self._parts.initial]
            yield start / self._scale[: self.size]

    def points(self, decisions: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The point at each node, with the horizon after it."""
        return (self._gather @ decisions + offsets)[self._points]

    def costates(self, answer: PrimalDual) -> np.ndarray:
        """How what is minimised changes with the states at the start of each element."""
        segment, rows = self.segment, self.segment.defects + self.size - 1
        multipliers = answer.multipliers[rows] / self._scale[rows]
        return segment.nlp.constraints.scale[0] * segment.mesh.equations[:, 0] @ multipliers

    def plan(
        self, decisions: np.ndarray, offsets: np.ndarray, status: str, objective: float, count: int
    ) -> Plan:
        """An answer, with its objective and its `count` of iterations, in the user's terms."""
        segment, prediction = self.segment, self.receding.prediction
        points = partial(self.points, decisions, offsets)
        objective *= segment.problem.sign * float(segment.nlp.constraints.scale[0])
        inputs = self._at_sample_ends @ (decisions[segment.decisions] * self._input_sizes)
        return Plan(inputs, status, objective, count, lambda: prediction(points()), points)

    def explain(self, result: Result, step: StepParameters) -> str:
        """Why IPOPT failed, and which bounds conflict."""
        if result.status != "infeasible":
            values = step.values[self._parts.initial]
            states = zip(self.segment.dynamics.states, values, strict=True)
            start = listing([f"{state.name} = {value:.4g}" for state, value in states], most=8)
            return (
                f"IPOPT found no solution ({result.message}) from {start}. Check that the model "
                "holds there, and that any estimates which it was given are plausible."
            )
        sizes = np.abs(primal_dual(result).multipliers)
        bounds = self.segment.bounds
        pressed = {f"'{each.of.name}'": sizes[self._places(each)].max(initial=0) for each in bounds}
        held = [name for name, size in pressed.items() if size >= 1e-3 * max(pressed.values())]
        return (
            f"No inputs meet the limits of {', '.join(held[:8])} together. "
            "Relax one, or make it a soft constraint."
        )


def step_guess(receding: Receding, problem: ContinuousOcp) -> tuple[Run, np.ndarray, Scales]:
    """The `first_guess` of a step's problem. A part of a run keeps the scales of that."""
    if run := receding.part_of:
        _, (guess,) = next(starts(as_chain(problem), [run.attainable]))
        return guess, run.attainable, run.of(problem)
    return first_guess(problem, receding.mesh.edges[1:][receding.mesh.samples])


def primal_dual(result: Result) -> PrimalDual:
    """IPOPT's last iterate."""
    multipliers = np.append(result.bound_multipliers, result.row_multipliers[1:])
    return PrimalDual(result.decisions, multipliers)


def _on_the_path(bound: Bound) -> bool:
    """Whether it is that of a path constraint, a state or an algebraic."""
    return bound.of.over == "path" if bound.of_rows else bound.of.role != "control"
