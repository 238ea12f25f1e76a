"""What a trajectory shows beside its values."""

from dataclasses import replace

import numpy as np

from ...formulations.terms import bound_name
from ...timeseries.bounds import as_curves, varies
from ...timeseries.trajectory import Trajectory
from ..dae.dynamics import Dynamics
from ..dae.lookups import remarks_on_tables


def with_remarks(
    trajectory: Trajectory, dynamics: Dynamics, inputs: list, points: np.ndarray
) -> Trajectory:
    """The trajectory with the bounds that vary in time, and remarks on the tables that it left.

    `inputs` and `points` are those of the run behind it.
    """
    series = dict(trajectory.series)
    for name, variable in dynamics.declared.items():
        if varies(variable.signal_bounds):
            sides = list(variable.bounds_over_time)
            for k in (0, 1):  # a problem has them among its inputs, on the trajectory's own clock
                if (entry := dynamics.index.get(bound_name(name, k))) is not None:
                    sides[k] = inputs[entry - dynamics.u.start]
            bounds = as_curves((sides[0], sides[1]), trajectory.final_time, f"'{name}'")
            series[name] = replace(series[name], bounds=bounds)
    first = next(iter(series))
    series[first] = replace(series[first], remarks=remarks_on_tables(dynamics, points))
    return replace(trajectory, series=series)
