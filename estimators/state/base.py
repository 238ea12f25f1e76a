"""What a loop may ask of the parts that it steps, and of an estimator."""

from collections.abc import Mapping, Sequence
from typing import Any


class Part:
    """A controller or an estimator. A loop steps it every `dt`, or without one at every instant."""

    dt: Any = None
    reads: Sequence[str] | None = None  # the names that a step reads, if they are known
    time_units = ""

    def reset(self) -> None:
        """Forget all steps, as before a new run. Settings stay as they are."""

    def connect(self, inputs: Mapping[str, float], bounds: Mapping[str, tuple]) -> None:
        """Learn the inputs in force and the bounds of a plant's controls, before a run."""


class Estimator(Part):
    """The protocol of an estimator. Only `step` has no default."""

    def step(self, t: float, inputs: Mapping, measurements: Mapping) -> dict[str, float]:
        """The estimates by name, given the inputs since the last step."""
        raise NotImplementedError
