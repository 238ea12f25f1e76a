"""One solution of the solutions of phases."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import PPoly

from ...timeseries import bounds, curves
from ...timeseries.series import Series
from ...timeseries.trajectory import Phase
from .chain import Chain
from .solution import Solution


def join_phases(chain: Chain, parts: Sequence[Solution]) -> Solution:
    """The whole of what `make_solution` gives for each phase, all with the same report.

    A series is NaN during a phase that lacks it. Costs and sensitivities of one name are summed.
    """
    if not chain.names:
        return parts[0]
    edges = np.cumsum([0.0, *(part.final_time for part in parts)])
    varying = {name for part in parts for name in part.series}
    parts = [_with_constants(part, varying) for part in parts]
    costs, sensitivities, decisions = Counter[str](), Counter[str](), dict[str, float]()
    for k, part in enumerate(parts):
        costs.update(part.costs)
        sensitivities.update(part.sensitivities)
        for name, value in part.decisions.items():
            decisions[chain.label(k, name) if k and name.endswith("(0)") else name] = value
    pairs = list(zip(edges, parts, strict=False))
    return replace(
        parts[0],
        series=_joined([part.series for part in parts], edges),
        derived=_joined([part.derived for part in parts], edges),
        times=np.unique(np.concatenate([start + part.times for start, part in pairs])),
        mesh=np.unique(np.concatenate([start + part.mesh for start, part in pairs])),
        time_units=next((part.time_units for part in parts if part.time_units), ""),
        parameters={name: value for part in parts[::-1] for name, value in part.parameters.items()},
        aliases={name: target for part in parts for name, target in part.aliases.items()},
        objective=sum(part.objective for part in parts),
        costs=dict(costs),
        decisions=decisions,
        sensitivities=dict(sensitivities),
        phases={name: _phase(*pair) for name, pair in zip(chain.names, pairs, strict=True)},
    )


def _with_constants(part: Solution, varying: Collection[str]) -> Solution:
    """A phase with a series for each of its parameters that is `varying` in another phase."""
    held = {
        name: Series("parameter", curves.constant(value, part.final_time))
        for name, value in part.parameters.items()
        if name in varying
    }
    others = {name: value for name, value in part.parameters.items() if name not in held}
    return replace(part, series={**part.series, **held}, parameters=others)


def _phase(start: float, part: Solution) -> Phase:
    span = np.array([start, start + part.final_time])

    def late(curve: PPoly | float) -> PPoly | float:
        return curves.in_turn([curve], span) if isinstance(curve, PPoly) else curve

    series, derived = (
        {n: replace(s, curve=late(s.curve), bounds=tuple(map(late, s.bounds))) for n, s in each}  # type: ignore[arg-type]
        for each in (part.series.items(), part.derived.items())
    )
    times = np.unique(start + part.times)
    return Phase(series, times, part.time_units, part.parameters, derived, part.aliases)


def _joined(phases: Sequence[Mapping[str, Series]], edges: np.ndarray) -> dict[str, Series]:
    found, absent = {}, [curves.constant(math.nan, length) for length in np.diff(edges)]
    for name in dict.fromkeys(name for phase in phases for name in phase):
        own = [phase[name] for phase in phases if name in phase]
        pieces = [
            phase[name].curve if name in phase else nothing
            for phase, nothing in zip(phases, absent, strict=True)
        ]
        lower, upper = zip(*(bounds.envelope(each.bounds) for each in own), strict=True)
        # What is decided in any phase is shown as a decision.
        model = min(own, key=lambda each: (each.role != "control", each.role == "parameter"))
        found[name] = replace(
            model,
            curve=curves.in_turn(pieces, edges),
            bounds=(min(lower), max(upper)),
            remarks=tuple(dict.fromkeys(remark for each in own for remark in each.remarks)),
        )
    return found
