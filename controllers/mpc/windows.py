"""What each step of a controller sees: its horizon, its mesh, and the terms that fall within it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PPoly

from ...formulations.collocation import lags
from ...formulations.mesh import Mesh
from ...formulations.terms import Constraint, Cost, Horizon
from ...solvers.collocation.starts import first_guess
from ...solvers.problem.ocp import ContinuousOcp
from ...solvers.problem.planning import Plan, Receding, RunScales, StepError, StepParameters
from ...timeseries import curves
from ...timeseries.errors import ModelError, warn
from ...timeseries.names import listing
from .samples import SLIVER, shortened


class Window(NamedTuple):
    """Steps with equal windows solve the same problem. Times count from the step."""

    length: float
    closing: bool  # whether the final blocks count
    since: int = 0  # the samples since the end came into view
    points: tuple[tuple[float, float], ...] = ()  # those in view: each one's time, and how far off


class Planned(NamedTuple):
    """A good plan, with the time of its step and the problem that it answers."""

    time: float
    receding: Receding
    plan: Plan

    def curve(self) -> PPoly:
        """The point that it expects, with time counted from its step."""
        assert self.plan.points
        return self.receding.curve(self.plan.points())

    def rest(self, t: float, length: float) -> dict[int, PPoly]:
        """Its controls from the time `t` on, by their entry of the point."""
        whole, u = self.curve(), self.receding.problem.dynamics.u
        parts = {k: PPoly.construct_fast(whole.c[..., k], whole.x) for k in range(u.start, u.stop)}
        return {k: curves.since(curve, t - self.time, length) for k, curve in parts.items()}


class Windows:
    """The windows on a `whole` problem, whose final blocks hold at `end` if there is one."""

    def __init__(self, whole: Receding, dt: float, end: float | None) -> None:
        self.whole, self.dt, self.end = whole, dt, end
        problem = whole.problem
        self._terms: list[Cost | Constraint] = [*problem.costs, *problem.constraints]
        self._times = problem.point_times.tolist()
        self.usual = Window(problem.horizon.guess, end is None)
        self.vary = end is not None or bool(self._times)
        for term in [term for term in self._terms if term.over == "point"]:
            if problem.horizon.free:
                raise ModelError(
                    f"'{term.name}' is at a given time, which MPC cannot place on a free horizon. "
                    "Fix the horizon."
                )
            if end is not None and term.time > end + SLIVER * dt:
                raise ModelError(
                    f"'{term.name}' is at time {term.time:g}, after the end at {end:g}. "
                    "Give it an earlier time, or the MPC a later end."
                )
        self._warned = False
        self.reset()

    def reset(self) -> None:
        """Forget the run: its scales, and when the end came into view."""
        self._scales: RunScales | None = None
        self._sighted = math.inf

    def at(self, t: float) -> Window:
        """That of the step at `t`. Raises `StepError` if nothing is left before the end."""
        window, dt, sliver = self.usual, self.dt, SLIVER * self.dt
        if self.end is not None and self.end - t <= window.length + sliver:
            if self.end - t <= sliver:
                raise StepError(
                    "ended",
                    f"The MPC ends at time {self.end:g}. Stop there, or hand over to another "
                    "controller by ocp.Switch. Another batch needs reset(), and its own clock.",
                )
            self._sighted = min(self._sighted, t)
            window = Window(self.end - t, True, round((t - self._sighted) / dt))
        if not self._times:
            return window
        seen = [time for time in self._times if -sliver <= time - t <= window.length + sliver]
        ahead = np.clip(np.subtract(seen, t), 0.0, window.length).tolist()
        return window._replace(points=tuple(zip(seen, ahead, strict=True)))

    def receding(self, window: Window, guess: dict[int, PPoly] | None) -> Receding:
        """The problem in a window. A `guess` is what is left of the last plan."""
        whole, problem, length = self.whole, self.whole.problem, window.length
        if not self.vary:
            return whole
        own = {k: curves.until(curve, length) for k, curve in problem.guess.items()}
        problem = replace(problem, horizon=Horizon(length, length, length), guess=guess or own)
        mesh, held = whole.mesh, whole.held
        if window.closing and self.end is not None:
            mesh, held = shortened(mesh, held, length / self.dt, window.since)
            mesh = replace(mesh, lags=lags(problem))
        mesh, ahead = self._with_points(mesh, window)
        problem = replace(
            problem,
            costs=self._in_view(problem.costs, window, ahead),
            constraints=self._in_view(problem.constraints, window, ahead),
            intervals=len(mesh.samples),
        )
        vars(problem)["integrator"] = whole.problem.integrator
        self._warn_if_aimless(problem)
        return Receding(problem, mesh, held, whole.at_samples)

    def scaled(self, receding: Receding, step: StepParameters) -> Receding:
        """A window's problem with the scales of the run, found from all terms at its first step.

        The last moments of a batch, or a plan that rests, would give sizes of next to nothing.
        """
        if self.vary and not self._scales:
            own, mesh, whole = receding.at(step, bounds=False), receding.mesh, self.whole.problem
            problem = replace(
                own, costs=_at_end(whole.costs), constraints=_at_end(whole.constraints)
            )
            vars(problem).update(integrator=whole.integrator, tables=own.tables)
            _, attainable, scales = first_guess(problem, mesh.edges[1:][mesh.samples])
            named = zip(problem.all_constraints, scales.constraints.tolist(), strict=True)
            self._scales = RunScales(scales, attainable, {each.name: size for each, size in named})
        return replace(receding, part_of=self._scales)

    def entries(self, receding: Receding) -> np.ndarray | slice:
        """Which of the whole problem's parameters are those of a window's."""
        if receding is self.whole:
            return slice(None)
        known, own = self.whole.problem.parameters, receding.problem.parameters
        found = np.empty(len(own.values), dtype=int)
        for name, places in own.places.items():
            found[places] = known.places[name]
        return found

    def _with_points(self, mesh: Mesh, window: Window) -> tuple[Mesh, dict[float, float]]:
        """The mesh with an edge at each point, and for the time of each how far off that is."""
        ahead, length = {}, window.length
        for time, distance in window.points:
            apart = np.abs(mesh.edges * length - distance)
            if apart.min() > 1e-6 * self.dt and distance > SLIVER * self.dt:
                mesh = replace(mesh, switches=np.append(mesh.switches, distance / length))
                ahead[time] = distance
            else:
                ahead[time] = length * mesh.edges[apart.argmin()]
        return mesh, ahead

    def _in_view(self, terms: Sequence, window: Window, ahead: dict[float, float]) -> tuple:
        found = []
        for term in terms:
            if term.over != "point":
                found += [term] * (term.over != "final" or window.closing)
            # At the step itself, only what the inputs change at once is still to be decided.
            elif term.time in ahead and (ahead[term.time] or self.whole.immediate(term.body)):
                found.append(replace(term, time=ahead[term.time]))
        return tuple(found)

    def _warn_if_aimless(self, problem: ContinuousOcp) -> None:
        costs = self.whole.problem.costs
        if costs and not (problem.costs or problem.penalties or self._warned):
            self._warned, names = True, dict.fromkeys(f"'{cost.name}'" for cost in costs)
            warn(
                f"The horizon of {problem.horizon.guess:g} does not reach {listing(list(names))}, "
                "so the MPC has no cost in view and its inputs are arbitrary. Lengthen the "
                "horizon, or add a cost that always counts, such as an ocp.MovePenalty."
            )


def _at_end(terms: Sequence) -> tuple:
    return tuple(replace(term, over="final") if term.over == "point" else term for term in terms)
