"""Finding, in the user's words, why equations cannot be evaluated or integrated."""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ...timeseries.names import listing
from ..functions import Evaluator, column, finite
from .dynamics import Dynamics


def equations(dynamics: Dynamics) -> list[tuple[str, ca.SX]]:
    """Each equation's description and expression."""
    names = [f"The equation of '{state.name}'" for state in dynamics.states]
    names += [f"'{equation}'" for equation in dynamics.equations]
    return list(zip(names, ca.vertsplit(column([dynamics.ode, dynamics.algebra])), strict=True))


def explain_nan(
    dynamics: Dynamics, named: Sequence[tuple[str, ca.SX]], points: np.ndarray
) -> str | None:
    """Name the first expression that is not finite at one of `points`, and the part at fault."""
    values = Evaluator(dynamics.point, column([expression for _, expression in named]))(points)
    bad = np.argwhere(~np.isfinite(values))
    if not bad.size:
        return None
    point, (what, part) = points[bad[0, 0]], named[bad[0, 1]]

    def value(expression: ca.SX) -> float:
        return float(Evaluator(dynamics.point, expression)(point)[0])

    # Descend to the operation that turns finite operands into a result that is not.
    while faulty := [k for k in range(part.n_dep()) if not math.isfinite(value(part.dep(k)))]:
        part = part.dep(faulty[0])
    text = str(part).replace("+-", "-") if len(str(part)) < 80 else "a part of it"
    where = listing([f"{symbol} = {value(symbol):.6g}" for symbol in ca.symvar(part)], most=6)
    return (
        f"{what} is {'NaN' if math.isnan(value(part)) else 'infinite'} at time {point[-1]:.6g}: "
        f"{text} cannot be evaluated{f' with {where}' if where else ''}. Change the initial "
        "values, guesses or bounds to keep it defined, or correct the expression. A simulation "
        "ignores bounds, so guard what it may leave undefined, as in sqrt(abs(x))."
    )


def explain_stop(dynamics: Dynamics, point: np.ndarray, width: float, flag: str) -> str:
    """Why the integrator cannot go on from `point` by the time `width`."""
    named, reduced = equations(dynamics), dynamics.reduced
    rates = Evaluator(dynamics.point, dynamics.ode)(point)
    ahead = np.tile(point, (3, 1))
    for row, step in zip(ahead[1:], (width, 100 * width), strict=True):
        row[dynamics.x] += step * finite(rates)
        row[dynamics.t] += step
    filled = ahead.copy()
    reduced.fill(filled)
    # A formula that fails leaves its guess, so that the fault shows in its own equation.
    ahead = np.where(np.isfinite(filled), filled, ahead)
    if reason := explain_nan(dynamics, named, ahead):
        return reason
    when = f"at time {point[-1]:.6g}"
    unsolved = reduced.kept and any(word in flag for word in ("CONV", "RECOVERY", "LINESEARCH"))
    if unsolved or not np.isfinite(filled[0]).all():
        failed = np.flatnonzero(~np.isfinite(filled[0, dynamics.z])).tolist()
        suspects = failed[:1] or [k - dynamics.z.start for k in reduced.kept]
        unknown = listing([f"'{dynamics.algebraics[k].name}'" for k in suspects], most=5)
        given = listing([f"'{dynamics.equations[reduced.paired[k]]}'" for k in suspects], most=5)
        return (
            f"The equations {given} cannot be solved for {unknown} {when}. "
            "Give a guess near the solution, and check that there is one; ocp.diagnose may tell."
        )
    states = point[dynamics.x]
    fastest = int(np.argmax(np.abs(rates) / (np.abs(states) + 1e-300)))
    return (
        f"The integration stops {when} ({flag}), where '{dynamics.states[fastest].name}' is "
        f"{states[fastest]:.6g} and changes at {rates[fastest]:.3g}. Check its equation for "
        "growth without bound or for endless switching, or shorten the horizon."
    )
