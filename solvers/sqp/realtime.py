"""The real-time iteration: one SQP step a sample, most of it before the state is known.

Both halves are pure functions of arrays. Neither changes its arguments or keeps anything.
"""

import numpy as np

from ..collocation.parametric import NlpParameters, PrimalDual
from .condensed import Condensed, Condenser


def rti_prepare(condenser: Condenser, start: PrimalDual, given: NlpParameters) -> Condensed | None:
    """The Gauss-Newton program about the last plan, shifted; or None if there is none."""
    return condenser.condense(condenser.linearise(start, given), exact=False)


def rti_feedback(
    condenser: Condenser, prepared: Condensed, state: np.ndarray, residual: float
) -> tuple[PrimalDual, float] | None:
    """The step from a `state` and its objective, if it turns out as the program said."""
    offsets, bounds = prepared.at.parameters.offsets, prepared.at.parameters.bounds.copy()
    bounds[:, : len(state)] = state
    if (step := condenser.step(prepared, bounds)) is None:
        return None
    ahead, expected = step
    objective, beyond = condenser.evaluate(ahead.decisions, NlpParameters(offsets, bounds))
    allowed = abs(expected - prepared.at.objective) / 2 + residual * (abs(objective) + residual)
    close = abs(objective - expected) <= allowed and beyond.max() <= residual
    return (ahead, objective) if close else None
