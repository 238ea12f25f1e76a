"""A process linearised about one point, and the designs that follow from that."""

import reprlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ...models.process import Process
from ...timeseries import names
from ...timeseries.errors import ModelError, choice, positive
from .. import threads
from ..dae.algebraics import AlgebraicSolver
from ..dae.dynamics import Dynamics
from ..dae.faults import equations, explain_nan
from ..dae.lookups import remarks_on_tables
from ..dae.points import by_name
from ..dae.sizes import Sizes
from ..dae.translate import read_dynamics
from ..functions import Evaluator
from .events import refuse_switch
from .sensitivities import Jacobians
from .simulate import starting_point

_ROUNDING = 1e-10


class Design(NamedTuple):
    """A gain, the poles that it gives, and the solution of its Riccati equation."""

    gain: np.ndarray
    poles: np.ndarray
    riccati: np.ndarray


@dataclass(frozen=True, eq=False)
class LinearModel:
    """dx/dt = A x + B u + F d + drift and y = C x + D u + G d, in deviations from `point`.

    `point` holds the value of each state, control, disturbance and output by name.
    `remarks` name the tables that are read outside their range there, and `integers` the
    controls that take only some values.
    """

    A: np.ndarray
    B: np.ndarray
    F: np.ndarray
    C: np.ndarray
    D: np.ndarray
    G: np.ndarray
    drift: np.ndarray
    states: list[str]
    controls: list[str]
    disturbances: list[str]
    outputs: list[str]
    point: dict[str, float]
    bounds: dict[str, tuple[Any, Any]]
    aliases: Mapping[str, str]
    remarks: tuple[str, ...] = ()
    integers: tuple[str, ...] = ()

    def deviations(self, values: Mapping[str, float], among: Sequence[str]) -> np.ndarray:
        """How far some values are from `point`; zero for those that are not given."""
        return np.array([values.get(name, self.point[name]) - self.point[name] for name in among])

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues of A, in order."""
        return np.sort(np.linalg.eigvals(self.A))

    def controllability(self) -> np.ndarray:
        """The matrix [B, AB, A²B, ...]."""
        return _krylov(self.A, self.B)

    def observability(self) -> np.ndarray:
        """The matrix [C; CA; CA²; ...]."""
        return _krylov(self.A.T, self.C.T).T

    @property
    def controllable(self) -> bool:
        """Whether the controls can reach every state."""
        return _reaches_all(self.A, self.B)

    @property
    def observable(self) -> bool:
        """Whether the outputs show every state."""
        return _reaches_all(self.A.T, self.C.T)

    def sampled(self, dt: float, method: str = "exact") -> tuple[np.ndarray, ...]:
        """A, B, F and the drift over one sample of held inputs: "exact", or by an "euler" step."""
        step, held = over_sample(self.A, dt, method)
        return step, held @ self.B, held @ self.F, held @ self.drift

    def lqr(self, Q: ArrayLike = 1.0, R: ArrayLike = 1.0, dt: float | None = None) -> Design:
        """The gain of u = -K x for the least x'Qx + u'Ru, integrated or summed every `dt`.

        Each weight is a number, a diagonal or a symmetric matrix. A `ModelError` is raised unless
        Q is positive semidefinite and R positive definite, or with `dt` semidefinite.
        """
        self._require("controls")
        A, B = (self.A, self.B) if dt is None else self.sampled(dt)[:2]
        Q, R = _weight(Q, self.states, "Q"), _weight(R, self.controls, "R", definite=dt is None)
        remedy = "The controls must reach every unstable mode, and R be far from singular"
        return _riccati(A, B, Q, R, dt is not None, remedy)

    def lqe(self, Q: ArrayLike = 1.0, R: ArrayLike = 1.0) -> Design:
        """An observer's gain for process noise Q and measurement noise R: the dual of `lqr`."""
        self._require("outputs")
        Q, R = _weight(Q, self.states, "Q"), _weight(R, self.outputs, "R", definite=True)
        remedy = "The outputs must show every unstable mode, and R be far from singular"
        gain, poles, riccati = _riccati(self.A.T, self.C.T, Q, R, False, remedy)
        return Design(gain.T, poles, riccati)

    def place(self, poles: ArrayLike, observer: bool = False) -> np.ndarray:
        """The gain of u = -K x, or of an `observer`, that gives these poles."""
        from scipy.signal import place_poles

        self._require("outputs" if observer else "controls")
        A, B = (self.A.T, self.C.T) if observer else (self.A, self.B)
        poles = np.atleast_1d(_numbers(poles, "The list of poles", complex))
        with _designing("Give one pole for each state, complex ones in pairs, and none twice"):
            if not _reaches_all(A, B):
                raise ValueError(f"the model is not {'observable' if observer else 'controllable'}")
            gain = place_poles(A, B, poles).gain_matrix
        return gain.T if observer else gain

    def _require(self, kind: str) -> None:
        for each in ("states", kind):
            if not getattr(self, each):
                raise ModelError(f"The model has no {each}, so there is no gain. Give it some.")


def linearize(
    process: Process,
    at: Mapping[Any, float] | None = None,
    outputs: Sequence[Any] | None = None,
    parameters: Mapping[Any, float] | None = None,
) -> LinearModel:
    """The process about its initial state and inputs, or about values `at`, such as a steady state.

    `outputs` are variables or named expressions; by default the states. Raises `ModelError` at
    a point on a switch whose two sides have different linear models.
    """
    with threads.exclusive:
        dynamics = read_dynamics(process)
        values = by_name(dynamics, at, dynamics.variables, "variable")
        if dynamics.delays:
            raise ModelError(
                f"'{dynamics.delays[0].name}' is a delay, which has no finite linear model. "
                "Approximate it by a chain of lags."
            )
        constants = by_name(dynamics, parameters, dynamics.parameters, "parameter")
        initial = {x.name: values[x.name] for x in dynamics.states if x.name in values}
        point = starting_point(dynamics, {}, values | constants, initial)
        for k, algebraic in enumerate(dynamics.algebraics, dynamics.z.start):
            point[k] = values.get(algebraic.name, point[k])
        solved = AlgebraicSolver(dynamics, Sizes(dynamics))(point, 1.0)
        point = point if solved is None else solved
        reason = explain_nan(dynamics, equations(dynamics), point[None])
        if reason or solved is None:
            raise ModelError(reason or "The algebraics have no solution. Give guesses in `at`.")
        return _linear_model(dynamics, point, outputs)


def _linear_model(dynamics: Dynamics, point: np.ndarray, outputs: Any) -> LinearModel:
    groups = dynamics.states, dynamics.controls, dynamics.signals
    states, controls, disturbances = ([variable.name for variable in each] for each in groups)
    known = [*dynamics.declared, *dynamics.expressions]
    shown = names.several(states if outputs is None else outputs, known, "output", dynamics.aliases)
    inputs, observed = range(dynamics.u.start, dynamics.w.stop), dynamics.named(shown)
    refuse_switch(dynamics, point, [(f"'{name}'", observed[k]) for k, name in enumerate(shown)])
    with _designing("Linearise about another point"):
        found = Jacobians(dynamics, inputs, observed, None)(point)
        jacobians = map(np.asarray_chkfinite, found)
        cuts = np.cumsum([len(states), len(controls)])
        (A, B, F), (C, D, G) = (np.hsplit(each, cuts) for each in jacobians)
    drift = Evaluator(dynamics.point, dynamics.ode)(point)
    at = {v.name: float(point[k]) for k, v in enumerate(dynamics.variables[: dynamics.w.stop])}
    at |= zip(shown, Evaluator(dynamics.point, observed)(point).tolist(), strict=True)
    bounds = {v.name: v.bounds_over_time for v in dynamics.declared.values()}
    labels = states, controls, disturbances, shown
    remarks = remarks_on_tables(dynamics, point)
    rest = dynamics.aliases, remarks, tuple(u.name for u in dynamics.controls if u.values)
    return LinearModel(A, B, F, C, D, G, drift, *labels, at, bounds, *rest)


def over_sample(A: np.ndarray, dt: float, method: str) -> tuple[np.ndarray, np.ndarray]:
    """What one sample makes of the state, and of a rate that is held."""
    choice(method, ("exact", "euler"), "The discretisation")
    size, dt = len(A), positive(dt, "The sample time dt")
    if method == "euler":
        return np.eye(size) + dt * A, dt * np.eye(size)
    both = linalg.expm(dt * np.block([[A, np.eye(size)], [np.zeros((size, 2 * size))]]))
    return both[:size, :size], both[:size, size:]


def matrix(given: Any, shape: tuple[int, int], what: str) -> np.ndarray:
    """A gain, or its `Design`, as a matrix of the right shape."""
    found = _numbers(getattr(given, "gain", given), what)
    vector = found.ndim < 2 and found.size == shape[0] * shape[1] and min(shape) <= 1
    if found.shape != shape and not vector:
        raise ModelError(f"{what} has the shape {found.shape}. Give one of {shape}.")
    return found.reshape(shape)


def _numbers(given: Any, what: str, kind: type = float) -> np.ndarray:
    with suppress(TypeError, ValueError):
        found = np.asarray(given, dtype=complex)
        if np.isfinite(found).all() and (kind is complex or not found.imag.any()):
            return found if found.imag.any() else found.real.copy()
    raise ModelError(
        f"{what} is {reprlib.repr(given)}. Give finite numbers, in a list or an array."
    )


def _weight(given: Any, labels: list[str], what: str, definite: bool = False) -> np.ndarray:
    """A number, a diagonal or a matrix as a symmetric matrix, with a row for each label."""
    found, size = _numbers(given, what), len(labels)
    if found.shape not in ((), (size,), (size, size)):
        raise ModelError(
            f"{what} has the shape {found.shape}. Give a number, a diagonal of {size} or a matrix "
            f"of the shape {size, size}, for {names.listing(labels)}."
        )
    found = found if found.ndim == 2 else found * np.eye(size)
    # With a unit diagonal, the tests do not depend on the variables' units.
    sizes = np.sqrt(np.where(found.diagonal(), np.abs(found.diagonal()), 1.0))
    scaled = found / sizes / sizes[:, None]
    if np.abs(scaled - scaled.T).max() > _ROUNDING:
        raise ModelError(f"{what} is not symmetric. Correct it, or give ({what} + {what}.T) / 2.")
    needed = f"{what} must be positive {'definite' if definite else 'semidefinite'}"
    for label, entry in zip(labels, found.diagonal(), strict=True):
        if entry < 0 or (definite and entry == 0):
            least = "above zero" if definite else "of zero or more"
            raise ModelError(f"{needed}, and is {entry:g} for '{label}'. Give a number {least}.")
    if np.linalg.eigvalsh(scaled)[0] < (size * np.finfo(float).eps if definite else -_ROUNDING):
        raise ModelError(f"{needed}, and is not. Make the entries off its diagonal smaller.")
    return (found + found.T) / 2


def _riccati(
    A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, sampled: bool, remedy: str
) -> Design:
    with _designing(remedy):
        P = (linalg.solve_discrete_are if sampled else linalg.solve_continuous_are)(A, B, Q, R)
        gain = linalg.solve(R + B.T @ P @ B, B.T @ P @ A) if sampled else linalg.solve(R, B.T @ P)
    return Design(gain, np.sort(np.linalg.eigvals(A - B @ gain)), P)


@contextmanager
def _designing(remedy: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:  # LinAlgError is one
        raise ModelError(f"The design fails: {str(error).rstrip('.')}. {remedy}.") from error


def _krylov(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    return np.hstack([np.linalg.matrix_power(A, k) @ B for k in range(len(A))])


def _reaches_all(A: np.ndarray, B: np.ndarray) -> bool:
    """Hautus's test on a balanced model, as powers of A lose their rank to rounding."""
    A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    size, B = np.linalg.norm(A, 2) or 1.0, B / scale[:, None]
    B = B / np.where(B.any(axis=0), np.linalg.norm(B, axis=0), 1.0)
    pencils = (np.hstack([(A - pole * np.eye(len(A))) / size, B]) for pole in np.linalg.eigvals(A))
    return all(linalg.svdvals(pencil)[-1] > 1e-12 for pencil in pencils)
