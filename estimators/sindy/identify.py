"""Sparse identification of nonlinear dynamics: equations from data and a library of terms."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...models.roles import Control, State
from ...timeseries.errors import (
    DataError,
    ModelError,
    choice,
    interval,
    optional,
    positive,
    warn,
    whole,
)
from ...timeseries.names import by_name, listing, members, name_of
from ...timeseries.tables.reading import experiments
from . import sparse
from .equations import Equations
from .model import Equation, SindyModel, Variable
from .samples import Samples, with_derivatives, with_steps
from .terms import Library, parse, polynomial

if TYPE_CHECKING:
    import pandas as pd

MAX_TERMS = 500
_PASSES = 4  # the weights and the quadrature depend on the model, and settle within these


def sindy(
    data: Any,
    states: Sequence[Any],
    inputs: Sequence[Any] = (),
    degree: int = 2,
    *,
    terms: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    scales: Mapping[str, Any] | None = None,
    derivatives: Mapping[str, str] | None = None,
    method: str | None = None,
    threshold: float | None = None,
    alpha: float | None = None,
    hold: bool | None = None,
    bounds: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
) -> SindyModel:
    """Find a sparse equation for each state, from a path, a DataFrame or a list of them.

    The candidates are the products of up to `degree` variables, or `terms` such as "sin(x)*u", of
    the variables divided by their `scales`. `method` is "threshold" or "lasso"; without its
    `threshold` or `alpha`, a term stays if it explains more than noise could. `derivatives` names
    each state's column of rates, if there is one. `hold` says whether inputs are constant between
    rows; by default the better fit decides. `bounds` and `initial` go to the result's `process`.
    """
    regression = _regression(method, threshold, alpha)
    states, inputs = _names(states), _names(inputs)
    rates = {name_of(key): value for key, value in _mapping(derivatives, "derivatives").items()}
    frames = experiments(data, [*states, *inputs, *rates.values()])
    states, inputs = _columns(frames, states), _columns(frames, inputs)
    _check_roles(states, inputs)
    libraries = _libraries(states, inputs, degree, terms, scales)
    if rates:
        columns = _columns(frames, _rate_names(rates, states))
        options = [with_derivatives(frames, states, inputs, columns)]
    else:
        ways = [True, False] if hold is None and inputs else [bool(hold)]
        options = [with_steps(frames, states, inputs, held) for held in ways]
    averaged = not rates or regression.automatic
    equations = _best_equations(options, libraries, averaged)
    found = dict(zip(states, _identify(equations, states, regression), strict=True))
    variables = _variables(frames, states, inputs, bounds, initial)
    return SindyModel(found, variables, frames[0].attrs["units"].get("time"))


@dataclass(frozen=True)
class _Regression:
    method: str
    threshold: float | None
    alpha: float | None

    @property
    def automatic(self) -> bool:
        return self.threshold is None and self.alpha is None

    def solve(self, equations: Equations, usable: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The coefficients, given those of the `last` pass."""
        if self.alpha is not None:
            constants = (k for k, term in enumerate(equations.library.terms) if term.constant)
            return sparse.lasso(equations.plain(), next(constants, None), self.alpha)
        if self.threshold is not None:
            return sparse.thresholded(equations.plain(), usable, self.threshold)
        system = equations.weighted(last) if last.any() else equations.plain()
        return sparse.significant(system, usable, self.method)


def _regression(method: str | None, threshold: float | None, alpha: float | None) -> _Regression:
    method = method or ("threshold" if alpha is None else "lasso")
    choice(method, ("threshold", "lasso"), "method")
    if (threshold if method == "lasso" else alpha) is not None:
        raise ModelError("alpha is for method='lasso', threshold for method='threshold'. Give one.")
    optional(positive, alpha, "alpha")
    if threshold is not None and threshold != 0:
        positive(threshold, "threshold")
    return _Regression(method, threshold, alpha)


def _identify(equations: list[Equations], states: list[str], how: _Regression) -> list[Equation]:
    usable = [_usable(own, state, how) for own, state in zip(equations, states, strict=True)]
    found = [np.zeros(len(mask)) for mask in usable]

    def rates(values: np.ndarray) -> np.ndarray:
        return np.column_stack([own.library(values) @ found[own.state] for own in equations])

    for count in range(_PASSES):
        if count:
            for own in equations:
                own.correct(rates)
        found = [how.solve(own, usable[own.state], found[own.state]) for own in equations]
    return [
        Equation(own.library, coefficients, own.plain().r2(coefficients))
        for own, coefficients in zip(equations, found, strict=True)
    ]


def _usable(equations: Equations, state: str, how: _Regression) -> np.ndarray:
    usable = sparse.independent(equations.plain().matrix)
    twins = [term.label for k, term in enumerate(equations.library.terms) if not usable[k]]
    if twins and how.alpha is None:
        warn(
            f"In the equation of '{state}', the data cannot tell {listing(twins)} from earlier "
            "terms, so they are left out. Vary the inputs more, or choose the terms with terms=."
        )
    return usable


def _best_equations(
    options: list[Samples], libraries: dict[str, Library], averaged: bool
) -> list[Equations]:
    """The equations under that reading of the inputs which the full libraries fit best."""
    most = max(len(library.terms) for library in libraries.values())
    enough = [samples for samples in options if len(samples.starts) > most]
    if not enough:
        raise DataError(
            f"The data have {max(len(samples.starts) for samples in options)} steps with every "
            f"state and input, too few for {most} terms. Give more rows, or fewer terms."
        )
    for library in libraries.values():
        _check_finite(library, enough[0])
    candidates = [
        [Equations(samples, k, library, averaged) for k, library in enumerate(libraries.values())]
        for samples in enough
    ]
    return min(candidates, key=lambda equations: sum(map(_misfit, equations)))


def _misfit(equations: Equations) -> float:
    system = equations.plain()
    coefficients = sparse.least_squares(system, np.ones(system.matrix.shape[1], dtype=bool))
    return math.log(max(1 - system.r2(coefficients), np.finfo(float).eps))


def _check_finite(library: Library, samples: Samples) -> None:
    finite = np.isfinite(library(np.vstack(samples.sides()))).all(axis=0)
    if not finite.all():
        label = library.terms[int(finite.argmin())].label
        raise ModelError(f"The term '{label}' is not finite on all of the data. Leave it out.")


def _names(given: Any) -> list[str]:
    single = isinstance(given, str) or hasattr(given, "parent_component")
    return [name_of(name) for name in ([given] if single else given)]


def _mapping(given: Any, what: str) -> Mapping:
    if not isinstance(given, Mapping | None):
        raise ModelError(f"{what} is {given!r}. Give a dictionary by name.")
    return given or {}


def _by_name(given: Any, what: str, known: list[str], kind: str = "state or input") -> dict:
    return by_name(_mapping(given, what), known, kind)


def _columns(frames: list[pd.DataFrame], names: list[str]) -> list[str]:
    """The columns that `names` stand for, which every experiment must have."""
    found: list[str] = []
    for frame in frames:
        try:
            known = list(frame.columns[1:])
            found = [column for name in found or names for column in members(name, known, "column")]
        except ModelError as error:
            raise DataError(f"{frame.attrs['source']}: {error}") from None
    return found


def _check_roles(states: list[str], inputs: list[str]) -> None:
    if not states:
        raise ModelError("There are no states. Name their columns, as in states=['x', 'y'].")
    names = states + inputs
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f"'{name}' is listed twice. Name it once, as a state or an input.")


def _rate_names(rates: dict[str, str], states: list[str]) -> list[str]:
    """Each state's column of derivatives. {"T": "dT"} gives T[1] the column dT[1]."""
    columns = {
        state: column + state.removeprefix(name)
        for name, column in rates.items()
        for state in members(name, states, "state")
    }
    _check_complete(columns, states, "derivatives")
    return [columns[state] for state in states]


def _check_complete(given: Mapping, states: list[str], what: str) -> None:
    if absent := [state for state in states if state not in given]:
        raise ModelError(f"{what} has nothing for {listing(absent)}. Give it for every state.")


def _libraries(
    states: list[str], inputs: list[str], degree: int, terms: Any, scales: Any
) -> dict[str, Library]:
    names = states + inputs
    given = _by_name(scales, "scales", names)
    sizes = np.array([positive(given.get(name, 1), f"The scale of '{name}'") for name in names])
    if terms is None:
        count = math.comb(len(names) + whole(degree, "degree"), degree)
        if count > MAX_TERMS:
            raise ModelError(
                f"Degree {degree} in {len(names)} variables makes {count:,} terms, above the limit "
                f"of {MAX_TERMS}. Lower the degree, or list the terms with terms=."
            )
        terms = polynomial(names, degree)
    if isinstance(terms, Mapping):
        labels = _by_name(terms, "terms", states, "state")
        _check_complete(labels, states, "terms")
    else:
        labels = dict.fromkeys(states, terms)
    return {state: Library(parse(labels[state], names), sizes) for state in states}


def _variables(
    frames: list[pd.DataFrame], states: list[str], inputs: list[str], bounds: Any, initial: Any
) -> list[Variable]:
    bounds = _by_name(bounds, "bounds", states + inputs)
    initial = _by_name(initial, "initial", states + inputs)
    variables = []
    for name in states + inputs:
        values = np.concatenate([frame[name].dropna().to_numpy() for frame in frames])
        arguments = {"nominal": float(np.abs(values).max()) or 1.0, "bounds": bounds.get(name)}
        if name in states:
            arguments["initial"] = initial.get(name, float(values[0]))
        else:
            arguments["initial"] = initial.get(name)
            arguments["guess"] = float(np.clip(values.mean(), *interval(bounds.get(name), name)))
        units = frames[0].attrs["units"].get(name, "")
        variables.append(Variable(name, State if name in states else Control, units, arguments))
    return variables
