"""The quantities at the nodes of a mesh, in a nonlinear program."""

import numpy as np

from ...formulations.mesh import Mesh
from ...models.structure import Variable
from ...timeseries import curves
from ..nlp.assembly import Nlp
from ..problem.scaling import Scales
from ..simulation.runs import Run
from .delays import link_delayed_controls
from .transcription import Bound, Transcription

# Bounds on states and constraints give way by this share of their size, so that IPOPT has an
# interior even where a state rests on its bound. Those on controls do not give way.
GIVE = 1e-9


class Nodes:
    """Places a problem's variables, inputs, constants and time at the nodes of a mesh.

    `places[k, j]` holds the quantities of one node. They start from a `guess`. If `elastic`, the
    states and algebraics have no bounds.
    """

    def __init__(
        self,
        nlp: Nlp,
        source: Transcription,
        mesh: Mesh,
        guess: Run,
        scales: Scales,
        elastic: bool = False,
    ) -> None:
        self.nlp, self.source, self.mesh, self.scales = nlp, source, mesh, scales
        self.problem, self.dynamics = source.problem, source.problem.dynamics
        self.elastic = elastic
        self.bounds: list[Bound] = []
        # Quantities that hold an entry of the problem's parameters, and that entry.
        self.holders: list[tuple[np.ndarray, int]] = []
        self.guess_end = guess.edges[-1]
        self.guess_start = self.problem.clock_start(guess.scenario.parameters)
        self.guessed = start = guess.at(mesh.edges * self.guess_end, mesh.nodes)
        dynamics, sizes = self.dynamics, scales.sizes
        self.places = places = np.empty((*mesh.times.shape, source.inputs.numel()), dtype=int)
        self._unknowns: list[np.ndarray] = []
        places[..., dynamics.x] = self._states(start)
        places[..., dynamics.z] = self._bounded(dynamics.z, start, mesh.times)
        places[..., dynamics.u] = self._controls(start[..., dynamics.u], sizes[dynamics.u])
        self._place_given()
        places[..., dynamics.x0] = places[0, 0, dynamics.x]
        self._place_time()
        self.final = places[-1, -1].copy()
        parameters = self.problem.parameters
        for k, p in enumerate(dynamics.parameters, dynamics.p.start):
            if p.linked:
                self.final[k] = places[..., k] = self.nlp.chosen(
                    -np.inf, np.inf, start[0, 0, k], sizes[k]
                )
            elif p.free:
                chosen = self._constant(p.name, p.free, start[0, 0, k], sizes[k])
                self.final[k] = places[..., k] = chosen
            else:  # with a quantity at each node, the gradient tells when a parameter matters
                entry = parameters.constants.start + k - dynamics.p.start
                self.final[k] = self._hold(entry)
                places[..., k] = self._hold(entry, mesh.times.shape)
        self.flat, self.times = places.reshape(-1, places.shape[-1]), mesh.times.ravel()
        # What a link can tie at the start. For a control that is its input in force, if linked.
        self.initial = self.flat[0].copy()
        for k, u in enumerate(dynamics.controls, dynamics.u.start):
            if u.linked:
                self.initial[k] = self.nlp.chosen(-np.inf, np.inf, start[0, 0, k], sizes[k])

    def _hold(self, entry: int, shape: tuple[int, ...] = ()) -> np.ndarray:
        quantities = self.nlp.quantities(np.full(shape, self.problem.parameters.values[entry]))
        self.holders.append((quantities, entry))
        return quantities

    def _place_time(self) -> None:
        horizon = self.problem.horizon
        free = (horizon.lower, horizon.upper) if horizon.free else None
        self.places[..., self.dynamics.t] = self.nlp.quantities(self.mesh.times)
        self.places[..., -1] = self._constant("horizon", free, self.guess_end, self._time_scale)

    @property
    def _time_scale(self) -> float:
        return max(self.guess_end, self.scales.shortest)

    def _start(self, places: np.ndarray) -> np.ndarray:
        """Some quantities' values at the guess."""
        return self.nlp.values(self.nlp.variables.start, places)

    def _place_given(self) -> None:
        """The signals, and the delayed inputs."""
        mesh, problem, dynamics = self.mesh, self.problem, self.dynamics
        for k, table in enumerate(problem.tables, dynamics.w.start):
            values = curves.inside(table, mesh.edges * problem.horizon.guess, mesh.nodes)
            self.places[..., k] = self.nlp.quantities(values)
        link_delayed_controls(self.nlp, problem, mesh, self.places, self.decisions)

    def _constant(
        self, name: str, free: tuple[float, float] | None, value: float, size: float
    ) -> np.ndarray:
        if not free:
            return self.nlp.quantities(np.array(value))
        place = np.array(self.nlp.variables.size)
        self.bounds.append(Bound(Variable(name, "constant", value, free), place, np.inf))
        return self.nlp.chosen(*free, value, size)

    def _bounded(self, part: slice, start: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Decisions for the states or the algebraics, at nodes with these times."""
        variables, sizes = self.dynamics.variables[part], self.scales.sizes[part]
        lower, upper = np.array([variable.bounds for variable in variables]).reshape(-1, 2).T
        if part == self.dynamics.x:
            lower = np.maximum(lower, self.source.floors)
        give = (np.inf if self.elastic else GIVE) * sizes
        first = self.nlp.variables.size + len(variables) * np.arange(times.size)
        self._unknowns.append(first[:, None] + np.arange(len(variables)))
        for k, variable in enumerate(variables):
            self.bounds.append(Bound(variable, first + k, times.ravel()))
        return self.nlp.chosen(lower - give, upper + give, start[..., part], sizes)

    def _states(self, start: np.ndarray) -> np.ndarray:
        places = np.empty(start[..., self.dynamics.x].shape, dtype=int)
        for k, x in enumerate(self.dynamics.states):
            value, size = start[0, 0, k] if x.free else x.value, self.scales.sizes[k]
            if self.source.parametric:
                # As the first decisions, held by their bounds, they can be set after condensing.
                places[0, 0, k] = self.nlp.chosen(value, value, value, size)
            elif x.linked:
                give = (np.inf if self.elastic else GIVE) * size
                self.bounds.append(Bound(x, np.array([self.nlp.variables.size]), np.zeros(1)))
                places[0, 0, k] = self.nlp.chosen(
                    x.bounds[0] - give, x.bounds[1] + give, value, size
                )
            else:
                places[0, 0, k] = self._constant(f"{x.name}(0)", x.free, value, size)
        places[:, 1:] = self._bounded(self.dynamics.x, start[:, 1:], self.mesh.times[:, 1:])
        places[1:, 0] = places[:-1, -1]
        return places

    def _controls(self, start: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        mesh, controls = self.mesh, self.dynamics.controls
        lower, upper = np.array([control.bounds for control in controls]).reshape(-1, 2).T
        values = start.reshape(mesh.times.size, -1)
        if mesh.controls == "constant":
            weighted = mesh.basis().T * mesh.weights_over("integral").ravel()
            first = (weighted @ values) / weighted.sum(axis=1)[:, None]
        else:
            first = values[mesh.decision_nodes]
        self.decisions = self.nlp.variables.size + np.arange(first.size).reshape(first.shape)
        self.controls = self.nlp.chosen(lower, upper, first, sizes)
        places, basis = self.nlp.quantities(np.zeros(values.shape)), mesh.basis().tocoo()
        for control, decisions in zip(controls, self.decisions.T, strict=True):
            times = mesh.times.ravel()[mesh.decision_nodes]
            self.bounds.append(Bound(control, decisions, times))
        self.nlp.link(places[basis.row], self.decisions[basis.col], basis.data[:, None])
        return places.reshape(start.shape)
