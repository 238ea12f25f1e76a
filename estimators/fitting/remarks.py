"""What a user should know about a fit, in words."""

import re

import numpy as np

from ...models import units
from ...timeseries.names import listing
from .experiment import Experiment
from .uncertainty import Spread


def notes(runs: list[Experiment], values: dict, bounds: np.ndarray, spread: Spread) -> list[str]:
    """What was assumed, and what limits the intervals."""
    unknown, found = list(values), []
    for run in runs:
        if unused := _unused(run):
            found.append(f"In {run.source}, the process has no {listing(unused)}.")
        if run.origin:
            found.append(f"In {run.source}, time counts from the first row, at {run.origin:.10g}.")
        elif run.times[0] > run.times[-1] / 4:
            found.append(f"In {run.source}, the process starts at 0, well before the first row.")
    for (name, value), ends, error in zip(values.items(), bounds.T, spread.errors, strict=True):
        if np.isfinite(error) and np.abs(ends - value).min() < 1e-3 * error:
            found.append(f"{name} is on a bound, so its interval is only a guide.")
    for i, j in zip(*np.nonzero(np.triu(np.abs(spread.correlation) > 0.99, 1)), strict=True):
        if not spread.hidden[[i, j]].any():
            pair = f"{unknown[i]} and {unknown[j]}"
            found.append(f"{pair} correlate by {spread.correlation[i, j]:.4f}.")
    return found


def doubts(runs: list[Experiment], groups: list[list[str]]) -> list[str]:
    """Reasons not to trust the result."""
    found = [
        f"{run.source} has no column for {listing(run.assumed)}, so the process's own value is "
        f"used, and it has a column {listing(_unused(run))} that is not. Rename or remove that."
        for run in runs
        if run.assumed and _unused(run)
    ]
    found += dict.fromkeys(filter(None, map(_other_time, runs)))
    if missed := [name for k, name in enumerate(runs[0].simulator.measured) if _missed(runs, k)]:
        found.append(
            f"The fit misses the course of {listing(missed)}. Try other guesses, and check their "
            "units and the model; see plot()."
        )
    parts = [
        f"cannot tell {listing(group)} apart" if group[1:] else f"say nothing of {group[0]}"
        for group in groups
    ]
    if parts:
        found.append(
            f"The data {', and '.join(parts)}. These are not identifiable: fit fewer of them, or "
            "add an experiment that differs."
        )
    return found


def _unused(run: Experiment) -> list[str]:
    known = {"time", *run.dynamics.declared, *run.dynamics.expressions}
    return [name for name in run.table if name not in known]


def _other_time(run: Experiment) -> str:
    """A doubt if the process has no units of time, and a variable's are not the file's."""
    dynamics, written = run.dynamics, run.table.attrs["units"].get("time", "")
    for variable in dynamics.variables if not dynamics.time_units else ():
        for unit in re.findall(r"\b(?:s|min|h|hr|d|day)\b", variable.units):
            if units.factor(written, unit) not in (1, None):
                return (
                    f"The data's time is in {written} and is used so, but '{variable.name}' is in "
                    f"{variable.units}. Write ocp.Process(time_units='{unit}') to convert it."
                )
    return ""


def _missed(runs: list[Experiment], k: int) -> bool:
    """Whether the errors of a quantity are large beside its changes, and are no noise."""
    errors = [run.errors[run.seen[:, k], k] for run in runs]
    data = np.concatenate([run.values[run.seen[:, k], k] for run in runs])
    squares = sum(each @ each for each in errors)
    # From row to row, noise changes by twice its own square, and a missed trajectory hardly at all.
    changes = sum(np.sum(np.diff(each) ** 2) for each in errors)
    large = squares / len(data) > max(data.var() / 4, 1e-10 * np.mean(data**2))
    return bool(len(data) >= 6 * len(runs) and large and changes < squares / 2)
