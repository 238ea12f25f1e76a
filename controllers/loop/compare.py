"""Several controllers on the same plant, scenario and noise."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...formulations.problem import OptimalControl
from ...models.process import Process
from ...solvers import progress, threads
from ...timeseries.bounds import Bounds, tighter
from ...timeseries.errors import ModelError, SolveError
from ...timeseries.series import Series
from ..protocol import Duty, completed
from .closed_loop import closed_loop, listed
from .costs import problem_cost, squared_error
from .record import LoopRun
from .violations import missed

if TYPE_CHECKING:
    from .comparison import LoopComparison


def compare_controllers(
    plant: Process,
    controllers: Mapping[str, Any],
    duration: float,
    *,
    cost: OptimalControl | Callable[[LoopRun], float] | None = None,
    seed: int | None = None,
    **loop: Any,
) -> "LoopComparison":
    """A DataFrame with a row for each controller. Further arguments are `closed_loop`'s.

    A label's value is a controller, a list, or a dictionary of its own `closed_loop` arguments.
    `cost` is a problem or a function of a run; by default the integral of the squared errors.
    """
    from .comparison import LoopComparison

    if not isinstance(controllers, Mapping) or not controllers:
        raise ModelError("Give the controllers by label, as in {'mpc': ocp.MPC(problem, dt)}.")
    if not (cost is None or callable(cost) or isinstance(cost, OptimalControl)):
        raise ModelError(f"The cost is {cost!r}. Give a problem, or a function of a run.")
    seed = int(np.random.default_rng().integers(2**32)) if seed is None else seed
    ways = {k: c if isinstance(c, Mapping) else {"controller": c} for k, c in controllers.items()}
    duties: list[Duty] = []
    runs, messages = {}, dict.fromkeys(ways, "The comparison was interrupted.")
    with progress.showing():
        for label, way in ways.items():
            try:
                with progress.within(str(label)):
                    run = closed_loop(plant, duration=duration, seed=seed, **{**loop, **way})
                messages[label] = ""
            except SolveError as error:
                run, messages[label] = error.solution, str(error)
            if run is not None:
                runs[label] = run
                duties += [d for c in listed(way["controller"]) for d in completed(c).duties]
                if run.status == "interrupted":
                    break
    runs = _judged_alike(runs, duties)
    if isinstance(cost, OptimalControl):
        parts = [part for way in ways.values() for part in listed(way["controller"])]
        cost = partial(problem_cost, cost, min(part.dt for part in parts))
    rows = {k: _row(runs.get(k), cost or squared_error) | {"message": messages[k]} for k in ways}
    return LoopComparison.of(rows, runs)


def _judged_alike(runs: dict[str, LoopRun], duties: list[Duty]) -> dict[str, LoopRun]:
    """A limit or a set point that one controller knows holds for all. Inputs keep their own."""
    common: dict[str, Bounds] = {}
    aims: dict[str, Series] = {}
    for run in runs.values():
        if run.status == "finished":
            aims = {f"setpoint.{n}": run.derived[f"setpoint.{n}"] for n in run.tracked} | aims
        for name, each in run.series.items():
            if each.role != "control":
                known = common.get(name, (-math.inf, math.inf))
                common[name] = tighter(known, each.bounds)

    def limited(run: LoopRun) -> LoopRun:
        series = {n: replace(s, bounds=common.get(n, s.bounds)) for n, s in run.series.items()}
        with threads.exclusive:
            broken = missed(duties, run)
        return replace(run, series=series, derived=aims | dict(run.derived), missed=broken)

    return {label: limited(run) for label, run in runs.items()}


def _row(run: LoopRun | None, cost: Callable[[LoopRun], float]) -> dict[str, Any]:
    if run is None:
        return {"status": "not run"}
    report = run.summary()
    worst = max(report["violation"], key=report["violation"].get, default="")
    return {
        "cost": cost(run) if run.status == "finished" else np.nan,
        "violation": report["violation"].get(worst, 0.0),
        "violated": worst,
        "failures": run.failures,
        "median_step": report["step_seconds"]["median"],
        "largest_step": report["step_seconds"]["largest"],
        "status": run.status,
    }
