"""What every mesh of one problem shares: its kernels, and the record of its bounds."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...formulations.moves import Move, move_cost
from ...formulations.terms import Constraint
from ...timeseries import curves
from ...timeseries.errors import ModelError
from ..dae.graphs import lift_abs
from ..functions import column, has_kinks
from ..nlp.assembly import Kernel
from ..problem.ocp import ContinuousOcp


@dataclass(frozen=True, eq=False)
class Bound:
    """Where the bounds of something stand in the nonlinear program, and when each holds.

    `places` are rows or decisions. `times` are infinite for what holds at the end or for the whole
    horizon. `shares` say how far each bound moves with the user's. `of` is the variable, the
    constraint or the move that has them; a free constant counts as a variable.
    """

    of: Any
    places: np.ndarray
    times: np.ndarray | float
    shares: np.ndarray | float = 1.0

    @property
    def of_rows(self) -> bool:
        """Whether the places are rows."""
        return isinstance(self.of, Constraint | Move)


class Transcription:
    """The kernels of one problem, which serve every mesh.

    A kernel's input is a point whose time is a share of the horizon, followed by the horizon.
    `floors` are lower bounds on the states, beside their own. If `parametric`, the initial state
    and the signals at the nodes can be set after the nonlinear program is built. A subclass may
    put `more` before the horizon. `span` is the time per unit of the mesh.
    """

    def __init__(
        self, problem: ContinuousOcp, parametric: bool = False, more: ca.SX | None = None
    ) -> None:
        self.problem, self.parametric, dynamics = problem, parametric, problem.dynamics
        for length in dynamics.free_lengths:
            raise ModelError(f"One mesh cannot serve every length '{length.name}'. Fix its value.")
        self.end = self.span = ca.SX.sym("end")
        self.inputs = column([dynamics.point, *([] if more is None else [more]), self.end])
        self._physical = ca.SX(dynamics.point)
        self._physical[dynamics.t] = dynamics.point[dynamics.t] * self.end
        self.clock = ca.substitute(problem.clock, dynamics.point, self._physical)
        # On a free horizon the nodes move in time, so the signals are formulas.
        tables = problem.tables if problem.moving and not parametric and more is None else []
        self.moving = dict(enumerate(tables, dynamics.w.start))
        for k, table in self.moving.items():
            self._physical[k] = curves.formula(table, self.clock, ca.if_else)
        self._varying = np.zeros(self.inputs.numel(), dtype=bool)
        self._varying[: dynamics.u.stop] = True
        self._varying[dynamics.d] = True
        self._varying[dynamics.p] = [bool(p.free) for p in dynamics.parameters]
        self._varying[dynamics.x0] = [bool(x.free) or parametric for x in dynamics.states]
        self._varying[-1] = problem.horizon.free
        self._kernels: dict[Any, Any] = {}
        self.floors = np.full(len(dynamics.states), -np.inf)
        # A move's kernels take the values before and after it, then a weight or the horizon.
        before, after, third = ca.vertsplit(three := ca.SX.sym("move", 3))
        self.square = Kernel(after, after**2, np.array([True]))
        self.move_cost = Kernel(three, move_cost(third, before, after), np.arange(3) < 2)
        self.move_rate = Kernel(three, (after - before) / third, self._varying[[0, 0, -1]])

    @property
    def nodes_move(self) -> bool:
        """Whether decisions can change the nodes' shares of the horizon."""
        return bool(self._varying[self.problem.dynamics.t])

    def held(self, expressions: ca.SX, over: str = "path") -> ca.SX:
        """Expressions as the kernels read them, in terms that are `over` the path or another."""
        return expressions

    def held_at(self, expressions: ca.SX, time: float) -> ca.SX:
        """As `held`, in terms at a point of time."""
        return self.held(expressions, "point")

    def kernel(self, key: Any, expressions: ca.SX) -> Kernel:
        """The kernel of `expressions`, made once for each `key`."""
        if key not in self._kernels:
            outputs = ca.substitute(expressions, self.problem.dynamics.point, self._physical)
            self._kernels[key] = Kernel(self.inputs, outputs, self._varying)
        return self._kernels[key]

    def lifted(
        self, key: Any, expression: ca.SX, given: np.ndarray
    ) -> tuple[Kernel, Kernel] | None:
        """The kernels of `graphs.lift_abs`, if it finds any abs: its expression and arguments.

        The first takes a number for each abs after its usual input. `given` are such inputs.
        """
        point, key = self.problem.dynamics.point, ("lifted", key)
        if key not in self._kernels:
            self._kernels[key], sizes = None, column([])
            if has_kinks(self.inputs, expression):
                # The span is never negative, however it varies.
                varying = self._varying & ~np.array(ca.which_depends(self.span, self.inputs))
                lifted, sizes, arguments = lift_abs(self.inputs, expression, varying, given)
            if sizes.numel():
                varying = np.append(self._varying, np.ones(sizes.numel(), dtype=bool))
                lifted = ca.substitute(lifted, point, self._physical)
                kernel = Kernel(column([self.inputs, sizes]), lifted, varying)
                self._kernels[key] = kernel, self.kernel((key, "arguments"), arguments)
        return self._kernels[key]
