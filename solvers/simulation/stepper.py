"""One call of CVODES or IDAS: a piece of time over which the inputs are polynomials."""

import re
from typing import Any

import casadi as ca
import numpy as np

from ...timeseries import curves
from ..dae.dynamics import Dynamics
from ..functions import Call, column


class Stepper:
    """Integrates a piece in a time from 0 to 1, with x and z divided by their sizes."""

    def __init__(self, dynamics: Dynamics, tolerance: float) -> None:
        self.dynamics = dynamics
        # How often a piece that fails is cut up. A rough run is a trial, and gives up sooner.
        self.depth = 6 if tolerance < 1e-7 else 2
        options: dict[str, Any] = {
            "reltol": tolerance,
            "abstol": tolerance / 100,
            "max_num_steps": 20_000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        solver = "idas" if dynamics.reduced.kept else "cvodes"
        if dynamics.reduced.kept:
            # An algebraic can be a small difference of large terms, and carry their rounding.
            counts = len(dynamics.states), len(dynamics.reduced.kept)
            options["abstolv"] = np.repeat([tolerance / 100, tolerance * 100], counts).tolist()
        times = curves.NODES.tolist()
        function = ca.integrator("piece", solver, _problem(dynamics), 0.0, times, options)
        self._call = call = Call(function)
        self._given = {name: call.inputs[function.index_in(name)] for name in ("x0", "z0", "p")}
        self._found = [call.outputs[function.index_out(name)] for name in ("xf", "zf")]

    def arguments(self, edges: np.ndarray, points: np.ndarray) -> np.ndarray:
        """For each piece, what `__call__` needs to know of its inputs and constants."""
        dynamics = self.dynamics
        inputs = points[..., dynamics.u.start : dynamics.w.stop].transpose(0, 2, 1)
        polynomials = curves.coefficients(curves.NODES, inputs).reshape(len(points), -1)
        return np.hstack([polynomials, points[:, 0, dynamics.p.start :], np.diff(edges)[:, None]])

    def __call__(self, piece: np.ndarray, arguments: np.ndarray, sizes: np.ndarray) -> str | None:
        """Fill in x and z of a piece from its first row. Returns SUNDIALS's flag on failure."""
        x, reduced = self.dynamics.x, self.dynamics.reduced
        self._given["x0"][:] = piece[0, x] / sizes[x]
        self._given["z0"][:] = piece[0, reduced.kept] / sizes[reduced.kept]
        self._given["p"][: len(arguments)] = arguments
        self._given["p"][len(arguments) :] = sizes[reduced.carried]
        try:
            self._call()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            flag = re.search(r'(\w+) returned "(\w+)"', str(error))
            return ": ".join(flag.groups()) if flag else "failure"
        values = np.hstack([found.reshape(len(piece), -1) for found in self._found])
        found = piece.copy()
        found[:, reduced.carried] = values * sizes[reduced.carried]
        reduced.fill(found)
        if self._call.buffer.ret() or not np.isfinite(found).all():
            return "NaN"
        piece[:] = found
        return None


def _problem(dynamics: Dynamics) -> dict[str, ca.SX]:
    reduced, states = dynamics.reduced, len(dynamics.states)
    count = len(reduced.carried)
    share, width = ca.SX.sym("share"), ca.SX.sym("width")
    scaled, sizes = ca.SX.sym("scaled", count), ca.SX.sym("sizes", count)
    inputs = ca.SX.sym("inputs", len(curves.NODES), dynamics.w.stop - dynamics.u.start)
    constants = dynamics.point[dynamics.p.start :]
    given = curves.horner(ca.vertsplit(inputs), share).T
    point = column([scaled * sizes, given, constants[:-1], constants[-1] + share * width])
    used = dynamics.point[[*reduced.carried, *range(dynamics.z.stop, dynamics.t + 1)]]
    ode, algebra = ca.substitute([reduced(dynamics.ode), reduced.algebra], [used], [point])
    return {
        "t": share,
        "x": scaled[:states],
        "z": scaled[states:, :],
        "p": column([ca.vec(inputs), constants, width, sizes]),
        "ode": ca.cse(ode * width / sizes[:states]),
        "alg": ca.cse(algebra),
    }
