"""Offset-free control: a constant that is added to each state's rate, found from the errors."""

from collections.abc import Mapping

import numpy as np

from ...formulations.mesh import Mesh
from ...solvers.functions import Evaluator
from ...solvers.problem.ocp import ContinuousOcp
from ...solvers.problem.planning import Plan
from ...timeseries import curves
from ...timeseries.errors import ModelError, number, warn
from ...timeseries.names import listing
from ...timeseries.readings import Readings


class Offsets:
    """Each sample takes up the share `gain` of the error in the predicted state."""

    def __init__(self, problem: ContinuousOcp, dt: float) -> None:
        self.dynamics, self.dt = problem.dynamics, dt
        if problem.horizon.free:
            raise ModelError("offset_free needs a fixed horizon. Fix it, or leave the option out.")
        self._mesh: Mesh | None = None
        self.names = [each.name for each in self.dynamics.signals if each.role == "offset"]
        self._rates = Evaluator(self.dynamics.point, self.dynamics.reduced(self.dynamics.ode))
        index = problem.control_index
        references = [each for each in problem.settings if each.kind == "reference"]
        self._aims = {each.name: index[each.target] for each in references if each.target in index}
        self.values = np.zeros(len(self.names))

    def _place(self, mesh: Mesh) -> None:
        """Find where the first step ends: its element, and the weights of that element's nodes."""
        self._mesh, step = mesh, min(mesh.step or 1.0, 1.0)
        self._element = k = int(np.searchsorted(mesh.edges, step * (1 - 1e-9))) - 1
        within = (step - mesh.edges[k]) / (mesh.edges[k + 1] - mesh.edges[k])
        self._weights = curves.lagrange(mesh.nodes, np.array([within]))[0]

    def correct(
        self, state: np.ndarray, plan: Plan, mesh: Mesh, acted: np.ndarray, gain: float
    ) -> None:
        """Compare a state with the plan of the sample before, in which the inputs were `acted`."""
        assert plan.points is not None
        if mesh is not self._mesh:
            self._place(mesh)
        dynamics, points = self.dynamics, plan.points()
        expected = self._weights @ points[self._element, :, dynamics.x]
        planned = points[0, 0, : dynamics.t + 1]
        actual = planned.copy()
        actual[dynamics.u] += acted - plan.inputs[0]
        rates = self._rates(np.array([planned, actual]))
        error = (state - expected) / self.dt - (rates[1] - rates[0])
        if np.isfinite(error).all():
            self.values += gain * error

    def held(self, applied: np.ndarray, gain: float) -> dict[str, float]:
        """The offsets by name. A reference for an input would pull it off, so it follows it."""
        found = dict(zip(self.names, self.values.tolist(), strict=True))
        if gain and not np.isnan(applied).any():
            found |= {name: float(applied[k]) for name, k in self._aims.items()}
        return found


def offset_gain(problem: ContinuousOcp, offset_free: float) -> float:
    """The gain that a caller asks for. Raises `ModelError` if the problem cannot use it."""
    gain = 0.3 if offset_free is True else number(offset_free, "offset_free")
    if not 0 <= gain <= 1:
        raise ModelError(f"offset_free is {offset_free}. Give True, or a gain from 0 to 1.")
    if gain and not problem.with_role("offset"):
        raise ModelError("This controller has no offsets. Make it with offset_free=0.")
    return gain


def warn_of_offsets(problem: ContinuousOcp, gain: float, values: Mapping) -> None:
    """Warn where an estimator and the controller each leave the offsets to the other."""
    dynamics, estimated = problem.dynamics, values.estimated if isinstance(values, Readings) else ()
    given = [name for name in values if isinstance(name, str) and name.startswith("offset.")]
    if given and not problem.with_role("offset"):
        warn(f"The MPC ignores the estimate of {listing(given)}. Make it with offset_free=0.")
    filtered = [state.name for state in dynamics.states if state.name in estimated]
    constants = dynamics.variables[dynamics.w.start :]
    if gain and filtered and not any(constant.name in estimated for constant in constants):
        warn(
            "offset_free holds the estimate at the set point, and the estimator has the same "
            f"wrong model. Give it estimate=['offset.{filtered[0]}'] or another constant."
        )
