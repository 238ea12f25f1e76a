"""Checks that the parts of a loop fit together."""

import math
from collections.abc import Collection, Sequence
from typing import Any

from ...estimators.state.base import Estimator, Part
from ...models import units
from ...timeseries.errors import ModelError, warn
from ...timeseries.names import listing
from ..protocol import completed


def fitted(controllers: list, estimators: list, time_units: str) -> tuple[list, list]:
    """The parts under their protocols. Refuses one that cannot serve, or counts time otherwise."""
    for part in controllers or [None]:
        if not hasattr(part, "step") or not completed(part).dt:
            raise ModelError(
                f"A {type(part).__name__} is no controller, which has step and dt. Give one such "
                "as ocp.MPC. An estimator goes in estimator=, or {'controller': c, 'estimator': e}."
            )
    for part in estimators:
        if not hasattr(part, "step"):
            raise ModelError(f"{part!r} has no step. Give an estimator such as ocp.EKF.")
    for part in controllers + estimators:
        if units.factor(own := completed(part).time_units, time_units) != 1:
            raise ModelError(
                f"The {type(part).__name__} counts time in {own}, and the plant in {time_units}. "
                "Write both processes in the same units."
            )
    return [*map(completed, controllers)], [completed(part, Estimator) for part in estimators]


def warn_of_stale_states(
    controllers: Sequence[Part], estimators: Sequence[Part], states: Collection[str]
) -> None:
    """Warn if a controller steps between the steps of an estimator of its states."""
    for controller in controllers:
        needs = set(controller.reads or ()) & set(states)
        for part in [part for part in estimators if part.dt and needs]:
            if not math.isclose(controller.dt / part.dt, round(controller.dt / part.dt)):
                warn(
                    f"The estimate is held for {part.dt:g}, while the controller acts on it every "
                    f"{controller.dt:g}. Leave out the estimator's dt, and let `measure` be a "
                    "function that returns None between its samples."
                )


def warn_of_loose_ends(
    controllers: Sequence[Part], estimators: Sequence[Part], sensors: Any
) -> None:
    """Warn of measurements that an estimator waits for in vain, and of noise that nothing sees."""
    for part in estimators if sensors.names is not None else ():
        if missing := [n for n in part.reads or () if n not in sensors.names]:
            warn(f"The estimator never gets {listing(missing)}. Add that to `measure`.")
    reads = [part.reads for part in [*controllers, *estimators]]
    if None not in reads:
        read = {name for each in reads for name in each or ()}
        if idle := [name for name in sensors.disturbed if name not in read]:
            warn(
                f"The noise or quantum of {listing(idle)} has no effect, as no part of the loop "
                "reads that. MPC reads states: put the noise on them, or add an estimator."
            )
