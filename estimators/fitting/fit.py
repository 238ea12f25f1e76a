"""Fitting a process's parameters to experiments, by weighted least squares."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ...models.process import Process
from ...models.roles import Free
from ...solvers import progress, threads
from ...solvers.dae.dynamics import Dynamics
from ...solvers.dae.points import by_name
from ...solvers.dae.translate import read_dynamics
from ...solvers.functions import finite
from ...timeseries import names
from ...timeseries.errors import DataError, ModelError, SolveError, choice, interval, positive, warn
from ...timeseries.tables.reading import experiments
from .differences import ACCURACY
from .experiment import Experiment, Simulator
from .result import Fit, make_fit
from .uncertainty import Spread

# How many lengths of a delay are tried, where the first fit leaves a trend in its errors.
_LENGTHS = 24


def fit(
    process: Process,
    data: Any,
    parameters: Sequence | Mapping | None = None,
    *,
    initial: Any = None,
    weights: Mapping[Any, float] | None = None,
    bounds: Mapping[Any, tuple] | None = None,
    inputs: Mapping | Sequence[Mapping] | None = None,
    between: str = "step",
) -> Fit:
    """Fit `parameters`, a list or guesses by name, to one experiment or a list of them.

    `initial` gives states a number, "steady" or `Free`; "x(0)" among the parameters is the last.
    `weights` multiply the squared errors; by default each measured quantity's noise is estimated.
    `inputs` are signals for those without a column. `between` rows, inputs "step" or are "linear".
    `initial` and `inputs` may be lists, with an entry for each experiment.
    """
    choice(between, ("step", "linear"), "between")
    with threads.exclusive, progress.showing():
        dynamics = read_dynamics(process)
        tables, outputs = _read(dynamics, data)
        parameters, unknown = _initial_states(dynamics, parameters)
        ranges = _ranges(dynamics, parameters, bounds, tables)
        simulator = Simulator(dynamics, list(ranges), outputs)
        own = zip(_each(initial, tables, "initial"), _each(inputs, tables, "inputs"), strict=True)
        runs = [
            Experiment(simulator, table, start, unknown, signals, between)
            for table, (start, signals) in zip(tables, own, strict=True)
        ]
        problem = _LeastSquares(runs, ranges)
        result = problem.solve(None if weights is None else _roots(dynamics, weights, outputs))
    if result.status != "optimal":
        remedy = "Give guesses nearer to the answer, or bounds."
        raise SolveError(f"The fit did not converge. {remedy}", result)
    for doubt in result.doubts:
        warn(doubt)
    return result


def _each(given: Any, tables: list, what: str) -> Sequence:
    if not isinstance(given, list | tuple):
        return [given] * len(tables)
    if len(given) != len(tables):
        raise ModelError(f"{what} has {len(given)} entries. Give one for each experiment.")
    return given


def _initial_states(dynamics: Dynamics, parameters: Any) -> tuple[Any, dict[str, Free]]:
    """The parameters without names such as "x(0)", and the states that those make unknown."""
    if not isinstance(parameters, Mapping | list | tuple):
        return parameters, {}
    starts = [name for name in parameters if isinstance(name, str) and name.endswith("(0)")]
    rest: Any = [name for name in parameters if not isinstance(name, str) or name not in starts]
    free = dict.fromkeys((name[:-3] for name in starts), Free())
    if isinstance(parameters, Mapping):
        free = {name[:-3]: Free(guess=parameters[name]) for name in starts}
        rest = {name: parameters[name] for name in rest}
    return rest, by_name(dynamics, free, dynamics.states, "state")


def _read(dynamics: Dynamics, data: Any) -> tuple[list, list[str]]:
    """The tables under the process's own names, and the names of what they measure."""
    tables = experiments(data, [*dynamics.declared, *dynamics.expressions, *dynamics.aliases])
    tables = [table.rename(columns=dynamics.aliases) for table in tables]
    computed = [
        v.name for v in [*dynamics.with_role("state", "algebraic"), *dynamics.delayed_states]
    ]
    present = {name for table in tables for name in table if table[name].notna().any()}
    return tables, [name for name in [*computed, *dynamics.expressions] if name in present]


def _ranges(dynamics: Dynamics, parameters: Any, bounds: Any, tables: list) -> dict[str, tuple]:
    """The lower bound, the upper bound and the guess of each parameter to fit."""
    known, aliases = {p.name: p for p in dynamics.parameters}, dynamics.aliases
    if parameters is None:
        parameters = [name for name, parameter in known.items() if parameter.free]
        parameters = parameters or [n for n in known if all(n not in table for table in tables)]
    named = isinstance(parameters, Mapping)
    guesses = by_name(dynamics, parameters, dynamics.parameters, "parameter") if named else {}
    chosen = names.several(list(parameters) if named else parameters, known, "parameter", aliases)
    given, found = names.by_name(bounds or {}, chosen, "fitted parameter", aliases), {}
    for name in chosen:
        pair = interval(given.get(name, known[name].free or known[name].bounds), f"'{name}'")
        if name in dynamics.lengths:
            pair = max(pair[0], 0.0), max(pair[1], 0.0)
        if pair[0] == pair[1]:
            raise ModelError(f"The bounds of '{name}' are equal. Widen them, or do not fit it.")
        found[name] = Free(guess=guesses.get(name, known[name].value)).resolve(f"'{name}'", pair)
    return found


def _roots(dynamics: Dynamics, weights: Mapping, outputs: list[str]) -> np.ndarray:
    given = names.by_name(weights, outputs, "measured quantity", dynamics.aliases)
    return np.sqrt([positive(given.get(name, 1), f"The weight of '{name}'") for name in outputs])


class _LeastSquares:
    """The unknowns are the parameters, then each experiment's unknown initial states."""

    def __init__(self, runs: list[Experiment], ranges: dict[str, tuple]) -> None:
        self.runs, self.count, ranges = runs, len(ranges), dict(ranges)
        self.parts = []
        for number, run in enumerate(runs, 1):
            self.parts.append(slice(len(ranges), len(ranges) + len(run.free)))
            which = f" in experiment {number}" * (len(runs) > 1)
            states = run.dynamics.states
            ranges |= {f"{states[k].name}(0){which}": each for k, each in run.free.items()}
        if not ranges:
            raise ModelError("There is nothing to fit. Name some parameters of the process.")
        self.names, table = list(ranges), np.transpose(list(ranges.values()))
        self.bounds, self.guess = table[:2], table[2]
        self.output_of = np.concatenate([np.nonzero(run.seen)[1] for run in runs])
        self.data = np.concatenate([run.values[run.seen] for run in runs])
        if len(self.data) <= len(ranges):
            raise DataError(
                f"{len(self.data)} measured values cannot tell {len(ranges)} unknowns and their "
                "errors. Give more data, or fit fewer parameters."
            )
        self.evaluations, self._at = 0, np.empty(0)

    def residuals(self, unknowns: np.ndarray) -> np.ndarray:
        if not np.array_equal(unknowns, self._at):
            self.evaluations, self._at = self.evaluations + 1, np.empty(0)
            progress.report(f"Fitting: simulation {self.evaluations}")
            found = [
                run.residuals(unknowns[: self.count], unknowns[part])[run.seen]
                for run, part in zip(self.runs, self.parts, strict=True)
            ]
            self._at, self._residuals = unknowns.copy(), np.concatenate(found)
        return self._residuals

    def jacobian(self, unknowns: np.ndarray, without: Sequence[int] = ()) -> np.ndarray:
        self.residuals(unknowns)
        blocks = []
        for run, part in zip(self.runs, self.parts, strict=True):
            blocks.append(np.zeros((run.seen.sum(), len(unknowns))))
            own = np.r_[: self.count, part]
            blocks[-1][:, own] = run.jacobian(self.bounds[:, own], without)
        return finite(np.vstack(blocks))

    def solve(self, roots: np.ndarray | None) -> Fit:
        """Without the weights' `roots`, fit and estimate each quantity's noise in turn."""
        unknowns, estimating = self.guess, roots is None
        columns = [self.data[self.output_of == k] for k in range(self.output_of.max() + 1)]
        sizes = np.array([np.ptp(each) or np.abs(each).max() or 1.0 for each in columns])
        roots = 1 / sizes if roots is None else roots / np.max(roots * sizes)
        simulator = self.runs[0].simulator
        accuracy = ACCURACY if simulator.lengths or simulator.dynamics.delayed_states else None
        for turn in range(10):
            rows = roots[self.output_of]
            unknowns, converged = self._descend(unknowns, rows)
            for k in () if turn else simulator.lengths:
                unknowns, converged = self._other_length(k, unknowns, rows) or (unknowns, converged)
            errors = rows * self.residuals(unknowns)
            spread = Spread(rows[:, None] * self.jacobian(unknowns), errors, accuracy)
            if not estimating or len(sizes) == 1:
                break
            # Exact data must not make a weight infinite.
            noise = np.maximum(spread.noise(self.output_of) / roots, 1e-6 * sizes)
            before, roots = roots, (noise / sizes).min() / noise
            if np.ptp(np.log(roots / before)) < 0.02:
                break
        if estimating:
            spread.allow_for_weights(self.output_of)
        named = dict(zip(self.names, unknowns.tolist(), strict=True))
        return make_fit(self.runs, named, self.bounds, spread, converged, self.evaluations)

    def _other_length(
        self, k: int, found: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, bool] | None:
        """A better fit from another length k of a delay, if the errors are more than noise.

        Every swing of an input that a wrong length lines up with another is a local optimum.
        """
        errors = rows * self.residuals(found)
        trends = [errors[self.output_of == output] for output in np.unique(self.output_of)]
        if not any(np.sum(np.diff(e) ** 2) < e @ e > 1e-10 * len(e) for e in trends):
            return None
        (lower, upper), span = self.bounds[:, k], max(run.end for run in self.runs)
        if np.isinf(upper):
            upper = max(3 * self.guess[k], 3 * found[k], span / 5)
        starts = np.tile(self.guess, (_LENGTHS, 1))
        starts[:, k] = np.linspace(lower, max(min(upper, span), lower), 2 * _LENGTHS + 1)[1::2]
        with suppress(SolveError):
            other = self._descend(min(starts, key=partial(self._promise, rows)), rows)
            if np.linalg.norm(rows * self.residuals(other[0])) < np.linalg.norm(errors):
                return other
        return None

    def _promise(self, rows: np.ndarray, start: np.ndarray) -> float:
        """What remains of the errors after one linear step in all but the lengths."""
        try:
            jacobian = rows[:, None] * self.jacobian(start, self.runs[0].simulator.lengths)
        except SolveError:
            return np.inf
        errors, sizes = rows * self.residuals(start), np.linalg.norm(jacobian, axis=0)
        jacobian = jacobian / np.where(sizes > 0, sizes, 1.0)
        return float(np.linalg.norm(errors - jacobian @ np.linalg.lstsq(jacobian, errors, 1e-6)[0]))

    def _descend(self, start: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, bool]:
        from scipy.optimize import least_squares

        # What starts at zero takes the size that would matter to the outputs.
        effect = np.abs(rows[:, None] * self.jacobian(start)).max(axis=0)
        sizes = np.where(start != 0, np.abs(start), 1 / np.where(effect > 0, effect, 1.0))

        def values(moved: np.ndarray) -> np.ndarray:
            return start + sizes * (moved - 1)

        def errors(moved: np.ndarray) -> np.ndarray:
            try:
                return np.pad(rows * self.residuals(values(moved)), (0, len(start)))
            except SolveError:
                return np.full(len(rows) + len(start), np.inf)  # so the step is cut

        def jacobian(moved: np.ndarray) -> np.ndarray:
            # A little damping keeps the steps out of directions that change nothing.
            found = rows[:, None] * self.jacobian(values(moved)) * sizes
            lengths = np.linalg.norm(found, axis=0)
            return np.vstack([found, np.diag(1e-6 * np.where(lengths > 0, lengths, 1.0))])

        with np.errstate(all="ignore"):
            found = least_squares(
                errors,
                np.ones(len(start)),
                jacobian,
                (self.bounds - start) / sizes + 1,
                ftol=1e-9,
                gtol=1e-14,
                max_nfev=200 + 20 * len(start),
            )
        return values(found.x).clip(*self.bounds), found.status > 0
