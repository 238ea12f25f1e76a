"""What every mesh of one program shares: its kernels, and the record of a solve."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...formulations.mesh import Mesh
from ...timeseries import curves
from ..dae.graphs import lift_abs
from ..functions import column, has_kinks
from ..nlp.assembly import Kernel
from ..nlp.ipopt import Result
from ..problem.ocp import Answer, Program


@dataclass(frozen=True, eq=False)
class Bound:
    """Where the bounds of something stand in the nonlinear program, and when each holds.

    `times` are infinite for what holds at the end or for the whole horizon.
    `places` are rows or decisions. `shares` say how far each bound moves with the user's.
    """

    name: str
    sides: tuple[float, float]
    of_rows: bool
    places: np.ndarray
    times: np.ndarray | float
    shares: np.ndarray | float = 1.0


@dataclass(frozen=True, eq=False)
class Iterate:
    """One solve on one mesh, and where its multipliers stand.

    `gradient` is the Lagrangian's, by the point at each node, and `final_gradient` is by the
    fixed parameters of the final terms, then by the horizon. `defects` are the states' rows.
    """

    mesh: Mesh
    answer: Answer
    result: Result
    points: np.ndarray
    gradient: np.ndarray
    size: dict[str, int]
    final_gradient: np.ndarray
    defects: np.ndarray
    bounds: list[Bound]


class Transcription:
    """The kernels of one program, which serve every mesh.

    A kernel's input is a point whose time is a share of the horizon, followed by the horizon.
    `floors` are lower bounds on the states, beside their own.
    """

    def __init__(self, program: Program) -> None:
        self.program, dynamics = program, program.dynamics
        self.end = ca.SX.sym("end")
        self._inputs = column([dynamics.point, self.end])
        self._physical = ca.SX(dynamics.point)
        self._physical[dynamics.t] = time = dynamics.point[dynamics.t] * self.end
        # On a free horizon the nodes move in time, so the signals are formulas.
        tables = program.tables + program.known_parts if program.terms.horizon.free else []
        tables = [] if program.terms.receding else tables
        self.moving = dict(enumerate(tables, dynamics.w.start))
        for k, table in self.moving.items():
            self._physical[k] = curves.formula(table, time, ca.if_else)
        self._varying = np.zeros(dynamics.t + 2, dtype=bool)
        self._varying[: dynamics.u.stop] = True
        self._varying[dynamics.d] = True
        self._varying[dynamics.p] = [bool(p.free) for p in dynamics.parameters]
        self._varying[dynamics.x0] = [
            bool(x.free) or program.terms.receding for x in dynamics.states
        ]
        self._varying[-1] = program.terms.horizon.free
        self._kernels: dict[Any, Any] = {}
        self.floors = np.full(len(dynamics.states), -np.inf)
        pair = ca.SX.sym("move", 2)
        self.square = Kernel(pair[0], pair[0] ** 2, np.array([True]))
        self.weighted = Kernel(pair, pair[1] * pair[0] ** 2, np.array([True, False]))
        self.quotient = Kernel(pair, pair[0] / pair[1], self._varying[[0, -1]])

    def kernel(self, key: Any, expressions: ca.SX) -> Kernel:
        """The kernel of `expressions`, made once for each `key`."""
        if key not in self._kernels:
            outputs = ca.substitute(expressions, self.program.dynamics.point, self._physical)
            self._kernels[key] = Kernel(self._inputs, outputs, self._varying)
        return self._kernels[key]

    def lifted(
        self, key: Any, expression: ca.SX, given: np.ndarray
    ) -> tuple[Kernel, Kernel] | None:
        """The kernels of `graphs.lift_abs`, if it finds any abs: its expression and arguments.

        The first takes a number for each abs after its usual input.
        """
        point, key = self.program.dynamics.point, ("lifted", key)
        if key not in self._kernels:
            self._kernels[key], sizes = None, column([])
            if has_kinks(self._inputs, expression):
                varying = np.append(self._varying[:-1], False)
                ended = np.column_stack([given, np.ones(len(given))])
                lifted, sizes, arguments = lift_abs(self._inputs, expression, varying, ended)
            if sizes.numel():
                varying = np.append(self._varying, np.ones(sizes.numel(), dtype=bool))
                lifted = ca.substitute(lifted, point, self._physical)
                kernel = Kernel(column([self._inputs, sizes]), lifted, varying)
                self._kernels[key] = kernel, self.kernel((key, "arguments"), arguments)
        return self._kernels[key]


def cost_shares(program: Program, mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """What each element adds to each of the terms' costs, by the scheme's own quadrature."""
    values = program.evaluate_costs(points)
    shares = np.empty((mesh.elements, len(program.terms.costs)))
    for k, cost in enumerate(program.terms.costs):
        weights = mesh.weights_over(cost.over) * (
            points[-1, -1, -1] if cost.over == "integral" else 1
        )
        shares[:, k] = np.sum(weights * np.where(weights != 0, values[..., k], 0.0), axis=1)
    return shares
