"""What a loop measures of its plant."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...timeseries import names
from ...timeseries.errors import not_negative
from ...timeseries.readings import Readings
from .plant import Plant


class Sensors:
    """The arguments are `closed_loop`'s. A call returns the measurements of this instant."""

    def __init__(self, plant: Plant, measure: Any, noise: Any, quantum: Any, seed: Any) -> None:
        self._plant, self._dynamics = plant, plant.dynamics
        self._given, self._rng = (noise, quantum), np.random.default_rng(seed)
        self._errors: list[dict[str, float]] = []
        self._chosen = measure is not None
        self.names: list[str] | None = None  # unknown if a function measures
        own = callable(measure) and not hasattr(measure, "parent_component")
        self._measure = measure if own else self._picking(measure)

    def _picking(self, measure: Any) -> Callable:
        dynamics = self._dynamics
        if measure is None:
            variables = [*dynamics.with_role("state", "algebraic"), *dynamics.delayed_states]
            chosen = [*(variable.name for variable in variables), *dynamics.expressions]
        else:
            chosen = names.several(measure, self._plant.values(), "variable", dynamics.aliases)
        self.names = chosen
        return lambda t, values: {name: values[name] for name in chosen}

    def __call__(self) -> Readings:
        found = Readings(self._measure(self._plant.time, self._plant.values()))
        self._errors = self._errors or [self._sizes(each, found) for each in self._given]
        noise, quantum = self._errors
        for name, deviation in noise.items():
            error = deviation * self._rng.standard_normal()
            if found.get(name) is not None:
                found[name] += error
        for name, size in quantum.items():
            if found.get(name) is not None:
                found[name] = float(size * np.round(found[name] / size))
        return found

    @property
    def disturbed(self) -> list[str]:
        """The measurements that have noise or a quantum."""
        return list(dict.fromkeys(name for each in self._errors for name in each))

    def shows(self, name: str) -> bool:
        """Whether a measurement is worth a record beside the plant's own."""
        return self._chosen or any(name in each for each in self._errors)

    def _sizes(self, given: Any, known: Readings) -> dict[str, float]:
        found = names.by_name(given or {}, known, "measurement", self._dynamics.aliases)
        return {n: v for n, v in found.items() if not_negative(v, f"The noise or quantum of '{n}'")}
