"""One call of CVODES or IDAS: a piece of time over which the inputs are polynomials."""

import re
from typing import Any

import casadi as ca
import numpy as np

from ...timeseries import curves
from ..dae.dynamics import Dynamics
from ..dae.graphs import clip_roots
from ..dae.switches import Switches
from ..functions import Call, Evaluator, Jacobian, column, finite


class Equations:
    """The reduced equations with their modes held, and with roots that end at zero.

    The roots of the `watched` expressions count too.
    """

    def __init__(self, dynamics: Dynamics, switches: Switches, watched: ca.SX) -> None:
        self.dynamics, self.switches, reduced = dynamics, switches, dynamics.reduced
        parts = [dynamics.ode, dynamics.algebra[reduced.rows, :], watched]
        self.exact = reduced(switches.held(column(parts)))
        self.radicands = clip_roots(switches.inputs, self.exact)[1]
        self.count = len(reduced.carried)
        self.residuals = followed(dynamics, switches, column(parts[:2]))


def followed(
    dynamics: Dynamics, switches: Switches, expressions: ca.SX, errors: ca.SX | None = None
) -> ca.SX:
    """Expressions as an integrator follows them: reduced, held, and as by `clip_roots`."""
    held = dynamics.reduced(switches.held(expressions))
    held = clip_roots(switches.inputs, held, errors)[0]
    if not len(switches):
        return held
    # A branch is followed a little past its switch, where it may not be defined.
    written = clip_roots(switches.inputs, dynamics.reduced(expressions), errors)[0]
    return ca.if_else(ca.fabs(held) < 1e300, held, written)


class _Roots:
    """Keeps the nodes of a piece where the roots are defined."""

    def __init__(self, equations: Equations, tolerance: float) -> None:
        inputs, dynamics = equations.switches.inputs, equations.dynamics
        # A delayed state has the error of its source.
        self._moved = [*dynamics.reduced.carried, *dynamics.recalled.tolist()]
        self._sized = [*dynamics.reduced.carried, *dynamics.origins.tolist()]
        self._radicands = Evaluator(inputs, equations.radicands)
        self._jacobian = Jacobian(inputs, equations.radicands, self._moved)
        self._exact, self._count = Evaluator(inputs, equations.exact), equations.count
        self._slack = 100 * tolerance

    def __call__(self, piece: np.ndarray, modes: np.ndarray, sizes: np.ndarray) -> bool:
        """Undo what the integrator's error did to a radicand. Returns whether all is defined."""
        moved, points = self._moved, np.hstack([piece, np.tile(modes, (len(piece), 1))])
        sizes = sizes[self._sized]
        for _ in range(5):
            radicands = self._radicands(points)
            if not (radicands < 0).any():
                return True
            undefined = np.isnan(self._exact(points))
            gradients = finite(self._jacobian(points)) * sizes
            lengths = np.linalg.norm(gradients, axis=-1)
            slight = (radicands < 0) & (radicands > -self._slack * lengths)
            slight &= undefined.any(axis=1, keepdims=True)
            if not slight.any():
                break
            # A little further, so that rounding cannot leave it below zero.
            reach = np.abs(gradients / sizes * points[:, None, moved]).sum(axis=-1)
            steps = np.where(
                slight, (1e-15 * reach - radicands) / np.maximum(lengths, 1e-100) ** 2, 0
            )
            points[:, moved] += np.einsum("nr,nry->ny", steps, gradients) * sizes
            piece[:, moved] = points[:, moved]
        return not undefined[:, : self._count].any()


class Stepper:
    """Integrates a piece in a time from 0 to 1, with x and z divided by their sizes."""

    def __init__(self, equations: Equations, tolerance: float) -> None:
        self.dynamics = dynamics = equations.dynamics
        self.tolerance = tolerance
        self._roots = _Roots(equations, tolerance) if equations.radicands.numel() else None
        # How often a piece that fails is cut up. A rough run is a trial, and gives up sooner.
        self.depth = 6 if tolerance < 1e-7 else 2
        options: dict[str, Any] = {
            "reltol": tolerance,
            "abstol": tolerance / 100,
            "max_num_steps": 20_000,
            # CasADi's QR gives NaN where an entry's square underflows, as in the tail of a pulse.
            "linear_solver": "csparse",
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        solver = "idas" if dynamics.reduced.kept else "cvodes"
        if dynamics.reduced.kept:
            # An algebraic can be a small difference of large terms, and carry their rounding.
            counts = len(dynamics.states), len(dynamics.reduced.kept)
            options["abstolv"] = np.repeat([tolerance / 100, tolerance * 100], counts).tolist()
        times = curves.NODES.tolist()
        function = ca.integrator("piece", solver, _problem(equations), 0.0, times, options)
        self._call = call = Call(function)
        self._given = {name: call.inputs[function.index_in(name)] for name in ("x0", "z0", "p")}
        self._found = [call.outputs[function.index_out(name)] for name in ("xf", "zf")]

    def arguments(self, edges: np.ndarray, points: np.ndarray) -> np.ndarray:
        """For each piece, what `__call__` needs to know of its inputs and constants."""
        dynamics = self.dynamics
        inputs = points[..., dynamics.u.start : dynamics.w.stop].transpose(0, 2, 1)
        polynomials = curves.coefficients(curves.NODES, inputs).reshape(len(points), -1)
        return np.hstack([polynomials, points[:, 0, dynamics.p.start :], np.diff(edges)[:, None]])

    def __call__(
        self, piece: np.ndarray, arguments: np.ndarray, modes: np.ndarray, sizes: np.ndarray
    ) -> str | None:
        """Fill in x and z of a piece from its first row. Returns SUNDIALS's flag on failure."""
        x, reduced = self.dynamics.x, self.dynamics.reduced
        self._given["x0"][:] = piece[0, x] / sizes[x]
        self._given["z0"][:] = piece[0, reduced.kept] / sizes[reduced.kept]
        np.concatenate([arguments, modes, sizes[reduced.carried]], out=self._given["p"])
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
        defined = not self._roots or self._roots(found, modes, sizes)
        reduced.fill(found)
        if self._call.buffer.ret() or not defined or not np.isfinite(found).all():
            return "NaN"
        piece[:] = found
        return None


def _problem(equations: Equations) -> dict[str, ca.SX]:
    dynamics = equations.dynamics
    reduced, states = dynamics.reduced, len(dynamics.states)
    count = len(reduced.carried)
    share, width = ca.SX.sym("share"), ca.SX.sym("width")
    scaled, sizes = ca.SX.sym("scaled", count), ca.SX.sym("sizes", count)
    inputs = ca.SX.sym("inputs", len(curves.NODES), dynamics.w.stop - dynamics.u.start)
    constants = dynamics.point[dynamics.p.start :]
    given = curves.horner(ca.vertsplit(inputs), share).T
    point = column([scaled * sizes, given, constants[:-1], constants[-1] + share * width])
    used = dynamics.point[[*reduced.carried, *range(dynamics.z.stop, dynamics.t + 1)]]
    residuals = ca.substitute(equations.residuals, used, point)
    ode, algebra = residuals[:states], residuals[states:, :]
    return {
        "t": share,
        "x": scaled[:states],
        "z": scaled[states:, :],
        "p": column([ca.vec(inputs), constants, width, equations.switches.modes, sizes]),
        "ode": ca.cse(ode * width / sizes[:states]),
        "alg": ca.cse(algebra),
    }
